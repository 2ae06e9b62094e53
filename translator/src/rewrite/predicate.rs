//! If-conversion: runs both arms of a short, unbiased branch, under opposite predicates.
//!
//! Guarding every operation would chain them all together through the flags. So an arm computes into temporaries, and
//! only what can fault is guarded, along with the copies that deliver its results at the end.

use plait_frontend::ir::{Access, Bank, Effect, Op, Opcode, Pending, Reg, Site, Size, TraceId};

use super::draft::Draft;
use super::joins::final_edge;
use super::locations::{Pool, copy};
use crate::schedule::flow_through;

/// The most operations in the two arms together.
const MOST_OPERATIONS: usize = 10;
/// A branch is left alone unless each way is taken at least once in this many times.
const GREATEST_BIAS: u64 = 8;

/// Converts the branch nearest the end of `trace`, if its arms meet. Returns the trace where they do.
pub(super) fn convert(draft: &mut Draft, trace: TraceId, spare: &Pool) -> Option<TraceId> {
    let (join, _) = final_edge(draft, trace).filter(|&(join, _)| draft.region[join].guest.is_some())?;
    let body = draft.body(trace);
    let position = body[..body.len() - 1].iter().rposition(|op| op.exit.is_some())?;
    let (branch, jump) = (body[position], body[body.len() - 1]);
    let (Opcode::Branch(condition), None) = (branch.opcode, branch.guard) else { return None };
    let side = draft.successor(&branch).filter(|&side| side == join || side != trace)?;
    let taken = match draft.body(side).split_last()? {
        _ if side == join => Vec::new(),
        (last, arm) if draft.successor(last) == Some(join) => arm.to_vec(),
        _ => return None,
    };
    let otherwise = body[position + 1..body.len() - 1].to_vec();
    let flow = flow_through(draft.region, body, draft.region[trace].weight).nth(position)?;
    let is_biased = u64::from(flow.leaving.min(flow.arriving - flow.leaving)) * GREATEST_BIAS < flow.arriving.into();
    let can_guard = |op: &Op| is_convertible(op) && draft.region.pending_at(op.site).is_empty();
    if is_biased || taken.len() + otherwise.len() > MOST_OPERATIONS || !taken.iter().chain(&otherwise).all(can_guard) {
        return None;
    }

    let mut conversion = Conversion { draft, spare, taken: Vec::new(), ops: Vec::new(), deliveries: Vec::new() };
    for (arm, condition) in [(&otherwise, condition.opposite()), (&taken, condition)] {
        conversion.add_arm(
            arm,
            Op { site: branch.site, flags_in: branch.flags_in, ..Op::new(Opcode::Set(condition), Size::B64) },
        )?;
    }
    let Conversion { ops, deliveries, .. } = conversion;
    if side != join {
        draft.take_share(side, flow.leaving);
    }
    let jump = draft.redirect(jump, join, flow.arriving);
    draft.body_mut(trace).splice(position.., ops.into_iter().chain(deliveries).chain([jump]));
    Some(join)
}

fn is_convertible(op: &Op) -> bool {
    let is_ordinary = matches!(op.effect(), Effect::Pure | Effect::Traps | Effect::Floating);
    is_ordinary && op.guard.is_none() && op.access == Access::Plain && !matches!(op.opcode, Opcode::X87(_))
}

struct Conversion<'a, 'r> {
    draft: &'a mut Draft<'r>,
    spare: &'a Pool,
    /// The spare registers in use.
    taken: Vec<Reg>,
    ops: Vec<Op>,
    deliveries: Vec<Op>,
}

impl Conversion<'_, '_> {
    fn temporary(&mut self, like: Reg) -> Option<Reg> {
        let reg = self.spare.lend(like).find(|reg| !self.taken.contains(reg))?;
        self.taken.push(reg);
        Some(reg)
    }

    /// `test` lacks only a destination to compute the arm's predicate. Gives up if the registers run out.
    fn add_arm(&mut self, arm: &[Op], test: Op) -> Option<()> {
        let Some(last) = arm.last() else { return Some(()) };
        let predicate = self.temporary(Bank::Predicate.reg(0))?;
        self.ops.push(test.to(predicate));
        let mut results: Vec<Pending> = Vec::new();
        for &(mut op) in arm {
            op.rename_reads(|reg| {
                results.iter().find(|result| result.guest == reg).map_or(reg, |result| result.source)
            });
            if op.may_fault() {
                let region = &mut *self.draft.region;
                let start = region.pending.len() as u32;
                region.pending.extend(results.iter().filter(|result| result.guest.is_guest()));
                op.site = region.add_site(Site { pending: start..region.pending.len() as u32, ..region[op.site] });
                op.guard = Some(predicate);
            }
            let homes: Vec<Reg> = op.writes().collect();
            results.retain(|result| !homes.contains(&result.guest));
            for home in homes {
                if results.iter().all(|result| result.guest != home) {
                    results.push(Pending { guest: home, source: self.temporary(home)?, addend: 0 });
                }
            }
            op.rename_writes(|reg| {
                results.iter().find(|result| result.guest == reg).map_or(reg, |result| result.source)
            });
            self.ops.push(op);
        }
        let deliveries = results.into_iter().filter(|result| result.guest.is_guest()).map(copy);
        self.deliveries.extend(deliveries.map(|op| Op { guard: Some(predicate), site: last.site, ..op }));
        Some(())
    }
}
