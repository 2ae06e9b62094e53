//! The two engines that interpret a translation: the [EPIC core](epic_core), which runs its bundles, and the
//! [strand engine](strand_engine).
//!
//! They differ only in the order in which they issue operations. What an operation does is the same in both, and on the
//! JIT:
//!
//! - An operation that cannot fault or branch passes the NaT bits of its sources, its guard among them, to its results.
//!   Their values are then unspecified. Any other operation that meets a NaT raises SIGILL, unless it is a check.
//! - An ALAT entry belongs to a register, and lasts until a store overlaps it, a barrier runs, or it is dropped.
//! - Neither is guest state: both are forgotten wherever guest state is whole at the head of a trace.

mod cache;
mod control;
mod decoded;
mod deoptimised;
mod epic_core;
mod execute;
mod executor;
mod packed;
mod retirement;
mod sink;
mod speculation;
mod strand_engine;

use std::sync::atomic::AtomicBool;

use plait_frontend::ir::{Op, Region, TraceId};
use plait_translator::Translation;
use plait_translator::machine::Machine;

use crate::cpu::{AlatGeometry, Cpu, ExitReason};
pub(crate) use cache::{EntryHandle, EntryPoint, InterpreterCache, RegionRun, RunObserved};
use decoded::DecodedOp;
pub(crate) use deoptimised::Fallback;
use executor::Executor;
pub use sink::{IssueOutcome, ObservedRegion, OperationSink};
pub use strand_engine::Deadlock;
use strand_engine::StrandPlan;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interpreter {
    Epic,
    Strand,
}

/// A translation, made ready to interpret.
pub struct InterpretedRegion {
    code: Region,
    /// One for each operation.
    decoded_ops: Vec<DecodedOp>,
    /// For the strand engine, one for each trace that needs the scoreboard.
    strands: Vec<Option<StrandPlan>>,
    issue_cycles: Vec<u32>,
    alat: AlatGeometry,
}

impl InterpretedRegion {
    pub fn new(translation: &Translation, interpreter: Interpreter, machine: &Machine) -> InterpretedRegion {
        let code = translation.code.clone();
        let mut decoded_ops: Vec<DecodedOp> = code.ops.iter().map(DecodedOp::new).collect();
        let mut strands = Vec::new();
        match interpreter {
            Interpreter::Epic => epic_core::mark_hazards(translation, &mut decoded_ops),
            Interpreter::Strand => strands.extend((0..code.traces.len()).map(|at| StrandPlan::new(translation, at))),
        }
        InterpretedRegion {
            code,
            decoded_ops,
            strands,
            issue_cycles: translation.issue_cycles.clone(),
            alat: AlatGeometry::of(machine),
        }
    }

    /// Roughly how much memory it takes.
    pub fn bytes(&self) -> usize {
        size_of::<InterpretedRegion>() + self.decoded_ops.len() * (size_of::<DecodedOp>() + size_of::<Op>())
    }

    /// Runs from `entry` until control leaves the region, telling `sink` of every operation. It also stops where guest
    /// state is next whole, once `retired` or the thread's `attention` is set.
    #[inline]
    pub fn run_with_sink(
        &self,
        entry: TraceId,
        cpu: &mut Cpu,
        retired: &AtomicBool,
        sink: &mut impl OperationSink,
    ) -> Result<ExitReason, Deadlock> {
        Executor::new(self, cpu, sink).run(entry, retired)
    }
}
