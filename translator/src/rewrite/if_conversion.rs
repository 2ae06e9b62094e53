//! If-conversion: runs both arms of a short, unbiased branch, under opposite predicates.
//!
//! Guarding every operation would chain them all together through the flags. So an arm computes into temporaries, and
//! only what can fault is guarded. At the end a select merges each integer, and a guarded copy each other result.
//!
//! Several branches to one place, as `a && b` makes, are converted together. Parallel compares combine their conditions.

use plait_frontend::ir::{Access, Address, Bank, Condition, Effect, Op, Opcode, Pending, Reg, Size, TraceId};

use super::editor::RegionEditor;
use super::pool::TemporaryPool;
use super::rename_table::copy;
use super::tail_duplication::final_edge;
use crate::Hints;
use crate::schedule::{ExecutionCount, execution_counts};

/// The most operations in the two arms and between the branches, all together.
const MAX_OPERATIONS: usize = 10;
/// A branch is left alone unless each way is taken at least once in this many times.
const GREATEST_BIAS: u64 = 8;

/// Converts the branches nearest the end of `trace`, if their arms meet. Returns the trace where they do.
pub(super) fn convert(
    editor: &mut RegionEditor,
    trace: TraceId,
    hints: &Hints,
    spare: &TemporaryPool,
) -> Option<TraceId> {
    let (join, _) = final_edge(editor, trace).filter(|&(join, _)| editor.region[join].guest.is_some())?;
    let (&jump, body) = editor.body(trace).split_last()?;
    let side =
        editor.successor(body.iter().rfind(|op| op.exit.is_some())?).filter(|&side| side == join || side != trace)?;
    let taken = match editor.body(side).split_last()? {
        _ if side == join => Vec::new(),
        (last, arm) if editor.successor(last) == Some(join) => arm.to_vec(),
        _ => return None,
    };
    let can_guard = |op: &Op| is_convertible(op) && editor.region.pending_at(op.site).is_empty();
    let is_test = |op: &Op| condition_of(op).is_some() && editor.successor(op) == Some(side);
    if !taken.iter().all(can_guard) {
        return None;
    }
    let room = MAX_OPERATIONS.checked_sub(taken.len())?;
    let counts: Vec<ExecutionCount> = execution_counts(editor.region, body, editor.region[trace].weight).collect();
    let leaving_from = |start: usize| counts[start..].iter().map(|count| count.leaving).sum::<u32>();
    let is_unbiased = |&start: &usize| {
        let arriving = counts[start].arriving;
        let leaving = leaving_from(start);
        u64::from(leaving.min(arriving - leaving)) * GREATEST_BIAS >= arriving.into()
    };
    let reachable = (0..body.len()).rev().take(room + 1).take_while(|&at| is_test(&body[at]) || can_guard(&body[at]));
    let start = reachable.filter(|&at| is_test(&body[at])).filter(is_unbiased).last()?;
    let tail = body[start..].to_vec();
    let arriving = counts[start].arriving;
    let leaving = leaving_from(start);

    let ops = Conversion { editor, hints, spare, branch: tail[0], temporaries: Vec::new(), ops: Vec::new() }
        .run(&tail[1..], &taken)?;
    editor.motions.converted_branches += tail.iter().filter_map(condition_of).count() as u64;
    if side != join {
        editor.take_weight(side, leaving);
    }
    let jump = editor.redirect(jump, join, arriving);
    editor.body_mut(trace).splice(start.., ops.into_iter().chain([jump]));
    Some(join)
}

fn condition_of(op: &Op) -> Option<Condition> {
    if let (Opcode::Branch(condition), None) = (op.opcode, op.guard) { Some(condition) } else { None }
}

fn is_convertible(op: &Op) -> bool {
    let is_ordinary = matches!(op.effect(), Effect::Pure | Effect::Traps | Effect::Floating);
    is_ordinary && op.guard.is_none() && op.access == Access::Plain && !matches!(op.opcode, Opcode::X87(_))
}

struct Conversion<'a, 'r> {
    editor: &'a mut RegionEditor<'r>,
    hints: &'a Hints,
    spare: &'a TemporaryPool,
    /// The latest branch.
    branch: Op,
    /// The spare registers in use.
    temporaries: Vec<Reg>,
    ops: Vec<Op>,
}

/// An arm's predicate, and the writes that it has deferred.
struct Arm {
    predicate: Reg,
    results: Vec<Pending>,
}

