//! Writes the kernel and the preheader of a modulo schedule.
//!
//! Rounds are counted from the first in which every stage runs, so those of a prologue are negative. An operation finds a
//! value by the round in which that was made.

use plait_frontend::ir::{Op, Opcode, Pending, Reg, Size, TraceId};

use super::Loop;
use super::allocation::{Allocation, KernelForm};
use super::body::{Body, Definition};
use super::modulo::ModuloSchedule;
use crate::rewrite::{Fraction, RegionEditor, copy};

pub(super) struct KernelWriter<'a> {
    pub body: &'a Body,
    pub schedule: &'a ModuloSchedule,
    pub allocation: &'a Allocation,
}

fn offset(reg: Reg, by: i64) -> Reg {
    Reg::from_index(reg.index().wrapping_add_signed(by as isize))
}

impl KernelWriter<'_> {
    /// Returns the kernel's trace, and the cycle of each of its operations.
    pub fn write(&self, editor: &mut RegionEditor, source: &Loop) -> Option<(TraceId, Vec<u32>)> {
        let ModuloSchedule { interval, .. } = *self.schedule;
        let site = editor.body(source.trace).last()?.site;
        let mut preheader: Vec<Op> = self.seeds().map(|op| Op { site, ..op }).collect();
        let mut runs = editor.region[source.trace].weight;
        if let KernelForm::Staged(_) = self.allocation.form {
            let predicates = (0..self.schedule.stages()).filter_map(|stage| self.stage_predicate(stage));
            preheader.extend(predicates.map(|it| Op { site, ..Op::new(Opcode::Move, Size::B64).to(it).b(0) }));
            runs = runs.saturating_add(source.entries.saturating_mul(self.schedule.stages() - 1));
        } else {
            preheader.extend(self.prologue(editor));
        }

        let (copies, branch) = match self.allocation.form {
            // The count never runs out: the loop leaves by the guest's own branches.
            KernelForm::Staged(rotation) | KernelForm::Predicated(rotation) => {
                (1, Op::new(Opcode::CountedKernel, Size::B64).a(1).b(0).c(rotation))
            }
            KernelForm::Unrolled(copies) => (copies, Op::new(Opcode::Jump, Size::B64)),
        };
        let kernel = editor.add_trace(Vec::new(), runs.div_ceil(copies));
        let (mut cycles, mut ops) = (Vec::new(), Vec::new());
        for round in 0..copies {
            for (cycle, op) in self.schedule.in_slot_order() {
                let share = (round + 1 < copies).then(|| Fraction::one_in(copies - round));
                cycles.push(round * interval + cycle);
                ops.push(self.instance(op, round.into(), share, editor));
            }
        }
        ops.push(editor.redirect(Op { site, ..branch }, kernel, runs.div_ceil(copies).saturating_sub(source.entries)));
        cycles.push(copies * interval - 1);
        *editor.body_mut(kernel) = ops;

        preheader.push(editor.jump(kernel, source.entries, site));
        *editor.body_mut(source.trace) = preheader;
        editor.region[source.trace].weight = source.entries;
        Some((kernel, cycles))
    }

    /// The round in which an operation first runs.
    fn first_round(&self, op: usize) -> i64 {
        i64::from(self.schedule.stage(op)) + 1 - i64::from(self.schedule.stages())
    }

    /// Where a value is that was made in `round`.
    fn register(&self, value: Definition, round: i64) -> Reg {
        let run = &self.allocation.runs[&value];
        run[(-round).rem_euclid(run.len() as i64) as usize]
    }

    /// Where an operation of the body finds, in `round`, what it called `name`.
    fn find(&self, user: usize, name: Reg, round: i64) -> Reg {
        let used = self.body.uses[user].iter().find(|used| used.name == name);
        used.map_or(name, |used| self.register(used.value, round - i64::from(self.schedule.age(user, used))))
    }

    fn stage_predicate(&self, stage: u32) -> Option<Reg> {
        let KernelForm::Staged(rotation) = self.allocation.form else { return None };
        Some(offset(rotation.stage_predicate()?, stage.checked_sub(1)?.into()))
    }

    /// Stands guest registers in for the results of the iteration before the first.
    fn seeds(&self) -> impl Iterator<Item = Op> {
        self.body.results.iter().map(|&(home, value)| {
            let seed = match self.allocation.form {
                KernelForm::Staged(_) => offset(self.register(value, 0), 1 - i64::from(self.schedule.stage(value.op))),
                _ => self.register(value, self.first_round(value.op) - 1),
            };
            copy(Pending { guest: seed, source: home, addend: 0 })
        })
    }

    /// The rounds in which only the early stages run.
    fn prologue(&self, editor: &mut RegionEditor) -> Vec<Op> {
        let mut ops = Vec::new();
        for round in 1 - i64::from(self.schedule.stages())..0 {
            for (_, op) in self.schedule.in_slot_order().filter(|&(_, op)| self.first_round(op) <= round) {
                ops.push(self.instance(op, round, Some(Fraction::default()), editor));
            }
        }
        ops
    }

    /// An operation of the body as it appears in `round`. Each but the last takes a `share` of its exit, with a copy of the
    /// compensation code there.
    fn instance(&self, index: usize, round: i64, share: Option<Fraction>, editor: &mut RegionEditor) -> Op {
        let find = |name| self.find(index, name, round);
        let mut op = self.body.ops[index];
        if op.may_fault() {
            let moved = |write: &Pending| Pending { source: find(write.source), ..*write };
            let pending: Vec<_> = editor.region.pending_at(op.site).iter().map(moved).collect();
            op.site = editor.site_with_pending(op.site, pending);
        }
        if let Some(share) = share {
            op = editor.clone_exit_and_target(op, share);
        }
        if let Some(compensation) = editor.successor(&op) {
            for copy in editor.body_mut(compensation).iter_mut() {
                copy.rename_reads(find);
            }
        }
        op.rename_reads(find);
        let is_guarded = op.guard.is_some();
        op.rename_writes(
            |name| if is_guarded { find(name) } else { self.register(Definition { op: index, name }, round) },
        );
        Op { guard: op.guard.or(self.stage_predicate(self.schedule.stage(index))), ..op }
    }
}
