//! Loop branches. A rotation becomes a copy of each value that is still wanted.

use plait_frontend::ir::{Address, Bank, Op, Opcode, Operand, Reg, Rotation, Size};

use super::{Lowering, Unlowerable};
use crate::host::liveness::always_rotates;
use crate::host::reg_set::RegSet;

fn if_zero(count: Reg) -> Op {
    Op::new(Opcode::BranchIfEqual, Size::B64).a(count).b(0)
}

impl Lowering<'_> {
    pub(super) fn assign(&mut self, dst: Option<Reg>, value: Operand) -> Result<(), Unlowerable> {
        dst.map_or(Ok(()), |dst| self.plain(Op::new(Opcode::Move, Size::B64).to(dst).b(value)))
    }

    fn assign_one_less(&mut self, dst: Option<Reg>, count: Reg) -> Result<(), Unlowerable> {
        dst.map_or(Ok(()), |dst| self.plain(Op::new(Opcode::Lea, Size::B64).to(dst).at(Address::new(count, -1, 0))))
    }

    /// Copies the counts, which the branch may overwrite, and makes sure that nothing after this can be unlowerable.
    fn read_counts(&mut self, op: &Op) -> Result<[Reg; 2], Unlowerable> {
        self.before_writes(op)?;
        let [.., count, stages] = self.scratch;
        self.copy(count, op.a);
        self.copy(stages, if op.b == Operand::None { Operand::Constant(0) } else { op.b });
        Ok([count, stages])
    }

    fn take_exit_of(&mut self, op: &Op) {
        self.leave(Op::new(Opcode::Jump, Size::B64), self.source[op.exit.expect("a loop branch has an exit")]);
    }

    /// Adds a side trace that runs if `count` is 0, and then goes on after the branch unless it has left.
    fn when_zero(&mut self, count: Reg, lower: impl FnOnce(&mut Self) -> Result<(), Unlowerable>) {
        let next = self.place.next();
        self.branch(if_zero(count), 0, |this| match lower(this) {
            Ok(()) if this.has_left() => {}
            Ok(()) => this.go_to(next, 0),
            Err(Unlowerable) => unreachable!("what the branch overwrites has been copied"),
        });
    }

    pub(super) fn counted_loop(&mut self, op: Op) -> Result<(), Unlowerable> {
        let [count, _] = self.read_counts(&op)?;
        self.when_zero(count, |this| this.assign(op.dst.reg(), 0.into()));
        self.assign_one_less(op.dst.reg(), count)?;
        self.take_exit_of(&op);
        Ok(())
    }

    /// The branch that ends the kernel of a pipelined loop.
    pub(super) fn end_kernel(&mut self, op: Op) -> Result<(), Unlowerable> {
        let [count, stages] = self.read_counts(&op)?;
        if !always_rotates(&op) {
            self.when_zero(count, |this| this.drain(&op, stages));
        }
        self.assign_one_less(op.dst.reg(), count)?;
        self.assign(op.dst2, stages.into())?;
        self.rotate(&op, op.opcode == Opcode::CountedKernel);
        self.take_exit_of(&op);
        Ok(())
    }

    fn drain(&mut self, op: &Op, stages: Reg) -> Result<(), Unlowerable> {
        self.assign(op.dst.reg(), 0.into())?;
        self.when_zero(stages, |this| this.assign(op.dst2, 0.into()));
        self.assign_one_less(op.dst2, stages)?;
        self.rotate(op, false);
        self.assign_one_less(Some(stages), stages)?;
        self.when_zero(stages, |_| Ok(()));
        self.take_exit_of(op);
        Ok(())
    }

    fn rotate(&mut self, op: &Op, stage: bool) {
        let rotation = Rotation::of(op).unwrap_or_default();
        let target = self.source[op.exit.expect("a loop branch has an exit")].target;
        let mut wanted = *self.values.at(target);
        wanted.union_with(&self.values.after[self.place.op]);

        let next = |reg: Reg| {
            let run = rotation.runs().find(|run| run.contains(&reg.index()));
            run.map_or(reg, |run| Reg::from_index(if reg.index() + 1 == run.end { run.start } else { reg.index() + 1 }))
        };
        let known = &mut self.known;
        known.recipes.iter_mut().for_each(|(flags, _)| *flags = next(*flags));
        known.recipes.sort_by_key(|&(flags, _)| flags);
        known.predicates.iter_mut().for_each(|(predicate, _)| *predicate = next(*predicate));
        known.predicates.sort();
        known.entries.iter_mut().for_each(|entry| entry.reg = next(entry.reg));
        known.in_host.take_if(|&mut (_, holder)| next(holder) != holder);
        known.operands().for_each(|operand| *operand = next(*operand));
        wanted.extend(known.operands().map(|operand| *operand));
        wanted.remove_all(known.recipes.iter().map(|&(flags, _)| flags).chain(rotation.stage_predicate()));

        for run in rotation.runs() {
            self.shift(run.map(Reg::from_index), &wanted);
        }
        if let Some(predicate) = rotation.stage_predicate() {
            self.copy(predicate, i64::from(stage));
            self.known.set_predicate(predicate, Some(stage));
        }
    }

    /// Gives each register of the run that is `wanted` the value of the one before it, and the first that of the last.
    fn shift(&mut self, run: impl DoubleEndedIterator<Item = Reg> + Clone, wanted: &RegSet) {
        let (Some(first), Some(last)) = (run.clone().next(), run.clone().next_back()) else { return };
        let kept = if first.is_vector() { self.scratch_vector } else { self.scratch[0] };
        let sources = run.clone().rev().skip(1).chain([kept]);
        if wanted.contains(first) {
            self.copy(kept, last);
        }
        for (to, from) in run.rev().zip(sources).filter(|&(to, _)| wanted.contains(to)) {
            self.copy(to, self.known.predicate(to).map_or(from.into(), |value| Operand::Constant(value.into())));
            if to.bank() == Bank::Flags {
                self.known.in_host = None;
            }
        }
    }
}
