//! Moves, conversions between sizes, and exchanges.

use iced_x86::{ConditionCode, Mnemonic, OpKind};

use super::{LiftResult, Lifter, NOT_LIFTED, merging};
use crate::features::Feature;
use crate::ir::{Access, Address, Condition, Op, Opcode, Operand, Reg, Size};

impl Lifter<'_> {
    pub(super) fn moves(&mut self) -> LiftResult {
        use Mnemonic::*;
        match self.instruction.mnemonic() {
            Mov | Movnti if self.has_general_operands() => {
                let (dst, source) = (self.operand(0), self.operand(1));
                self.assign(self.size(0), dst, source);
                self.write_back(0, dst);
            }
            Movzx => self.unary_source(Opcode::ZeroExtend(self.size(1))),
            Movsx | Movsxd => self.unary_source(Opcode::SignExtend(self.size(1))),
            Lea => {
                let dst = self.operand(0);
                let address = self.offset();
                self.emit(merging(Op::new(Opcode::Lea, self.size(0)).to(dst).at(address)));
            }
            Cmovo | Cmovno | Cmovb | Cmovae | Cmove | Cmovne | Cmovbe | Cmova | Cmovs | Cmovns | Cmovp | Cmovnp
            | Cmovl | Cmovge | Cmovle | Cmovg => self.binary(Opcode::Select(self.condition())),
            Seto | Setno | Setb | Setae | Sete | Setne | Setbe | Seta | Sets | Setns | Setp | Setnp | Setl | Setge
            | Setle | Setg => {
                let dst = self.operand(0);
                self.emit(merging(Op::new(Opcode::Set(self.condition()), Size::B8).to(dst)));
                self.write_back(0, dst);
            }
            Cbw => self.widen_accumulator(Opcode::SignExtend(Size::B8), Size::B16, Reg::RAX),
            Cwde => self.widen_accumulator(Opcode::SignExtend(Size::B16), Size::B32, Reg::RAX),
            Cdqe => self.widen_accumulator(Opcode::SignExtend(Size::B32), Size::B64, Reg::RAX),
            Cwd => self.widen_accumulator(Opcode::SignFill, Size::B16, Reg::RDX),
            Cdq => self.widen_accumulator(Opcode::SignFill, Size::B32, Reg::RDX),
            Cqo => self.widen_accumulator(Opcode::SignFill, Size::B64, Reg::RDX),
            Bswap if self.size(0) == Size::B16 => {
                // The manuals leave this undefined; processors give zero.
                let dst = self.operand(0);
                self.assign(Size::B16, dst, 0);
            }
            Bswap => self.in_place(Opcode::ByteSwap),
            Movbe => {
                self.require(Feature::Movbe)?;
                self.move_swapped();
            }
            Xlatb => self.translate_byte(),
            Xchg => self.exchange(Opcode::Exchange),
            Xadd => self.exchange(Opcode::ExchangeAdd),
            Cmpxchg => self.compare_exchange(),
            Cmpxchg8b => self.compare_exchange_pair(Size::B32),
            Cmpxchg16b => {
                self.require(Feature::CompareExchange16)?;
                self.compare_exchange_pair(Size::B64);
            }
            _ => return NOT_LIFTED,
        }
        Ok(())
    }

    /// Whether no operand is a segment, control or debug register.
    pub(super) fn has_general_operands(&self) -> bool {
        let instruction = self.instruction;
        (0..instruction.op_count())
            .all(|at| instruction.op_kind(at) != OpKind::Register || instruction.op_register(at).is_gpr())
    }

    pub(super) fn condition(&self) -> Condition {
        Condition::ALL[self.instruction.condition_code() as usize - ConditionCode::o as usize]
    }

    fn widen_accumulator(&mut self, opcode: Opcode, size: Size, dst: Reg) {
        self.emit(merging(Op::new(opcode, size).to(dst).b(Reg::RAX)));
    }

    fn move_swapped(&mut self) {
        let size = self.size(0);
        let dst = self.operand(0);
        let source = self.operand(1);
        if size != Size::B16 && source == Operand::Memory {
            self.assign(size, dst, source);
            return self.emit(Op::new(Opcode::ByteSwap, size).to(dst).a(dst));
        }
        let value = if source == Operand::Memory { self.fetch(size, source).into() } else { source };
        let mut swapped = self.compute(Op::new(Opcode::ByteSwap, size.max(Size::B32)).a(value));
        if size == Size::B16 {
            swapped = self.calculate(Opcode::ShiftRight, swapped, 16);
        }
        self.assign(size, dst, swapped);
    }

    fn translate_byte(&mut self) {
        let index = self.fetch(Size::B8, Reg::RAX.into());
        let size = if self.instruction.memory_base().is_gpr32() { Size::B32 } else { Size::B64 };
        let offset =
            self.compute(Op::new(Opcode::Lea, size).at(Address { index: Some(index), ..Address::new(Reg::RBX, 0, 0) }));
        self.address = self.in_segment(Address::new(offset, 0, 1));
        self.assign(Size::B8, Reg::RAX, Operand::Memory);
    }

    fn exchange(&mut self, opcode: Opcode) {
        let size = self.size(0);
        let first = self.operand(0);
        let second = self.operand(1);
        if let (Operand::Memory, Operand::Reg(reg)) = (first, second) {
            let access = if opcode == Opcode::Exchange { Access::Locked } else { self.access() };
            self.emit(Op { access, ..Op::new(opcode, size).to(first).and_to(reg).a(first).b(second) });
            return self.write_back(1, second);
        }
        let new_first = match opcode {
            Opcode::Exchange => self.fetch(Size::B64, second),
            _ => self.compute(Op::new(Opcode::Add, size).a(first).b(second)),
        };
        self.assign(size, second, first);
        self.write_back(1, second);
        self.assign(size, first, new_first);
        self.write_back(0, first);
    }

    fn compare_exchange(&mut self) {
        let size = self.size(0);
        let dst = self.operand(0);
        let new = self.operand(1);
        if dst == Reg::RAX.into() {
            self.emit(Op::new(Opcode::Compare, size).a(dst).b(dst));
            return self.assign(size, dst, new);
        }
        let op = Op::new(Opcode::CompareExchange, size).to(dst).and_to(Reg::RAX).a(dst).b(new).c(Reg::RAX);
        self.emit(Op { access: self.access(), ..op });
        self.write_back(0, dst);
    }

    fn compare_exchange_pair(&mut self, size: Size) {
        let memory = self.operand(0);
        self.emit(Op { access: self.access(), ..Op::new(Opcode::CompareExchangePair, size).to(memory).a(memory) });
    }
}
