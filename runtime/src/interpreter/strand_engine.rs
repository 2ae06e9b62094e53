//! The strand engine. It issues from the heads of strands by the scoreboard alone, as [`plait_translator::strand`]
//! describes, and leaves the order of issue and of write-back to chance.

use std::fmt::{self, Display, Formatter};
use std::ops::Range;

use plait_frontend::ir::Reg;
use plait_translator::Translation;
use plait_translator::strand::{MAX_STRANDS, Token};

use super::executor::{Executor, Flow};
use super::sink::OperationSink;
use crate::cpu::{InterpreterState, Scoreboard};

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
struct CellBits {
    cell: u32,
    mask: u8,
    value: u8,
}

/// One operation's tests and updates of the scoreboard, as ranges of [`StrandPlan::bits`].
struct StrandOp {
    op: usize,
    needs: Range<usize>,
    at_issue: Range<usize>,
    at_write_back: Range<usize>,
}

/// The strands of one trace.
pub(super) struct StrandPlan {
    /// By strand, and within each in order.
    ops: Vec<StrandOp>,
    strands: Vec<Range<usize>>,
    bits: Vec<CellBits>,
    at_entry: Range<usize>,
    tokens: usize,
}

impl StrandPlan {
    /// `None` if the trace has no strand form, and so is one strand that runs in order.
    pub fn new(translation: &Translation, trace: usize) -> Option<StrandPlan> {
        let Translation { code, strands, .. } = translation;
        let shape = strands.traces.get(trace)?;
        let register = |reg: Reg, mask, value| CellBits { cell: reg.index() as u32, mask, value };
        let token = |Token(n)| CellBits { cell: Reg::COUNT as u32 + u32::from(n), mask: AVAILABLE, value: AVAILABLE };
        let mut bits = Vec::new();
        let mut add = |more: &mut dyn Iterator<Item = CellBits>| {
            let start = bits.len();
            bits.extend(more);
            start..bits.len()
        };

        let at_entry = add(&mut strands.awaited_in(trace).iter().map(|&reg| register(reg, AVAILABLE, 0)));
        let mut ops = Vec::new();
        let mut ranges = Vec::new();
        for strand in 0..shape.count {
            let start = ops.len();
            let indices = code.traces[trace].ops.clone().map(|index| index as usize);
            for index in indices.filter(|&index| strands.op(index).strand == strand) {
                let op = &code.ops[index];
                let place = strands.op(index);
                let mut needs = (op.reads().map(|reg| register(reg, AVAILABLE | BUSY, AVAILABLE)))
                    .chain(op.writes().map(|reg| register(reg, BUSY, 0)))
                    .chain(place.claimed(op).map(|reg| register(reg, AVAILABLE, 0)))
                    .chain(strands.waits_of(index).iter().copied().map(token));
                let mut at_issue = (place.freed(op).map(|reg| register(reg, AVAILABLE, 0)))
                    .chain(op.writes().map(|reg| register(reg, BUSY, BUSY)));
                let mut at_write_back =
                    op.writes().map(|reg| register(reg, AVAILABLE | BUSY, AVAILABLE)).chain(place.signal.map(token));
                let [needs, at_issue, at_write_back] = [add(&mut needs), add(&mut at_issue), add(&mut at_write_back)];
                ops.push(StrandOp { op: index, needs, at_issue, at_write_back });
            }
            ranges.push(start..ops.len());
        }
        ranges.retain(|strand| !strand.is_empty());
        Some(StrandPlan { ops, strands: ranges, bits, at_entry, tokens: shape.tokens.into() })
    }
}

impl Scoreboard {
    fn reset(&mut self, plan: &StrandPlan) {
        self.in_flight.clear();
        self.cells.clear();
        self.cells.resize(Reg::COUNT, AVAILABLE);
        self.cells.resize(Reg::COUNT + plan.tokens, 0);
        self.set(plan, &plan.at_entry);
    }

    fn satisfies(&self, plan: &StrandPlan, bits: &Range<usize>) -> bool {
        plan.bits[bits.clone()].iter().all(|bits| self.cells[bits.cell as usize] & bits.mask == bits.value)
    }

    fn set(&mut self, plan: &StrandPlan, bits: &Range<usize>) {
        for &CellBits { cell, mask, value } in &plan.bits[bits.clone()] {
            self.cells[cell as usize] = self.cells[cell as usize] & !mask | value;
        }
    }

    /// Lets one operation finish, if any is under way.
    fn write_back(&mut self, plan: &StrandPlan, random: &mut fastrand::Rng) -> bool {
        if self.in_flight.is_empty() {
            return false;
        }
        let strand_op = self.in_flight.swap_remove(random.usize(..self.in_flight.len()));
        self.set(plan, &plan.ops[strand_op].at_write_back);
        true
    }
}

impl<Sink: OperationSink> Executor<'_, Sink> {
    /// Gives the operation that ended the trace early, if one did.
    #[inline(never)]
    pub fn run_strands(&mut self, plan: &StrandPlan) -> Result<Option<(usize, Flow)>, Deadlock> {
        let state = &mut self.cpu.interpreter;
        state.scoreboard.reset(plan);
        // The unfinished strands, most favoured first. Strands that run far ahead, and latencies that are mostly short
        // or mostly long, find races that an even mixture seldom would.
        let mut heads = [const { 0..0 }; MAX_STRANDS];
        let mut count = plan.strands.len();
        heads[..count].clone_from_slice(&plan.strands);
        state.random.shuffle(&mut heads[..count]);
        let switch_rate = state.random.u8(..) >> state.random.u8(..4);
        let write_back_rate = state.random.u8(64..);

        while count > 0 {
            let InterpreterState { scoreboard, random, .. } = &mut self.cpu.interpreter;
            if random.u8(..) < switch_rate {
                heads.swap(0, random.usize(..count));
            }
            while random.u8(..) <= write_back_rate && scoreboard.write_back(plan, random) {}
            let is_ready = |head: &Range<usize>| scoreboard.satisfies(plan, &plan.ops[head.start].needs);
            let Some(strand) = heads[..count].iter().position(is_ready) else {
                if scoreboard.write_back(plan, random) {
                    continue;
                }
                return Err(self.deadlock(plan, &heads[..count]));
            };
            let strand_op = &plan.ops[heads[strand].start];
            scoreboard.set(plan, &strand_op.at_issue);
            scoreboard.in_flight.push(heads[strand].start);
            heads[strand].start += 1;
            if heads[strand].is_empty() {
                count -= 1;
                heads.swap(strand, count);
            }
            match self.issue(&self.region.decoded_ops[strand_op.op], strand_op.op) {
                Flow::Continue => {}
                flow => return Ok(Some((strand_op.op, flow))),
            }
        }
        Ok(None)
    }

    fn deadlock(&self, plan: &StrandPlan, heads: &[Range<usize>]) -> Deadlock {
        let code = &self.region.code;
        let ops = heads.iter().map(|head| &code.ops[plan.ops[head.start].op]);
        Deadlock { waiting: ops.map(|op| (code[op.site].address, code.describe(op))).collect() }
    }
}
