//! If-conversion: runs both arms of a short, unbiased branch, under opposite predicates.
//!
//! Guarding every operation would chain them all together through the flags. So an arm computes into temporaries, and
//! only what can fault is guarded. At the end a selection delivers each integer, and a guarded copy each other result.

use plait_frontend::ir::{Access, Address, Bank, Condition, Effect, Op, Opcode, Pending, Reg, Site, Size, TraceId};

use super::draft::Draft;
use super::joins::final_edge;
use super::locations::{Pool, copy};
use crate::Hints;
use crate::schedule::flow_through;

/// The most operations in the two arms together.
const MOST_OPERATIONS: usize = 10;
/// A branch is left alone unless each way is taken at least once in this many times.
const GREATEST_BIAS: u64 = 8;

/// Converts the branch nearest the end of `trace`, if its arms meet. Returns the trace where they do.
pub(super) fn convert(draft: &mut Draft, trace: TraceId, hints: &Hints, spare: &Pool) -> Option<TraceId> {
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

    let witness = branch
        .flags_in
        .filter(|_| hints.shows_every_branch)
        .map(|flags| Op { site: branch.site, ..Op::new(Opcode::SafePoint, Size::B64).at(Address::new(flags, 0, 0)) });
    let mut conversion = Conversion { draft, spare, branch, taken: Vec::new(), ops: witness.into_iter().collect() };
    let arms = [conversion.add_arm(&otherwise, condition.opposite())?, conversion.add_arm(&taken, condition)?];
    let ops = conversion.deliver(arms, condition);
    if side != join {
        draft.take_share(side, flow.leaving);
    }
    let jump = draft.redirect(jump, join, flow.arriving);
    draft.body_mut(trace).splice(position.., ops.into_iter().chain([jump]));
    Some(join)
}

fn is_convertible(op: &Op) -> bool {
    let is_ordinary = matches!(op.effect(), Effect::Pure | Effect::Traps | Effect::Floating);
    is_ordinary && op.guard.is_none() && op.access == Access::Plain && !matches!(op.opcode, Opcode::X87(_))
}

struct Conversion<'a, 'r> {
    draft: &'a mut Draft<'r>,
    spare: &'a Pool,
    branch: Op,
    /// The spare registers in use.
    taken: Vec<Reg>,
    ops: Vec<Op>,
}

/// An arm's predicate, and the writes to guest registers that it has put off.
struct Arm {
    predicate: Reg,
    results: Vec<Pending>,
}

impl Conversion<'_, '_> {
    fn temporary(&mut self, like: Reg) -> Option<Reg> {
        let reg = self.spare.lend(like).find(|reg| !self.taken.contains(reg))?;
        self.taken.push(reg);
        Some(reg)
    }

    /// Gives up if the registers run out.
    fn add_arm(&mut self, arm: &[Op], condition: Condition) -> Option<Arm> {
        let predicate = self.temporary(Bank::Predicate.reg(0))?;
        self.ops.push(self.on_condition(Opcode::Set(condition)).to(predicate));
        let mut results: Vec<Pending> = Vec::new();
        for &(mut op) in arm {
            op.rename_reads(|reg| location(&results, reg));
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
            op.rename_writes(|reg| location(&results, reg));
            self.ops.push(op);
        }
        results.retain(|result| result.guest.is_guest());
        Some(Arm { predicate, results })
    }

    /// An operation that reads the branch's flags.
    fn on_condition(&self, opcode: Opcode) -> Op {
        Op { site: self.branch.site, flags_in: self.branch.flags_in, ..Op::new(opcode, Size::B64) }
    }

    /// `arms` are those for when `condition` fails, and for when it holds.
    fn deliver(mut self, arms: [Arm; 2], condition: Condition) -> Vec<Op> {
        let is_integer = |result: &&Pending| result.guest.bank() == Bank::Integer;
        let mut homes: Vec<Reg> =
            arms.iter().flat_map(|arm| &arm.results).filter(is_integer).map(|result| result.guest).collect();
        homes.sort();
        homes.dedup();
        for home in homes {
            let [fails, holds] = arms.each_ref().map(|arm| location(&arm.results, home));
            self.ops.push(self.on_condition(Opcode::Select(condition)).to(home).a(fails).b(holds));
        }
        for Arm { predicate, results } in &arms {
            let copies = results.iter().filter(|result| !is_integer(result)).map(|&result| copy(result));
            self.ops.extend(copies.map(|op| Op { guard: Some(*predicate), site: self.branch.site, ..op }));
        }
        self.ops
    }
}

/// Where the value of `reg` is, while `results` are put off.
fn location(results: &[Pending], reg: Reg) -> Reg {
    results.iter().find(|result| result.guest == reg).map_or(reg, |result| result.source)
}
