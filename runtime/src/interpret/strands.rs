//! The strand engine. It issues from the heads of strands by the scoreboard alone, as [`plait_translator::strand`]
//! describes, and leaves the order of issue and of write-back to chance.

use std::fmt::{self, Display, Formatter};
use std::ops::Range;

use plait_frontend::ir::Reg;
use plait_translator::Translation;
use plait_translator::strand::{MAX_STRANDS, Token};

use super::core::{Core, Flow};
use super::execute::Observer;

const AVAILABLE: u8 = 1;
const BUSY: u8 = 2;

/// A trace in which no strand could go on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Deadlock {
    /// The operation at the head of each unfinished strand, with the address of its guest instruction.
    pub waiting: Vec<(u64, String)>,
}

impl Display for Deadlock {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let heads: Vec<String> = self.waiting.iter().map(|(address, op)| format!("`{op}` at {address:#x}")).collect();
        write!(out, "the strands are deadlocked, waiting at {}", heads.join(" and "))
    }
}

impl std::error::Error for Deadlock {}

/// Some bits of one cell of the scoreboard, which has a cell for each register and then one for each token.
#[derive(Clone, Copy)]
struct Bits {
    cell: u32,
    mask: u8,
    value: u8,
}

/// One operation's dealings with the scoreboard, as ranges of [`Plan::bits`].
struct Ticket {
    op: usize,
    needs: Range<usize>,
    at_issue: Range<usize>,
    at_write_back: Range<usize>,
}

/// The strands of one trace.
pub(super) struct Plan {
    /// By strand, and within each in order.
    tickets: Vec<Ticket>,
    strands: Vec<Range<usize>>,
    bits: Vec<Bits>,
    at_entry: Range<usize>,
    tokens: usize,
}

#[derive(Default)]
pub(super) struct Scoreboard {
    cells: Vec<u8>,
    /// The tickets that have issued and not written back.
    in_flight: Vec<usize>,
}

impl Plan {
    /// `None` if the trace has no strand form, and so is one strand that runs in order.
    pub fn new(translation: &Translation, trace: usize) -> Option<Plan> {
        let Translation { code, strands, .. } = translation;
        let shape = strands.traces.get(trace)?;
        let register = |reg: Reg, mask, value| Bits { cell: reg.index() as u32, mask, value };
        let token = |Token(n)| Bits { cell: Reg::COUNT as u32 + u32::from(n), mask: AVAILABLE, value: AVAILABLE };
        let mut bits = Vec::new();
        let mut add = |more: &mut dyn Iterator<Item = Bits>| {
            let start = bits.len();
            bits.extend(more);
            start..bits.len()
        };

        let at_entry = add(&mut strands.awaited_in(trace).iter().map(|&reg| register(reg, AVAILABLE, 0)));
        let (mut tickets, mut ranges) = (Vec::new(), Vec::new());
        for strand in 0..shape.count {
            let start = tickets.len();
            let ops = code.traces[trace].ops.clone().map(|index| index as usize);
            for index in ops.filter(|&index| strands.op(index).strand == strand) {
                let (op, place) = (&code.ops[index], strands.op(index));
                let mut needs = (op.reads().map(|reg| register(reg, AVAILABLE | BUSY, AVAILABLE)))
                    .chain(op.writes().map(|reg| register(reg, BUSY, 0)))
                    .chain(place.claimed(op).map(|reg| register(reg, AVAILABLE, 0)))
                    .chain(strands.waits_of(index).iter().copied().map(token));
                let mut at_issue = (place.freed(op).map(|reg| register(reg, AVAILABLE, 0)))
                    .chain(op.writes().map(|reg| register(reg, BUSY, BUSY)));
                let mut at_write_back =
                    op.writes().map(|reg| register(reg, AVAILABLE | BUSY, AVAILABLE)).chain(place.signal.map(token));
                let [needs, at_issue, at_write_back] = [add(&mut needs), add(&mut at_issue), add(&mut at_write_back)];
                tickets.push(Ticket { op: index, needs, at_issue, at_write_back });
            }
            ranges.push(start..tickets.len());
        }
        ranges.retain(|strand| !strand.is_empty());
        Some(Plan { tickets, strands: ranges, bits, at_entry, tokens: shape.tokens.into() })
    }
}

