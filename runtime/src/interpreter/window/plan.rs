//! A region, made ready to be launched into the window.

use std::sync::atomic::{AtomicBool, AtomicU64};

use plait_frontend::ir::{Address, Bank, Reg};
use plait_frontend::state::Vector;
use plait_translator::Translation;
use plait_translator::machine::{CoreSizes, Machine};
use plait_translator::strand::{self, Execution, OrderedOp, UpperHalf};

use crate::interpreter::InterpretedRegion;
use crate::interpreter::scoreboard::ScoreboardRules;

/// In [`RegionPlan::buffered`], it holds the address of the buffer. It is no part of any state.
pub const BUFFER_POINTER: Reg = Reg::OPERAND;

pub struct RegionPlan {
    pub(super) traces: Vec<TracePlan>,
    /// The same code, but each operation that works as it issues has a buffer in place of memory.
    pub(super) buffered: InterpretedRegion,
    pub(super) sizes: CoreSizes,
    pub(super) most_traces: usize,
}

pub(super) struct TracePlan {
    /// By order tag.
    pub ops: Vec<PlannedOp>,
    /// Its accumulators and common registers.
    pub private: Vec<Reg>,
    pub rules: ScoreboardRules,
}

pub(super) struct PlannedOp {
    /// In the region.
    pub index: usize,
    pub strand: usize,
    pub execution: Execution,
    pub upper_half: UpperHalf,
    pub sources: Vec<Location>,
    pub destinations: Vec<Location>,
    /// What its exit did last time, which is the prediction.
    pub was_taken: AtomicBool,
    pub last_destination: AtomicU64,
}

#[derive(Clone, Copy)]
pub(super) struct Location {
    pub reg: Reg,
    /// Its index in [`TracePlan::private`], unless it is renamed.
    pub private: Option<u16>,
}

impl RegionPlan {
    pub fn new(translation: &Translation, machine: &Machine) -> RegionPlan {
        let mut ordered = strand::ordered_ops(translation);
        let mut code = translation.code.clone();
        for (op, ordered) in code.ops.iter_mut().zip(&mut ordered) {
            if !op.accesses_memory() || ordered.execution != Execution::AtIssue {
                continue;
            }
            if usize::from(op.address.bytes) <= size_of::<Vector>() {
                op.address = Address::new(BUFFER_POINTER, 0, op.address.bytes);
            } else {
                ordered.execution = Execution::AtRetirement;
            }
        }
        RegionPlan {
            traces: (0..code.traces.len()).map(|trace| TracePlan::new(translation, trace, &ordered)).collect(),
            buffered: InterpretedRegion::in_order(code, machine),
            sizes: machine.sizes.clone(),
            most_traces: machine.parts.traces_in_flight as usize,
        }
    }

    pub fn bytes(&self) -> usize {
        self.buffered.bytes() + self.buffered.code.ops.len() * size_of::<PlannedOp>()
    }
}

impl TracePlan {
    /// A trace with no strand form is one strand, and has all its registers renamed.
    fn new(translation: &Translation, trace: usize, ordered: &[OrderedOp]) -> TracePlan {
        let Translation { code, strands, .. } = translation;
        let accumulators = 0..strands.traces.get(trace).map_or(0, |shape| shape.count.into());
        let mut private = strands.awaited_in(trace).to_vec();
        private.extend(accumulators.map(|strand| Bank::Accumulator.reg(strand)));

        let locate = |reg| Location { reg, private: private.iter().position(|&it| it == reg).map(|at| at as u16) };
        let plan = |index: usize| PlannedOp {
            index,
            strand: strands.op(index).strand.into(),
            execution: ordered[index].execution,
            upper_half: UpperHalf::of(&code.ops[index]),
            sources: strand::sources(&code.ops[index]).map(locate).collect(),
            destinations: code.ops[index].writes().map(locate).collect(),
            was_taken: AtomicBool::new(false),
            last_destination: AtomicU64::new(0),
        };
        let mut ops: Vec<PlannedOp> = code.traces[trace].ops.clone().map(|index| plan(index as usize)).collect();
        ops.sort_by_key(|op| ordered[op.index].place);
        let rules = ScoreboardRules::new(translation, trace, |reg| private.contains(reg));
        TracePlan { ops, private, rules }
    }
}
