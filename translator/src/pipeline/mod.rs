//! Software pipelining: a loop starts a new iteration every few cycles, while earlier ones are still under way.
//!
//! The body has been renamed so that only its commit points have visible effects, and those stay in order from one
//! iteration to the next. Whatever has run ahead of them can be abandoned, so an exit or a fault needs no epilogue, and
//! counted and while loops are alike. A *preheader* copies guest registers into the loop's own. Stage predicates then fill
//! the pipeline, or else the preheader does, with a prologue.

mod allocation;
mod body;
mod bounds;
mod kernel;
mod modulo;

use body::Body;
use kernel::KernelWriter;
use plait_frontend::ir::{Reg, TraceId};

use crate::bundle::Pipeline;
use crate::rewrite::{RegionEditor, RenameOptions};
use crate::schedule::Automata;

/// What it costs, beyond the stages, to get into a kernel and out again.
const SET_UP_CYCLES: u64 = 3;

/// A trace whose operations are in slot order already.
#[derive(Clone)]
pub(crate) struct Kernel {
    pub trace: TraceId,
    /// When each operation issues.
    pub cycles: Vec<u32>,
    pub pipeline: Pipeline,
}

/// A guest register that the loop changes, and the temporary that stands for it as an iteration begins.
#[derive(Clone, Copy)]
pub(crate) struct LoopCarried {
    pub home: Reg,
    pub name: Reg,
}

/// A loop of one trace, which has been renamed without writing a guest register until its end.
pub(crate) struct Loop {
    pub trace: TraceId,
    pub carried: Vec<LoopCarried>,
    /// How often it is entered.
    pub entries: u32,
    /// The cycles that an iteration would take by itself.
    pub length_alone: u32,
}

/// Makes the loop's trace into a preheader and adds a kernel, unless that would be no faster.
pub(crate) fn pipeline(
    editor: &mut RegionEditor,
    source: &Loop,
    options: &RenameOptions,
    automata: &mut Automata,
) -> Option<Kernel> {
    let body = Body::new(editor, source, options)?;
    let resource_bound = bounds::resources(&body, options.machine);
    let recurrence_bound = bounds::recurrences(&body);
    let mut intervals = resource_bound.max(recurrence_bound)..source.length_alone;
    let iterations = u64::from(editor.region[source.trace].weight);
    let entries = u64::from(source.entries);
    intervals.find_map(|interval| {
        let schedule = modulo::schedule(&body, interval, automata)?;
        let stages = schedule.stages();
        let cycles = (iterations + entries * u64::from(stages - 1)) * u64::from(interval) + entries * SET_UP_CYCLES;
        if stages == 1 || cycles >= iterations * u64::from(source.length_alone) {
            return None;
        }
        let allocation = allocation::allocate(&body, &schedule, options)?;
        let (trace, cycles) =
            KernelWriter { body: &body, schedule: &schedule, allocation: &allocation }.write(editor, source)?;
        Some(Kernel { trace, cycles, pipeline: Pipeline { interval, resource_bound, recurrence_bound, stages } })
    })
}