impl Conversion<'_, '_> {
    /// `rest` is what follows the first branch, and `taken` the arm that the branches lead to. Gives up if the registers
    /// run out.
    fn run(mut self, rest: &[Op], taken: &[Op]) -> Option<Vec<Op>> {
        let first = condition_of(&self.branch)?;
        self.show_branch(None);
        let mut stays = self.predicate(self.on_condition(Opcode::Set(first.opposite())))?;
        let mut leaves = self.predicate(self.on_condition(Opcode::Set(first)))?;
        let mut sole_condition = Some(first);
        let mut pieces = rest.split(|op| op.exit.is_some());
        for (&branch, lead) in rest.iter().filter(|op| op.exit.is_some()).zip(&mut pieces) {
            let arms = [self.add_arm(lead, stays)?, self.add_arm(&[], leaves)?];
            let flags_in = branch.flags_in.map(|flags| current_register(&arms[0].results, flags));
            let compare =
                Op { site: branch.site, flags_in, ..Op::new(Opcode::Select(condition_of(&branch)?), Size::B64) };
            let next = (self.predicate(compare.a(stays).b(0))?, self.predicate(compare.a(leaves).b(1))?);
            self.merge(arms, sole_condition.take());
            self.branch = branch;
            self.show_branch(Some(stays));
            (stays, leaves) = next;
        }
        let arms = [self.add_arm(pieces.next()?, stays)?, self.add_arm(taken, leaves)?];
        self.merge(arms, sole_condition);
        Some(self.ops)
    }

    /// As [`Hints::shows_every_branch`] asks. `guard` says whether the guest gets as far as the branch.
    fn show_branch(&mut self, guard: Option<Reg>) {
        if self.hints.shows_every_branch
            && let Some(flags) = self.branch.flags_in
        {
            let marker = Op::new(Opcode::SafePoint, Size::B64).at(Address::new(flags, 0, 0));
            self.ops.push(Op { site: self.branch.site, guard, ..marker });
        }
    }

    fn temporary(&mut self, like: Reg) -> Option<Reg> {
        let reg = self.spare.available_like(like).find(|reg| !self.temporaries.contains(reg))?;
        self.temporaries.push(reg);
        Some(reg)
    }

    /// Gives the result of `op` a new predicate.
    fn predicate(&mut self, op: Op) -> Option<Reg> {
        let predicate = self.temporary(Bank::Predicate.reg(0))?;
        self.ops.push(op.to(predicate));
        Some(predicate)
    }

    fn add_arm(&mut self, arm: &[Op], predicate: Reg) -> Option<Arm> {
        let mut results: Vec<Pending> = Vec::new();
        for &(mut op) in arm {
            op.rename_reads(|reg| current_register(&results, reg));
            if op.may_fault() {
                let pending = results.iter().copied().filter(|result| result.guest.is_guest());
                op.site = self.editor.site_with_pending(op.site, pending);
                op.guard = Some(predicate);
            }
            for home in op.writes() {
                // Both results of one operation may have the same home.
                if op.dst2 != Some(home) || op.dst != home.into() || results.last().is_none_or(|it| it.guest != home) {
                    results.retain(|result| result.guest != home);
                    results.push(Pending { guest: home, source: self.temporary(home)?, addend: 0 });
                }
            }
            op.rename_writes(|reg| current_register(&results, reg));
            self.ops.push(op);
        }
        results.retain(|result| result.guest.is_guest());
        Some(Arm { predicate, results })
    }

    /// An operation that reads the branch's flags.
    fn on_condition(&self, opcode: Opcode) -> Op {
        Op { site: self.branch.site, flags_in: self.branch.flags_in, ..Op::new(opcode, Size::B64) }
    }

    /// `arms` are those for staying and for leaving. Integers can be selected only if one `condition` decides that.
    fn merge(&mut self, arms: [Arm; 2], condition: Option<Condition>) {
        let is_selected = |result: &&Pending| condition.is_some() && result.guest.bank() == Bank::Integer;
        if let Some(condition) = condition {
            let mut homes: Vec<Reg> =
                arms.iter().flat_map(|arm| &arm.results).filter(is_selected).map(|result| result.guest).collect();
            homes.sort();
            homes.dedup();
            for home in homes {
                let [fails, holds] = arms.each_ref().map(|arm| current_register(&arm.results, home));
                self.ops.push(self.on_condition(Opcode::Select(condition)).to(home).a(fails).b(holds));
            }
        }
        for Arm { predicate, results } in &arms {
            let copies = results.iter().filter(|result| !is_selected(result)).map(|&result| copy(result));
            self.ops.extend(copies.map(|op| Op { guard: Some(*predicate), site: self.branch.site, ..op }));
        }
    }
}

/// Where the value of `reg` is, while `results` are deferred.
fn current_register(results: &[Pending], reg: Reg) -> Reg {
    results.iter().find(|result| result.guest == reg).map_or(reg, |result| result.source)
}
