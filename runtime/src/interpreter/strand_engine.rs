//! The strand engine. It issues from the heads of strands by the scoreboard alone, as [`plait_translator::strand`]
//! describes, and leaves the order of issue and of write-back to chance. For a machine that retires in order, it has a
//! [window](super::window) instead of what is here.

use std::fmt::{self, Display, Formatter};
use std::ops::Range;

use plait_frontend::ir::Region;
use plait_translator::Translation;
use plait_translator::strand::MAX_STRANDS;

use super::executor::{Executor, Flow};
use super::scoreboard::ScoreboardRules;
use super::sink::OperationSink;
use crate::cpu::InterpreterState;

/// A trace in which no strand could go on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Deadlock {
    /// The operation at the head of each unfinished strand, with the address of its guest instruction.
    pub waiting: Vec<(u64, String)>,
}

impl Deadlock {
    /// Each head is an operation of a region, by its index.
    pub(super) fn at<'a>(heads: impl Iterator<Item = (&'a Region, usize)>) -> Deadlock {
        let describe = |(code, op): (&Region, usize)| (code[code.ops[op].site].address, code.describe(&code.ops[op]));
        Deadlock { waiting: heads.map(describe).collect() }
    }
}

impl Display for Deadlock {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let heads: Vec<String> = self.waiting.iter().map(|(address, op)| format!("`{op}` at {address:#x}")).collect();
        write!(out, "the strands are deadlocked, waiting at {}", heads.join(" and "))
    }
}

impl std::error::Error for Deadlock {}

/// The strands of one trace.
pub(super) struct StrandPlan {
    /// The indices of its operations, by strand and within each in order.
    ops: Vec<usize>,
    strands: Vec<Range<usize>>,
    rules: ScoreboardRules,
}

impl StrandPlan {
    /// `None` if the trace has no strand form, and so is one strand that runs in order.
    pub fn new(translation: &Translation, trace: usize) -> Option<StrandPlan> {
        let Translation { code, strands, .. } = translation;
        let mut ops = Vec::new();
        let mut ranges = Vec::new();
        for strand in 0..strands.traces.get(trace)?.count {
            let start = ops.len();
            let indices = code.traces[trace].ops.clone().map(|index| index as usize);
            ops.extend(indices.filter(|&index| strands.op(index).strand == strand));
            ranges.push(start..ops.len());
        }
        ranges.retain(|strand| !strand.is_empty());
        Some(StrandPlan { ops, strands: ranges, rules: ScoreboardRules::new(translation, trace, |_| true) })
    }
}

impl InterpreterState {
    /// Lets one operation finish, if any is under way.
    fn write_back(&mut self, plan: &StrandPlan) -> bool {
        if self.in_flight.is_empty() {
            return false;
        }
        let op = self.in_flight.swap_remove(self.random.usize(..self.in_flight.len()));
        self.scoreboard.write_back(&plan.rules, op);
        true
    }
}

impl<Sink: OperationSink> Executor<'_, Sink> {
    /// Gives the operation that ended the trace early, if one did.
    #[inline(never)]
    pub fn run_strands(&mut self, plan: &StrandPlan) -> Result<Option<(usize, Flow)>, Deadlock> {
        let state = &mut self.cpu.interpreter;
        state.scoreboard.reset(&plan.rules);
        state.in_flight.clear();
        // The unfinished strands, most favoured first. Strands that run far ahead, and latencies that are mostly short
        // or mostly long, find races that an even mixture seldom would.
        let mut heads = [const { 0..0 }; MAX_STRANDS];
        let mut count = plan.strands.len();
        heads[..count].clone_from_slice(&plan.strands);
        state.random.shuffle(&mut heads[..count]);
        let switch_rate = state.random.u8(..) >> state.random.u8(..4);
        let write_back_rate = state.random.u8(64..);

        while count > 0 {
            let state = &mut self.cpu.interpreter;
            if state.random.u8(..) < switch_rate {
                heads.swap(0, state.random.usize(..count));
            }
            while state.random.u8(..) <= write_back_rate && state.write_back(plan) {}
            let is_ready = |head: &Range<usize>| state.scoreboard.allows(&plan.rules, plan.ops[head.start]);
            let Some(strand) = heads[..count].iter().position(is_ready) else {
                if state.write_back(plan) {
                    continue;
                }
                return Err(Deadlock::at(heads[..count].iter().map(|head| (&self.region.code, plan.ops[head.start]))));
            };
            let op = plan.ops[heads[strand].start];
            state.scoreboard.issue(&plan.rules, op);
            state.in_flight.push(op);
            heads[strand].start += 1;
            if heads[strand].is_empty() {
                count -= 1;
                heads.swap(strand, count);
            }
            match self.issue(&self.region.decoded_ops[op], op) {
                Flow::Continue => {}
                flow => return Ok(Some((op, flow))),
            }
        }
        Ok(None)
    }
}
