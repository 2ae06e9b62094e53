//! Pushes, pops, frames, and the instructions that move flags.

use iced_x86::{Mnemonic, Register};

use super::operands::scalar_size;
use super::{LiftResult, Lifter, NOT_LIFTED};
use crate::features::Feature;
use crate::ir::{Address, Event, Exit, Op, Opcode, Operand, Reg, Size, Target, flag};

/// `enter` takes its level modulo this.
const NESTING_LEVELS: u8 = 32;

impl Lifter<'_> {
    pub(super) fn stack(&mut self) -> LiftResult {
        use Mnemonic::*;
        let size = scalar_size(self.instruction.stack_pointer_increment().unsigned_abs() as usize);
        match self.instruction.mnemonic() {
            Push if self.has_general_operands() => {
                let value = self.operand(0);
                let value = if value == Operand::Memory { self.fetch(size, value).into() } else { value };
                self.push_value(size, value);
            }
            Pop if self.has_general_operands() => self.pop_operand(size),
            Leave => {
                let size = if self.instruction.code() == iced_x86::Code::Leavew { Size::B16 } else { Size::B64 };
                let saved = self.memory(Reg::RBP, 0, size);
                let saved = self.fetch(size, saved);
                self.emit(Op::new(Opcode::Lea, Size::B64).to(Reg::RSP).at(Address::new(
                    Reg::RBP,
                    size.bytes().into(),
                    0,
                )));
                self.assign(size, Reg::RBP, saved);
            }
            Enter => self.enter(),
            Pushf | Pushfq => {
                let status = Some(self.compute(Op::new(Opcode::ReadFlags, Size::B64)));
                let sum = Address { index: status, ..Address::new(Reg::CONTROL_FLAGS, flag::ALWAYS_SET as i64, 0) };
                let rflags = self.compute(Op::new(Opcode::Lea, Size::B64).at(sum));
                self.push_value(size, rflags.into());
            }
            Popf | Popfq => {
                let top = self.memory(Reg::RSP, 0, size);
                let rflags = self.fetch(size, top);
                self.advance(Reg::RSP, size.bytes().into());
                self.load_rflags(size, rflags, Operand::Constant(self.instruction.next_ip() as i64));
            }
            Lahf => {
                self.require(Feature::LahfSahf)?;
                let status = self.compute(Op::new(Opcode::ReadFlags, Size::B64));
                self.advance(status, flag::ALWAYS_SET as i64);
                self.emit(Op::new(Opcode::SetHighByte, Size::B64).to(Reg::RAX).a(Reg::RAX).b(status));
            }
            Sahf => {
                self.require(Feature::LahfSahf)?;
                let status = self.compute(Op::new(Opcode::ReadFlags, Size::B64));
                let low = self.compute(Op::new(Opcode::HighByte, Size::B32).b(Reg::RAX));
                self.assign(Size::B8, status, low);
                self.emit(Op::new(Opcode::WriteFlags, Size::B64).b(status));
            }
            Clc => self.emit(Op::new(Opcode::ClearCarry, Size::B64)),
            Stc => self.emit(Op::new(Opcode::SetCarry, Size::B64)),
            Cmc => self.emit(Op::new(Opcode::ComplementCarry, Size::B64)),
            Cld => self.change_control_flags(Opcode::And, !flag::DIRECTION as i64),
            Std => self.change_control_flags(Opcode::Or, flag::DIRECTION as i64),
            _ => return NOT_LIFTED,
        }
        Ok(())
    }

    pub(super) fn push_value(&mut self, size: Size, value: Operand) {
        let below = -i64::from(size.bytes());
        let slot = self.memory(Reg::RSP, below, size);
        self.assign(size, slot, value);
        self.advance(Reg::RSP, below);
    }

    fn pop_operand(&mut self, size: Size) {
        let top = self.memory(Reg::RSP, 0, size);
        let step = i64::from(size.bytes());
        let register = self.instruction.op0_register();
        if register.is_gpr() && register.full_register() != Register::RSP {
            let dst = self.operand(0);
            self.assign(size, dst, top);
            return self.advance(Reg::RSP, step);
        }
        let value = self.fetch(size, top);
        let first = self.region.ops.len();
        let dst = self.operand(0);
        if dst != Operand::Memory {
            self.advance(Reg::RSP, step);
            return self.assign(size, dst, value);
        }
        self.assign(size, dst, value);
        // The destination's address sees RSP as it is after the pop.
        for Op { address, .. } in &mut self.region.ops[first..] {
            if address.base == Some(Reg::RSP) || address.index == Some(Reg::RSP) {
                address.displacement += step;
            }
        }
        self.advance(Reg::RSP, step);
    }

    fn enter(&mut self) {
        let size = if self.instruction.code() == iced_x86::Code::Enterw_imm16_imm8 { Size::B16 } else { Size::B64 };
        let word = i64::from(size.bytes());
        let level = i64::from(self.instruction.immediate8_2nd() % NESTING_LEVELS);
        let frame = self.compute(Op::new(Opcode::Lea, Size::B64).at(Address::new(Reg::RSP, -word, 0)));
        for depth in 0..=level {
            let value = match depth {
                0 => Reg::RBP,
                _ if depth == level => frame,
                _ => {
                    let outer = self.memory(Reg::RBP, -word * depth, size);
                    self.fetch(size, outer)
                }
            };
            let slot = self.memory(frame, -word * depth, size);
            self.assign(size, slot, value);
        }
        let bottom = Address::new(frame, -word * level - i64::from(self.instruction.immediate16()), 0);
        // It faults if the new top of the stack cannot be written.
        self.address = Address { bytes: 1, ..bottom };
        self.emit(Op::new(Opcode::Or, Size::B8).to(Operand::Memory).a(Operand::Memory).b(0).flagless());
        self.emit(Op::new(Opcode::Lea, Size::B64).to(Reg::RSP).at(bottom));
        self.assign(size, Reg::RBP, frame);
    }

    /// The last step of an instruction that loads the low `size` bits of RFLAGS, and goes on at `next`.
    pub(super) fn load_rflags(&mut self, size: Size, rflags: Reg, next: Operand) {
        self.assign(Size::B64, Reg::ARGUMENT, next);
        let control = self.calculate(Opcode::And, rflags, flag::CONTROL as i64);
        let watched = self.calculate(Opcode::And, rflags, (flag::TRAP | flag::ALIGNMENT_CHECK) as i64);
        self.assign(size, Reg::CONTROL_FLAGS, control);
        self.emit(Op::new(Opcode::WriteFlags, Size::B64).b(rflags));
        self.leave(
            Op::new(Opcode::BranchIfDifferent, Size::B64).a(watched).b(0),
            Exit::to(Target::Event(Event::FlagsLoaded)),
        );
    }

    fn change_control_flags(&mut self, opcode: Opcode, mask: i64) {
        self.emit(Op::new(opcode, Size::B64).to(Reg::CONTROL_FLAGS).a(Reg::CONTROL_FLAGS).b(mask).flagless());
    }
}
