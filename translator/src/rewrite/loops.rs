//! Prepares a loop for [pipelining](crate::pipeline), by renaming it so that no guest register is written until its end.

use plait_frontend::ir::{Effect, Op, Opcode, Reg, Site, Size, TraceId, VectorOp};

use super::editor::RegionEditor;
use super::rename::Renamer;
use super::rename_table::Binding;
use super::tail_duplication::final_edge;
use super::{RenameOptions, clean_up};
use crate::dependence::{AddressTracker, Liveness, Overlap};
use crate::pipeline::{self, Kernel, Loop, LoopCarried};
use crate::schedule::Automata;
use crate::x87::stack_operation;

/// Longer bodies have parallelism enough of their own.
const MAX_OPERATIONS: usize = 100;

/// Pipelines `trace`, if it is a loop that gains by it. Otherwise the region is left as it was.
pub(super) fn pipeline(
    editor: &mut RegionEditor,
    trace: TraceId,
    liveness: &Liveness,
    options: &RenameOptions,
    automata: &mut Automata,
) -> Option<Kernel> {
    let back_edge_weight = back_edge_weight(editor, trace)?;
    if editor.body(trace).len() > MAX_OPERATIONS || !editor.body(trace).iter().all(can_pipeline) {
        return None;
    }
    let mut length_alone = 0;
    editor.transaction(trace, |editor| {
        length_alone = Renamer::new(editor, trace, liveness, options).run().cycles;
        None::<()>
    });

    // An exit's weight comes from its target's count, which includes other paths, so loops seem shorter than they are.
    let entries = ((editor.region[trace].weight - back_edge_weight) / 2).max(1);
    let source = Loop { trace, carried: Vec::new(), entries, length_alone };
    // Speculated arithmetic frees the iterations from each other, but needs more stages and registers.
    let uses_floats = |op: &Op| op.effect() == Effect::Floating;
    let sets_rounding = |op: &Op| op.opcode == Opcode::Vector(VectorOp::Ldmxcsr);
    let may_speculate_floats = options.speculates_control
        && options.speculates_floats
        && editor.body(trace).iter().any(uses_floats)
        && !editor.body(trace).iter().any(sets_rounding);
    let mut attempt = |speculates_floats| {
        let options = &RenameOptions { is_for_pipeline: true, speculates_floats, ..*options };
        editor.transaction(trace, |editor| rename_and_pipeline(editor, &source, liveness, options, automata))
    };
    if may_speculate_floats && let Some(kernel) = attempt(true) {
        return Some(kernel);
    }
    attempt(false)
}

fn rename_and_pipeline(
    editor: &mut RegionEditor,
    source: &Loop,
    liveness: &Liveness,
    options: &RenameOptions,
    automata: &mut Automata,
) -> Option<Kernel> {
    let trace = source.trace;
    keep_interruptible(editor, trace, editor.region[trace].guest)?;
    let mut renamer = Renamer::new(editor, trace, liveness, options);
    let carried = renamer.carry_changed_registers()?;
    *editor.body_mut(trace) = renamer.run().body;

    editor.flush();
    let mut liveness = Liveness::default();
    liveness.compute(editor.region);
    clean_up(editor, trace, &liveness, options);
    pipeline::pipeline(editor, &Loop { carried, ..*source }, options, automata)
}

/// How often the trace ends by going back to its own head, if it does.
pub(super) fn back_edge_weight(editor: &RegionEditor, trace: TraceId) -> Option<u32> {
    final_edge(editor, trace).filter(|&(target, _)| target == trace).map(|(_, weight)| weight)
}

/// Makes sure that a signal can stop a loop once its head has no guest address and its loads defer their faults. Gives up
/// if that needs the `address` of the head, and there is none.
pub(super) fn keep_interruptible(editor: &mut RegionEditor, trace: TraceId, address: Option<u64>) -> Option<()> {
    let is_exact = |op: &Op| op.guard.is_none() && (op.stores() || op.effect() == Effect::Traps);
    if !editor.body(trace).iter().any(is_exact) {
        let site = editor.region.add_site(Site::new(address?, 0));
        editor.body_mut(trace).insert(0, Op { site, ..Op::new(Opcode::SafePoint, Size::B64) });
    }
    Some(())
}

/// An operation's registers must all be named.
fn can_pipeline(op: &Op) -> bool {
    let uses_stack = stack_operation(op).is_some();
    (op.guard.is_none() || op.exit.is_none()) && op.effect() != Effect::Barrier && !uses_stack
}

impl Renamer<'_, '_> {
    /// How surely the current load reads what the iteration before has stored.
    pub fn overlap_with_previous_iteration(&self) -> Overlap {
        let mut addresses = AddressTracker::default();
        let mut stored = Vec::new();
        for op in &self.input {
            if op.stores() {
                stored.push(addresses.location(op));
            }
            addresses.advance(op);
        }
        for op in &self.input[..self.position] {
            addresses.advance(op);
        }
        let loaded = addresses.location(&self.input[self.position]);
        if stored.is_empty() {
            Overlap::Never
        } else if stored.iter().any(|location| location.overlap(&loaded) == Overlap::Always) {
            Overlap::Always
        } else {
            Overlap::Maybe
        }
    }

    /// Starts each guest register that the trace writes in a temporary. Gives up if there are none, or too many.
    fn carry_changed_registers(&mut self) -> Option<Vec<LoopCarried>> {
        let mut homes: Vec<Reg> = self.input.iter().flat_map(Op::writes).filter(|reg| reg.is_guest()).collect();
        homes.sort();
        homes.dedup();
        let mut carried = Vec::new();
        for home in homes {
            if !self.table.has_room() {
                return None;
            }
            let name = self.table.fresh(home);
            let mut writers = self.input.iter().filter(|op| op.writes().any(|reg| reg == home));
            let shares_upper_half = writers.all(|op| op.size == Size::Low128 && op.a == home.into());
            self.table.bind(Binding { shares_upper_half, ..Binding::new(home, name, 0) });
            carried.push(LoopCarried { home, name });
        }
        (!carried.is_empty()).then_some(carried)
    }
}
