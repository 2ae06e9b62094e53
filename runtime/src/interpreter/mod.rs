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
mod prediction;
mod renamed_x87;
mod retirement;
mod scoreboard;
mod sink;
mod speculation;
mod strand_engine;
mod window;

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
use window::{RegionPlan, Window};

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
    /// In place of those, on a machine that retires in order.
    ordered: Option<Box<RegionPlan>>,
    issue_cycles: Vec<u32>,
    alat: AlatGeometry,
}

impl InterpretedRegion {
    pub fn new(translation: &Translation, interpreter: Interpreter, machine: &Machine) -> InterpretedRegion {
        let mut region = InterpretedRegion::in_order(translation.code.clone(), machine);
        region.issue_cycles.clone_from(&translation.issue_cycles);
        match interpreter {
            Interpreter::Epic => {
                epic_core::mark_hazards(translation, &mut region.decoded_ops);
                prediction::plan_recovery(&region.code, &mut region.decoded_ops);
            }
            Interpreter::Strand if machine.retires_in_order() => {
                region.ordered = Some(Box::new(RegionPlan::new(translation, machine)));
            }
            Interpreter::Strand => {
                region.strands.extend((0..region.code.traces.len()).map(|trace| StrandPlan::new(translation, trace)));
            }
        }
        region
    }

    fn in_order(code: Region, machine: &Machine) -> InterpretedRegion {
        InterpretedRegion {
            decoded_ops: code.ops.iter().map(DecodedOp::new).collect(),
            code,
            strands: Vec::new(),
            ordered: None,
            issue_cycles: Vec::new(),
            alat: AlatGeometry::of(machine),
        }
    }

    /// Roughly how much memory it takes.
    pub fn bytes(&self) -> usize {
        let plan = self.ordered.as_ref().map_or(0, |plan| plan.bytes());
        size_of::<InterpretedRegion>() + self.decoded_ops.len() * (size_of::<DecodedOp>() + size_of::<Op>()) + plan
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
        self.run_in(&mut Window::for_one_region(), entry, cpu, retired, sink)
    }

    /// The same, with what earlier regions have launched.
    #[inline]
    fn run_in<'r>(
        &'r self,
        window: &mut Window<'r>,
        entry: TraceId,
        cpu: &mut Cpu,
        retired: &AtomicBool,
        sink: &mut impl OperationSink,
    ) -> Result<ExitReason, Deadlock> {
        cpu.interpreter.alat.clear();
        window.enter(self);
        Executor::new(self, cpu, sink).run(entry, retired, window)
    }
}
