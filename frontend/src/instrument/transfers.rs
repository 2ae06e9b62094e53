//! Records where control goes from a block.

use std::ops::Range;

use super::{Block, Value};
use crate::ir::{
    Address, Append, Bank, Condition, Effect, Event, Exit, Op, Opcode, Operand, Reg, Region, Size, Target,
};

/// How control leaves a block. An indirect call or jump has no target here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Transfer {
    /// The last instruction is no branch, and the one at this address follows it.
    FallThrough(u64),
    Jump(Option<u64>),
    Call(Option<u64>),
    Return,
    Branch {
        taken: u64,
        not_taken: u64,
    },
    /// The last instruction does one element of a repeated string instruction, and may come back to itself for the next.
    Repeat,
}

/// Which way a [`Transfer::Branch`] goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Taken,
    NotTaken,
}

impl Block<'_> {
    /// None if the last instruction hands over to the runtime, as `syscall` and `cpuid` do.
    pub fn transfer(&self) -> Option<Transfer> {
        let Some((_, op)) = self.branch() else {
            return Some(Transfer::FallThrough(self.falls_to.unwrap_or(self.range().end)));
        };
        let exit = self.region[op.exit?];
        Some(match (exit.target, self.falls_to) {
            (Target::Guest(target), _) if exit.call.is_some() => Transfer::Call(Some(target)),
            (Target::Indirect, _) if exit.call.is_some() => Transfer::Call(None),
            (Target::Guest(target), None) => Transfer::Jump(Some(target)),
            (Target::Indirect, _) => Transfer::Jump(None),
            (Target::Return, _) => Transfer::Return,
            // `loop` can also branch to itself, but touches no memory.
            (Target::Guest(target), _)
                if target == self.last().address && self.last_ops().iter().any(Op::may_fault) =>
            {
                Transfer::Repeat
            }
            (Target::Guest(taken), Some(not_taken)) => Transfer::Branch { taken, not_taken },
            (Target::Event(_) | Target::Trace(_), _) => return None,
        })
    }

    /// Appends a record each time that the transfer is made: for a branch, when it is taken, and for a repeat, when it
    /// comes back. Its `address` is the stack pointer before the instruction. Its `value` is the target of a return or
    /// of an indirect call or jump, and is otherwise unspecified.
    pub fn record_transfer(&mut self, tag: u32) {
        let last = self.last();
        match (self.transfer(), self.branch()) {
            (Some(Transfer::Branch { .. }), _) => self.record_outcome(Outcome::Taken, tag),
            (Some(Transfer::Repeat), Some((position, op))) => {
                let append = Append { tag, unless_within: Some(0..1), ..Append::default() };
                self.add(last, position, [append.apply(last.append(tag)).a(op.a)]);
            }
            (Some(Transfer::Call(None) | Transfer::Jump(None) | Transfer::Return), _) => {
                self.record_target(last.append(tag))
            }
            (Some(_), _) => self.record(last, tag, Value::Unspecified),
            (None, _) => {}
        }
    }

    /// The same for a return or an indirect call or jump, but only when the target is outside `usual`, which has fewer
    /// than 2^31 addresses.
    pub fn record_target_outside(&mut self, usual: Range<u64>, tag: u32) {
        assert!(usual.start <= usual.end && usual.end - usual.start < 1 << 31, "{usual:x?} is too long to test inline");
        if matches!(self.transfer(), Some(Transfer::Call(None) | Transfer::Jump(None) | Transfer::Return)) {
            let append = Append { tag, unless_within: Some(usual), ..Append::default() };
            self.record_target(append.apply(self.last().append(tag)));
        }
    }

    /// Appends a record each time that the block ends in a branch which goes that way.
    pub fn record_outcome(&mut self, outcome: Outcome, tag: u32) {
        let (Some(Transfer::Branch { .. }), last) = (self.transfer(), self.last()) else { return };
        let (mut ops, flags, taken) = self.predict_branch();
        let condition = if outcome == Outcome::Taken { taken } else { taken.opposite() };
        ops.push(Op { opcode: Opcode::NoteIf(condition), flags_in: Some(flags), ..last.append(tag) });
        self.add(last, self.ops_of(last).start, ops);
    }

    /// If the block ends in a jump, call or return, the thread's records are drained as soon as that is complete.
    pub fn drain_after(&mut self) {
        self.stops_after |= matches!(self.transfer(), Some(Transfer::Jump(_) | Transfer::Call(_) | Transfer::Return));
    }

    pub(super) fn last_ops(&self) -> &[Op] {
        &self.region.ops[self.ops_of(self.last())]
    }

    /// The control operation that ends the last instruction, and its index.
    fn branch(&self) -> Option<(usize, Op)> {
        let position = self.ops_of(self.last()).last()?;
        Some((position, self.region.ops[position])).filter(|(_, op)| op.effect() == Effect::Control)
    }

    /// The record comes as soon as the target is known, before the instruction has changed anything: if the buffer is
    /// full, the instruction runs again.
    fn record_target(&mut self, append: Op) {
        let (Some((position, mut jump)), last) = (self.branch(), self.last()) else { return };
        if jump.b == Operand::Memory {
            let [target] = self.spare_registers(last, Bank::Integer);
            let load = Op { site: last.site, ..Op::new(Opcode::Move, Size::B64).to(target).b(jump.b).at(jump.address) };
            jump = jump.b(target).at(Address::default());
            self.region.ops.splice(position..=position, [load, jump]);
        }
        let ops = self.ops_of(last);
        let producer = self.last_ops().iter().rposition(|op| op.dst == jump.b);
        self.add(last, ops.start + producer.map_or(0, |index| index + 1), [append.a(jump.b)]);
    }

    /// Works out, before the branch has changed anything, flags and a condition that hold if it will be taken.
    fn predict_branch(&self) -> (Vec<Op>, Reg, Condition) {
        let [flags] = self.spare_registers(self.last(), Bank::Flags);
        let into_flags = |op: Op| Op { flags_out: Some(flags), ..op };
        let compare_count = |size, count: i64| into_flags(Op::new(Opcode::Compare, size).a(Reg::RCX).b(count));
        match *self.last_ops() {
            [Op { opcode: Opcode::Branch(condition), .. }] => (Vec::new(), Reg::FLAGS, condition),
            // `jrcxz`.
            [only] => (vec![compare_count(only.size, 0)], flags, Condition::Equal),
            // `loope` and `loopne`.
            [decrement, .., Op { opcode: Opcode::Branch(condition), .. }] => {
                let [holds, goes_on] = self.spare_registers(self.last(), Bank::Integer);
                let ops = vec![
                    Op::new(Opcode::Set(condition), Size::B64).to(holds),
                    compare_count(decrement.size, 1),
                    Op { flags_in: Some(flags), ..Op::new(Opcode::Set(Condition::NotEqual), Size::B64).to(goes_on) },
                    into_flags(Op::new(Opcode::Test, Size::B64).a(holds).b(goes_on)),
                ];
                (ops, flags, Condition::NotEqual)
            }
            // `loop`.
            ref ops => (vec![compare_count(ops[0].size, 1)], flags, Condition::NotEqual),
        }
    }
}

/// Makes the jump that ends `region` go by way of the runtime.
pub(super) fn leave_for_runtime(region: &mut Region) {
    let Some(jump @ Op { exit: Some(exit), site, .. }) = region.ops.pop() else { unreachable!("it ends in a jump") };
    let target =
        if let Target::Guest(target) = region[exit].target { Operand::Constant(target as i64) } else { jump.b };
    region.ops.push(Op { site, ..Op::new(Opcode::Move, Size::B64).to(Reg::ARGUMENT).b(target).at(jump.address) });
    region.ops.push(Op { site, exit: Some(exit), ..Op::new(Opcode::Jump, Size::B64) });
    region[exit] = Exit::to(Target::Event(Event::FlagsLoaded));
}
