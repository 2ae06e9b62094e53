//! Rewrites a region so that its dependences leave a wide machine more to do at once.

mod compensate;
mod draft;
mod forecast;
mod fuse;
mod joins;
mod locations;
mod predicate;
mod prune;
mod rename;
mod speculate;
mod split;
mod straighten;

use std::cmp::Reverse;

use draft::Draft;
use joins::{Joiner, is_loop};
use locations::Pool;
use plait_frontend::ir::{Region, TraceId};
use rustc_hash::FxHashSet;

use crate::dependence::{Liveness, Rules};
use crate::machine::Machine;
use crate::{Hints, Technique, Techniques};

/// How one trace is renamed.
#[derive(Clone, Copy)]
struct Settings<'a> {
    machine: &'a Machine,
    pool: &'a Pool,
    rules: Rules,
    failed_sites: &'a FxHashSet<u64>,
    /// Whether loads may be speculated past commit points, and past stores.
    control: bool,
    data: bool,
    fuses: bool,
    /// Whether to rename and speculate even where it saves no time within the trace.
    renames_everything: bool,
}

pub(crate) fn rewrite(region: &mut Region, machine: &Machine, techniques: Techniques, hints: &Hints, rules: Rules) {
    let Some(spare) = Pool::new(region, machine) else { return };
    let mut draft = Draft::new(region);
    let has_inner_cycle = draft.traces().any(|trace| leads_back_to_inner_trace(&draft, trace));
    reshape(&mut draft, techniques, &spare);
    draft.publish();

    let Some(pool) = Pool::new(draft.region, machine) else { return };
    let mut liveness = Liveness::default();
    liveness.compute(draft.region);
    let renamed = draft.traces();
    for trace in draft.traces() {
        // A signal waits for a guest address or a possible fault, so a cycle with neither must not be made.
        let may_speculate = draft.region[trace].guest.is_some() || !has_inner_cycle;
        let settings = Settings {
            machine,
            pool: &pool,
            rules,
            failed_sites: &hints.failed_sites,
            control: may_speculate && techniques.has(Technique::ControlSpeculation),
            // The ALAT sees neither other threads' stores nor a page's second address.
            data: may_speculate && techniques.has(Technique::DataSpeculation) && !hints.memory_is_shared,
            fuses: techniques.has(Technique::ShiftXor),
            renames_everything: false,
        };
        rename::rename(&mut draft, trace, &liveness, &settings);
    }
    draft.publish();
    liveness.compute(draft.region);
    for trace in renamed {
        prune::prune(&mut draft.bodies[trace.0 as usize], draft.region, &liveness);
    }
    draft.publish();
}

/// Makes the likely paths into long traces, hottest first. Only traces with guest addresses grow, so that every cycle
/// still passes one.
fn reshape(draft: &mut Draft, techniques: Techniques, spare: &Pool) {
    let mut traces: Vec<TraceId> = draft.traces().filter(|&trace| draft.region[trace].guest.is_some()).collect();
    traces.sort_by_key(|&trace| Reverse(draft.region[trace].weight));
    let mut joiner = Joiner::new(draft);
    for &trace in traces.iter().filter(|_| techniques.has(Technique::IfConversion)) {
        while let Some(join) = predicate::convert(draft, trace, spare) {
            if join == trace || is_loop(draft, join) || !joiner.append(draft, trace, join) {
                break;
            }
        }
    }
    for &trace in traces.iter().filter(|_| techniques.has(Technique::Global)) {
        straighten::straighten(draft, trace);
    }
    for &trace in traces.iter().filter(|_| techniques.has(Technique::PReady)) {
        joiner.hoist_p_ready(draft, trace);
    }
}

fn leads_back_to_inner_trace(draft: &Draft, trace: TraceId) -> bool {
    let mut successors = draft.body(trace).iter().filter_map(|op| draft.successor(op));
    successors.any(|successor| successor <= trace && draft.region[successor].guest.is_none())
}
