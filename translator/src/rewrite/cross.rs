//! Code motion across inner loops: a slow operation after a loop starts before it, and is done by the time that it ends.
//!
//! Its result waits in a temporary, and none may be live at a guest address. So the path gets its own copies of the loop
//! and of the trace that follows, which have no such address.

use plait_frontend::ir::{Class, Effect, Op, Pending, Reg, TraceId};

use super::draft::Draft;
use super::joins::{final_edge, is_loop};
use super::locations::{Pool, copy};
use super::loops::{keep_interruptible, repeats};
use crate::machine::Machine;
use crate::registers::RegSet;

/// Hoists to the end of `before`, if that leads into a loop.
pub(super) fn hoist_over_loop(draft: &mut Draft, before: TraceId, spare: &Pool, machine: &Machine) -> Option<()> {
    let (inner, entries) = final_edge(draft, before).filter(|&(inner, entries)| inner != before && entries > 0)?;
    let (address, weight) = (draft.region[inner].guest?, draft.region[inner].weight);
    let all_entries = (weight - repeats(draft, inner)?).max(entries);
    let mut body = draft.body(inner).to_vec();
    let exits = body[..body.len() - 1].iter().enumerate().filter_map(|(position, op)| Some((position, op.exit?)));
    let (way_out, _) = exits.max_by_key(|&(_, exit)| draft.region[exit].weight)?;
    let after = draft.successor(&body[way_out]).filter(|&after| !is_loop(draft, after))?;
    let mut sequel = draft.body(after).to_vec();
    let hoisted = take_independent(&body, &mut sequel, spare, machine)?;
    draft.motions.hoisted_over_loops += hoisted.len() as u64;

    let turns = (u64::from(weight) * u64::from(entries) / u64::from(all_entries)) as u32;
    for (original, runs, ops) in [(inner, turns, &mut body), (after, entries, &mut sequel)] {
        let share = draft.take_share(original, runs);
        ops.iter_mut().for_each(|op| *op = draft.share_exit(*op, share));
    }
    let (own_loop, own_sequel) = (draft.add_trace(Vec::new(), turns), draft.add_trace(sequel, entries));
    let last = body.len() - 1;
    body[way_out] = draft.redirect(body[way_out], own_sequel, entries);
    body[last] = draft.redirect(body[last], own_loop, turns.saturating_sub(entries));
    *draft.body_mut(own_loop) = body;

    let jump = draft.body_mut(before).pop()?;
    let jump = draft.redirect(jump, own_loop, entries);
    draft.body_mut(before).extend(hoisted.into_iter().chain([jump]));
    keep_interruptible(draft, own_loop, Some(address))
}

/// Gives the slow operations of `sequel` whose sources outlast the loop, and leaves copies from their temporaries.
fn take_independent(body: &[Op], sequel: &mut Vec<Op>, spare: &Pool, machine: &Machine) -> Option<Vec<Op>> {
    let (mut named, mut changed) = (RegSet::default(), RegSet::default());
    named.extend(body.iter().chain(&*sequel).flat_map(|op| op.reads().chain(op.writes())));
    changed.extend(body.iter().flat_map(Op::writes));
    if body.iter().chain(&*sequel).any(|op| op.effect() == Effect::Barrier) {
        return None;
    }
    let mut hoisted = Vec::new();
    for op in std::mem::take(sequel) {
        let is_slow = machine.latency(op.class()) > machine.latency(Class::Alu);
        let is_free = op.effect() == Effect::Pure && op.guard.is_none() && !op.accesses_memory();
        let is_independent = op.reads().all(|reg| reg.is_guest() && !changed.contains(reg));
        changed.extend(op.writes());
        let mut put_off = |guest: Reg| {
            let source = spare.lend(guest).find(|&reg| !named.contains(reg))?;
            named.insert(source);
            Some(Pending { guest, source, addend: 0 })
        };
        let may_rise = is_slow && is_free && is_independent && op.dst.reg().is_some() && op.dst2.is_none();
        let Some(results) = may_rise.then(|| op.writes().map(&mut put_off).collect::<Option<Vec<_>>>()).flatten()
        else {
            sequel.push(op);
            continue;
        };
        let (mut early, mut temporaries) = (op, results.iter());
        early.rename_writes(|home| temporaries.next().map_or(home, |result| result.source));
        hoisted.push(early);
        sequel.extend(results.into_iter().map(|result| Op { site: op.site, ..copy(result) }));
    }
    (!hoisted.is_empty()).then_some(hoisted)
}
