//! Prepares a loop for [pipelining](crate::pipeline), by renaming it so that no guest register is written until its end.

use plait_frontend::ir::{Effect, Op, Opcode, Reg, Site, Size, TraceId, VectorOp};

use super::draft::Draft;
use super::joins::final_edge;
use super::locations::Binding;
use super::rename::Renamer;
use super::{Settings, tighten};
use crate::dependence::{Addresses, Liveness, Overlap};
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
    let repeats = repeats(draft, trace)?;
    if draft.body(trace).len() > MOST_OPERATIONS || !draft.body(trace).iter().all(can_rotate) {
        return None;
    }
    let mut length_alone = 0;
    draft.try_on(trace, |draft| {
        length_alone = Renamer::new(draft, trace, liveness, settings).run().1;
        None::<()>
    });

    // An exit's weight comes from its target's count, which includes other paths, so loops seem shorter than they are.
    let entries = ((draft.region[trace].weight - repeats) / 2).max(1);
    let source = Loop { trace, carried: Vec::new(), entries, length_alone };
    // Speculated arithmetic frees the iterations from each other, but needs more stages and registers.
    let uses_floats = |op: &Op| op.effect() == Effect::Floating;
    let sets_rounding = |op: &Op| op.opcode == Opcode::Vector(VectorOp::Ldmxcsr);
    let may_speculate_floats =
        settings.control && draft.body(trace).iter().any(uses_floats) && !draft.body(trace).iter().any(sets_rounding);
    [true, false].into_iter().filter(|&speculates| may_speculate_floats || !speculates).find_map(|speculates_floats| {
        let settings = &Settings { is_for_pipeline: true, speculates_floats, ..*settings };
        draft.try_on(trace, |draft| rename_and_pipeline(draft, &source, liveness, settings, automata))
    })
}

fn rename_and_pipeline(
    draft: &mut Draft,
    source: &Loop,
    liveness: &Liveness,
    settings: &Settings,
    automata: &mut Automata,
) -> Option<Kernel> {
    let trace = source.trace;
    keep_interruptible(draft, trace, draft.region[trace].guest)?;
    let mut renamer = Renamer::new(draft, trace, liveness, settings);
    let carried = renamer.carry_changed_registers()?;
    *draft.body_mut(trace) = renamer.run().0;

    draft.publish();
    let mut liveness = Liveness::default();
    liveness.compute(draft.region);
    tighten(draft, trace, &liveness, settings);
    pipeline::pipeline(draft, &Loop { carried, ..*source }, settings, automata)
}

/// How often the trace ends by going back to its own head, if it does.
pub(super) fn repeats(draft: &Draft, trace: TraceId) -> Option<u32> {
    final_edge(draft, trace).filter(|&(target, _)| target == trace).map(|(_, weight)| weight)
}

/// Makes sure that a signal can stop a loop once its head has no guest address and its loads defer their faults. Gives up
/// if that needs the `address` of the head, and there is none.
pub(super) fn keep_interruptible(draft: &mut Draft, trace: TraceId, address: Option<u64>) -> Option<()> {
    let is_exact = |op: &Op| op.guard.is_none() && (op.stores() || op.effect() == Effect::Traps);
    if !draft.body(trace).iter().any(is_exact) {
        let site = draft.region.add_site(Site::new(address?, 0));
        draft.body_mut(trace).insert(0, Op { site, ..Op::new(Opcode::SafePoint, Size::B64) });
    }
    Some(())
}

/// An operation's guard will be its stage's predicate, and its registers must all be named.
fn can_rotate(op: &Op) -> bool {
    op.guard.is_none() && op.effect() != Effect::Barrier && !matches!(op.opcode, Opcode::X87(_))
}

impl Renamer<'_, '_> {
    /// How surely the load in hand reads what the iteration before has stored.
    pub fn overlap_with_previous_turn(&self) -> Overlap {
        let (mut addresses, mut stored) = (Addresses::default(), Vec::new());
        for op in &self.input {
            stored.extend(op.stores().then(|| addresses.place(op)));
            addresses.follow(op);
        }
        self.input[..self.position].iter().for_each(|op| addresses.follow(op));
        let loaded = addresses.place(&self.input[self.position]);
        match stored.iter().any(|place| place.overlap(&loaded, false) == Overlap::Always) {
            true => Overlap::Always,
            false if stored.is_empty() => Overlap::Never,
            false => Overlap::Maybe,
        }
    }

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