impl Scoreboard {
    fn reset(&mut self, plan: &Plan) {
        self.in_flight.clear();
        self.cells.clear();
        self.cells.resize(Reg::COUNT, AVAILABLE);
        self.cells.resize(Reg::COUNT + plan.tokens, 0);
        self.set(plan, &plan.at_entry);
    }

    fn shows(&self, plan: &Plan, bits: &Range<usize>) -> bool {
        plan.bits[bits.clone()].iter().all(|bits| self.cells[bits.cell as usize] & bits.mask == bits.value)
    }

    fn set(&mut self, plan: &Plan, bits: &Range<usize>) {
        for &Bits { cell, mask, value } in &plan.bits[bits.clone()] {
            self.cells[cell as usize] = self.cells[cell as usize] & !mask | value;
        }
    }

    /// Lets one operation finish, if any is under way.
    fn write_back(&mut self, plan: &Plan, random: &mut fastrand::Rng) -> bool {
        let is_any = !self.in_flight.is_empty();
        if is_any {
            let ticket = self.in_flight.swap_remove(random.usize(..self.in_flight.len()));
            self.set(plan, &plan.tickets[ticket].at_write_back);
        }
        is_any
    }
}

impl<Watcher: Observer> Core<'_, Watcher> {
    /// Gives the operation that ended the trace early, if one did.
    #[inline(never)]
    pub fn run_strands(&mut self, plan: &Plan) -> Result<Option<(usize, Flow)>, Deadlock> {
        let state = &mut self.cpu.interpreter;
        state.scoreboard.reset(plan);
        // The unfinished strands, most favoured first. Strands that run far ahead, and latencies that are mostly short
        // or mostly long, find races that an even mixture seldom would.
        let mut heads = [const { 0..0 }; MAX_STRANDS];
        let mut count = plan.strands.len();
        heads[..count].clone_from_slice(&plan.strands);
        state.random.shuffle(&mut heads[..count]);
        let [fickleness, haste] = [state.random.u8(..) >> state.random.u8(..4), state.random.u8(64..)];

        while count > 0 {
            let super::ThreadState { scoreboard, random, .. } = &mut self.cpu.interpreter;
            if random.u8(..) < fickleness {
                heads.swap(0, random.usize(..count));
            }
            while random.u8(..) <= haste && scoreboard.write_back(plan, random) {}
            let is_ready = |head: &Range<usize>| scoreboard.shows(plan, &plan.tickets[head.start].needs);
            let Some(strand) = heads[..count].iter().position(is_ready) else {
                if scoreboard.write_back(plan, random) {
                    continue;
                }
                return Err(self.deadlock(plan, &heads[..count]));
            };
            let ticket = &plan.tickets[heads[strand].start];
            scoreboard.set(plan, &ticket.at_issue);
            scoreboard.in_flight.push(heads[strand].start);
            heads[strand].start += 1;
            if heads[strand].is_empty() {
                count -= 1;
                heads.swap(strand, count);
            }
            match self.issue(&self.program.steps[ticket.op], ticket.op) {
                Flow::Onward => {}
                flow => return Ok(Some((ticket.op, flow))),
            }
        }
        Ok(None)
    }

    fn deadlock(&self, plan: &Plan, heads: &[Range<usize>]) -> Deadlock {
        let code = &self.program.code;
        let ops = heads.iter().map(|head| &code.ops[plan.tickets[head.start].op]);
        Deadlock { waiting: ops.map(|op| (code[op.site].address, code.describe(op))).collect() }
    }
}
