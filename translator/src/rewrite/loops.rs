//! Prepares a loop for [pipelining](crate::pipeline), by renaming it so that no guest register is written until its end.

use plait_frontend::ir::{Effect, Op, Opcode, Reg, Site, Size, TraceId};

use super::Settings;
use super::draft::Draft;
use super::joins::final_edge;
use super::locations::Binding;
use super::prune::prune;
use super::rename::Renamer;
use crate::dependence::Liveness;
use crate::pipeline::{self, Carried, Kernel, Loop};
use crate::schedule::Automata;

/// Longer bodies have parallelism enough of their own.
const MOST_OPERATIONS: usize = 100;

/// Pipelines `trace`, if it is a loop that gains by it. Otherwise the draft is left as it was.
pub(super) fn pipeline(
    draft: &mut Draft,
    trace: TraceId,
    liveness: &Liveness,
    settings: &Settings,
    automata: &mut Automata,
) -> Option<Kernel> {
    let (_, repeats) = final_edge(draft, trace).filter(|&(target, _)| target == trace)?;
    let address = draft.region[trace].guest?;
    if draft.body(trace).len() > MOST_OPERATIONS || !draft.body(trace).iter().all(can_rotate) {
        return None;
    }
    let mut length_alone = 0;
    draft.try_on(trace, |draft| {
        length_alone = Renamer::new(draft, trace, liveness, settings).run().1;
        None::<()>
    });

    let settings = &Settings { is_for_pipeline: true, ..*settings };
    draft.try_on(trace, |draft| {
        // Loads will defer their faults, and then there may be nowhere left for a signal to stop.
        if draft.body(trace).iter().all(|op| !op.stores() && matches!(op.effect(), Effect::Pure | Effect::Control)) {
            let site = draft.region.add_site(Site { address, length: 0, pending: 0..0 });
            draft.body_mut(trace).insert(0, Op { site, ..Op::new(Opcode::SafePoint, Size::B64) });
        }
        let mut renamer = Renamer::new(draft, trace, liveness, settings);
        let carried = renamer.carry_changed_registers()?;
        *draft.body_mut(trace) = renamer.run().0;

        draft.publish();
        let mut liveness = Liveness::default();
        liveness.compute(draft.region);
        prune(&mut draft.bodies[trace.0 as usize], draft.region, &liveness);
        let entries = (draft.region[trace].weight - repeats).max(1);
        pipeline::pipeline(draft, &Loop { trace, carried, entries, length_alone }, settings, automata)
    })
}

/// An operation's guard will be its stage's predicate, and its registers must all be named.
fn can_rotate(op: &Op) -> bool {
    op.guard.is_none() && op.effect() != Effect::Barrier && !matches!(op.opcode, Opcode::X87(_))
}

impl Renamer<'_, '_> {
    /// Starts each guest register that the trace writes in a temporary. Gives up if there are none, or too many.
    fn carry_changed_registers(&mut self) -> Option<Vec<Carried>> {
        let mut homes: Vec<Reg> = self.input.iter().flat_map(Op::writes).filter(|reg| reg.is_guest()).collect();
        homes.sort();
        homes.dedup();
        let mut carried = Vec::new();
        for home in homes {
            let name = self.locations.has_room().then(|| self.locations.fresh(home))?;
            let mut writers = self.input.iter().filter(|op| op.writes().any(|reg| reg == home));
            let shares_upper_half = writers.all(|op| op.size == Size::Low128 && op.a == home.into());
            self.locations.bind(Binding { shares_upper_half, ..Binding::new(home, name, 0) });
            carried.push(Carried { home, name });
        }
        (!carried.is_empty()).then_some(carried)
    }
}
