//! Rewrites a region so that its dependences leave a wide machine more to do at once.

mod compensate;
mod cross;
mod draft;
mod extensions;
mod forecast;
mod fuse;
mod joins;
mod locations;
mod loops;
mod narrow;
mod predicate;
mod predict;
mod prune;
mod rename;
mod speculate;
mod split;
mod store_buffer;
mod straighten;

use std::cmp::Reverse;

pub(crate) use draft::Draft;
use joins::{Joiner, is_loop};
use locations::Pool;
pub(crate) use locations::copy;
use plait_frontend::ir::{Region, TraceId};
use rename::Renamer;

use crate::dependence::{Context, Liveness, Rules};
use crate::machine::Machine;
use crate::pipeline::Kernel;
use crate::schedule::Automata;
use crate::{Counts, Hints, Technique, Techniques};

/// How one trace is renamed.
#[derive(Clone, Copy)]
pub(crate) struct Settings<'a> {
    pub machine: &'a Machine,
    pub pool: &'a Pool,
    pub rules: Rules,
    hints: &'a Hints,
    /// Whether loads may be speculated past commit points, and past stores.
    control: bool,
    data: bool,
    predicts: bool,
    buffers_stores: bool,
    fuses: bool,
    packs: bool,
    /// Renames and speculates everything, since other iterations will have a use for the freedom.
    is_for_pipeline: bool,
    speculates_floats: bool,
}

/// Returns the kernels of the loops that it has pipelined, and what it has moved.
pub(crate) fn rewrite(
    region: &mut Region,
    machine: &Machine,
    techniques: Techniques,
    hints: &Hints,
    rules: Rules,
    automata: &mut Automata,
) -> (Vec<Kernel>, Counts) {
    let mut kernels = Vec::new();
    let Some(spare) = Pool::new(region, machine) else { return (kernels, Counts::default()) };
    let mut draft = Draft::new(region);
    let has_inner_cycle = draft.traces().any(|trace| leads_back_to_inner_trace(&draft, trace));
    reshape(&mut draft, machine, techniques, hints, &spare);
    draft.publish();

    let Some(pool) = Pool::new(draft.region, machine) else { return (kernels, draft.motions) };
    let mut liveness = Liveness::default();
    liveness.compute(draft.region);
    let mut renamed = Vec::new();
    for trace in draft.traces() {
        // A signal waits for a guest address or a possible fault, so a cycle with neither must not be made.
        let may_speculate = draft.region[trace].guest.is_some() || !has_inner_cycle;
        let settings = Settings {
            machine,
            pool: &pool,
            rules,
            hints,
            control: may_speculate && techniques.has(Technique::ControlSpeculation),
            // The ALAT sees neither other threads' stores nor a page's second address.
            data: may_speculate && techniques.has(Technique::DataSpeculation) && !hints.memory_is_shared,
            predicts: may_speculate && techniques.has(Technique::ValuePrediction),
            // Another thread's store could come between a store and the load that it serves.
            buffers_stores: techniques.has(Technique::SpeculativeStores) && !hints.memory_is_shared,
            fuses: techniques.has(Technique::ShiftXor),
            packs: techniques.has(Technique::WidthPacking),
            is_for_pipeline: false,
            speculates_floats: false,
        };
        let may_pipeline = techniques.has(Technique::Pipelining) && machine.registers.rotating;
        match may_pipeline.then(|| loops::pipeline(&mut draft, trace, &liveness, &settings, automata)).flatten() {
            Some(kernel) => kernels.push(kernel),
            None => *draft.body_mut(trace) = Renamer::new(&mut draft, trace, &liveness, &settings).run().0,
        }
        renamed.push((trace, settings));
    }
    draft.publish();
    liveness.compute(draft.region);
    renamed.into_iter().for_each(|(trace, settings)| tighten(&mut draft, trace, &liveness, &settings));
    draft.publish();
    (kernels, draft.motions)
}

/// The passes that need to know which of a renamed trace's results are used.
fn tighten(draft: &mut Draft, trace: TraceId, liveness: &Liveness, settings: &Settings) {
    let (region, body) = (&*draft.region, &mut draft.bodies[trace.0 as usize]);
    prune::prune(body, region, liveness);
    if settings.packs {
        let context = Context { region, liveness, machine: settings.machine, rules: settings.rules };
        narrow::pack(body, context, &settings.hints.samples);
    }
}

/// Makes the likely paths into long traces, hottest first. Only traces with guest addresses grow, so that every cycle
/// still passes an exact point.
fn reshape(draft: &mut Draft, machine: &Machine, techniques: Techniques, hints: &Hints, spare: &Pool) {
    let mut traces: Vec<TraceId> = draft.traces().filter(|&trace| draft.region[trace].guest.is_some()).collect();
    traces.sort_by_key(|&trace| Reverse(draft.region[trace].weight));
    let mut joiner = Joiner::new(draft);
    for &trace in traces.iter().filter(|_| techniques.has(Technique::IfConversion)) {
        while let Some(join) = predicate::convert(draft, trace, hints, spare) {
            if join == trace || is_loop(draft, join) || !joiner.append(draft, trace, join) {
                break;
            }
        }
    }
    for &trace in traces.iter().filter(|_| techniques.has(Technique::Global) || techniques.has(Technique::Pipelining)) {
        straighten::straighten(draft, trace);
    }
    for &trace in traces.iter().filter(|_| techniques.has(Technique::PReady)) {
        joiner.hoist_p_ready(draft, trace);
    }
    for &trace in traces.iter().filter(|_| techniques.has(Technique::Global)) {
        cross::hoist_over_loop(draft, trace, spare, machine);
    }
}

fn leads_back_to_inner_trace(draft: &Draft, trace: TraceId) -> bool {
    let mut successors = draft.body(trace).iter().filter_map(|op| draft.successor(op));
    successors.any(|successor| successor <= trace && draft.region[successor].guest.is_none())
}
