//! Jumps, calls, returns and traps.

use iced_x86::{Code, Mnemonic, OpKind};

use super::{LiftResult, Lifter, NOT_LIFTED};
use crate::ir::{Address, Call, Event, Exit, Op, Opcode, Operand, Reg, Size, Target};

const BREAKPOINT_VECTOR: u8 = 3;

impl Lifter<'_> {
    pub(super) fn control(&mut self) -> LiftResult {
        use Mnemonic::*;
        let instruction = self.instruction;
        let target = Exit::to(Target::Guest(instruction.near_branch_target()));
        let jump = Op::new(Opcode::Jump, Size::B64);
        match instruction.mnemonic() {
            _ if instruction.is_jcc_short_or_near() => {
                self.leave(Op::new(Opcode::Branch(self.condition()), Size::B64), target)
            }
            Jmp if instruction.op0_kind() == OpKind::NearBranch64 => self.leave(jump, target),
            Jmp if instruction.is_jmp_near_indirect() => {
                let address = self.operand(0);
                self.leave(jump.b(address), Exit::to(Target::Indirect));
            }
            Mnemonic::Call if instruction.is_call_near() => self.call(jump, target),
            Mnemonic::Call if instruction.is_call_near_indirect() => {
                let address = match self.operand(0) {
                    address @ (Operand::Memory | Operand::Reg(Reg::RSP)) => self.fetch(Size::B64, address).into(),
                    address => address,
                };
                self.call(jump.b(address), Exit::to(Target::Indirect));
            }
            Ret => {
                let top = self.memory(Reg::RSP, 0, Size::B64);
                let address = self.fetch(Size::B64, top);
                self.advance(Reg::RSP, instruction.stack_pointer_increment().into());
                self.leave(jump.b(address), Exit::to(Target::Return));
            }
            Jrcxz => self.leave(Op::new(Opcode::BranchIfEqual, Size::B64).a(Reg::RCX).b(0), target),
            Jecxz => self.leave(Op::new(Opcode::BranchIfEqual, Size::B32).a(Reg::RCX).b(0), target),
            Loop | Loope | Loopne => self.counted_loop(target),
            Syscall => self.raise(Event::Syscall),
            Int | Int3 => {
                let vector = if instruction.mnemonic() == Int { instruction.immediate8() } else { BREAKPOINT_VECTOR };
                self.assign(Size::B64, Reg::ARGUMENT, i64::from(vector));
                self.raise(Event::Interrupt);
            }
            Int1 => self.raise(Event::DebugTrap),
            INVALID | Ud0 | Ud1 | Ud2 => return Err(Event::InvalidOpcode),
            _ => return NOT_LIFTED,
        }
        Ok(())
    }

    fn call(&mut self, jump: Op, exit: Exit) {
        let return_address = self.instruction.next_ip();
        self.push_value(Size::B64, Operand::Constant(return_address as i64));
        // A call to the next instruction only fetches its address, and never returns.
        let returns = exit.target != Target::Guest(return_address);
        self.leave(jump, Exit { call: returns.then_some(Call { return_address, continuation: None }), ..exit });
    }

    fn counted_loop(&mut self, target: Exit) {
        let narrow = matches!(
            self.instruction.code(),
            Code::Loop_rel8_64_ECX | Code::Loope_rel8_64_ECX | Code::Loopne_rel8_64_ECX
        );
        let size = if narrow { Size::B32 } else { Size::B64 };
        self.emit(Op::new(Opcode::Lea, size).to(Reg::RCX).at(Address::new(Reg::RCX, -1, 0)));
        if self.instruction.mnemonic() == Mnemonic::Loop {
            return self.leave(Op::new(Opcode::BranchIfDifferent, size).a(Reg::RCX).b(0), target);
        }
        let next = Exit::to(Target::Guest(self.instruction.next_ip()));
        self.leave(Op::new(Opcode::BranchIfEqual, size).a(Reg::RCX).b(0), next);
        self.leave(Op::new(Opcode::Branch(self.condition()), Size::B64), target);
    }
}
