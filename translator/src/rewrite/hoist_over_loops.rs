//! Code motion across inner loops: a slow operation after a loop starts before it, and is done by the time that it ends.
//!
//! Its result waits in a temporary, and none may be live at a guest address. So the path gets its own copies of the loop
//! and of the trace that follows, which have no such address.

use plait_frontend::ir::{Class, Effect, Op, Pending, Reg, TraceId};

use super::editor::RegionEditor;
use super::loops::{back_edge_weight, keep_interruptible};
use super::pool::TemporaryPool;
use super::rename_table::copy;
use super::tail_duplication::{final_edge, is_loop};
use crate::machine::Machine;
use crate::registers::RegSet;

/// Hoists to the end of `before`, if that leads into a loop.
pub(super) fn hoist_over_loop(
    editor: &mut RegionEditor,
    before: TraceId,
    spare: &TemporaryPool,
    machine: &Machine,
) -> Option<()> {
    let (inner, entries) = final_edge(editor, before).filter(|&(inner, entries)| inner != before && entries > 0)?;
    let address = editor.region[inner].guest?;
    let weight = editor.region[inner].weight;
    let all_entries = (weight - back_edge_weight(editor, inner)?).max(entries);
    let mut body = editor.body(inner).to_vec();
    let exits = body[..body.len() - 1].iter().enumerate().filter_map(|(position, op)| Some((position, op.exit?)));
    let (main_exit, _) = exits.max_by_key(|&(_, exit)| editor.region[exit].weight)?;
    let after = editor.successor(&body[main_exit]).filter(|&after| !is_loop(editor, after))?;
    let mut after_loop = editor.body(after).to_vec();
    let hoisted = take_independent(&body, &mut after_loop, spare, machine)?;
    editor.motions.hoisted_over_loops += hoisted.len() as u64;

    let iterations = (u64::from(weight) * u64::from(entries) / u64::from(all_entries)) as u32;
    for (original, runs, ops) in [(inner, iterations, &mut body), (after, entries, &mut after_loop)] {
        let share = editor.take_weight(original, runs);
        for op in ops.iter_mut() {
            *op = editor.clone_exit(*op, share);
        }
    }
    let own_loop = editor.add_trace(Vec::new(), iterations);
    let own_after_loop = editor.add_trace(after_loop, entries);
    let last = body.len() - 1;
    body[main_exit] = editor.redirect(body[main_exit], own_after_loop, entries);
    body[last] = editor.redirect(body[last], own_loop, iterations.saturating_sub(entries));
    *editor.body_mut(own_loop) = body;

    let jump = editor.body_mut(before).pop()?;
    let jump = editor.redirect(jump, own_loop, entries);
    editor.body_mut(before).extend(hoisted.into_iter().chain([jump]));
    keep_interruptible(editor, own_loop, Some(address))
}

/// Gives the slow operations of `after_loop` whose sources outlast the loop, and leaves copies from their temporaries.
fn take_independent(
    body: &[Op],
    after_loop: &mut Vec<Op>,
    spare: &TemporaryPool,
    machine: &Machine,
) -> Option<Vec<Op>> {
    let mut named = RegSet::default();
    let mut changed = RegSet::default();
    named.extend(body.iter().chain(&*after_loop).flat_map(|op| op.reads().chain(op.writes())));
    changed.extend(body.iter().flat_map(Op::writes));
    if body.iter().chain(&*after_loop).any(|op| op.effect() == Effect::Barrier) {
        return None;
    }
    let mut hoisted = Vec::new();
    for op in std::mem::take(after_loop) {
        let is_slow = machine.latency(op.class()) > machine.latency(Class::Alu);
        let is_free = op.effect() == Effect::Pure && op.guard.is_none() && !op.accesses_memory();
        let is_independent = op.reads().all(|reg| reg.is_guest() && !changed.contains(reg));
        changed.extend(op.writes());
        let mut defer = |guest: Reg| {
            let source = spare.available_like(guest).find(|&reg| !named.contains(reg))?;
            named.insert(source);
            Some(Pending { guest, source, addend: 0 })
        };
        let may_hoist = is_slow && is_free && is_independent && op.dst.reg().is_some() && op.dst2.is_none();
        let results: Option<Vec<Pending>> = if may_hoist { op.writes().map(&mut defer).collect() } else { None };
        let Some(results) = results else {
            after_loop.push(op);
            continue;
        };
        let mut early = op;
        let mut temporaries = results.iter();
        early.rename_writes(|home| temporaries.next().map_or(home, |result| result.source));
        hoisted.push(early);
        after_loop.extend(results.into_iter().map(|result| Op { site: op.site, ..copy(result) }));
    }
    (!hoisted.is_empty()).then_some(hoisted)
}
