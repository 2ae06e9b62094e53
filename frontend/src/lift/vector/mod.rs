//! MMX, SSE, AVX, AVX-512 and their extensions. The row's shape says where each operand goes, so that an instruction is one
//! operation.

mod avx512;
mod mnemonics;
mod sse4a;

use iced_x86::{EncodingKind, Mnemonic, OpKind};

use super::operands::full_register;
use super::{LiftResult, Lifter};
use crate::ir::{Address, Bank, Op, Opcode, Operand, Reg, Shape, Size, VectorOp, X87Op};

/// A field of the immediate.
const INSERTPS_SOURCE_LANE: u8 = 0xc0;

impl Lifter<'_> {
    pub(super) fn vector(&mut self) -> LiftResult {
        let instruction = self.instruction;
        let Some(operation) = mnemonics::operation(instruction) else { return self.bit_field() };
        self.require_extensions()?;
        if operation.is_mask_operation() {
            self.mask_operation(operation);
            return Ok(());
        }
        if instruction.op1_register().is_mm() || instruction.op0_register().is_mm() {
            self.mmx(operation);
            return Ok(());
        }

        let size = self.vector_size();
        let is_legacy = size == Size::Low128;
        let form = operation.form();
        let mut op = Op::new(Opcode::Vector(operation), size);
        let [first, second, third, fourth] = self.vector_operands();
        // A legacy instruction's destination is also its first source.
        let [left, right] = if is_legacy { [first, second] } else { [second, third] };
        let upper_half = if is_legacy && first.reg().is_some_and(Reg::is_vector) { first } else { Operand::None };
        op = match form.shape {
            Shape::Move | Shape::Unary | Shape::Extract | Shape::ToInteger | Shape::Classify | Shape::Mask => {
                op.to(first).a(upper_half).b(second)
            }
            Shape::Binary | Shape::Shift | Shape::ToMask => op.to(first).a(left).b(right),
            Shape::Selected if is_legacy => op.to(first).a(left).b(right).c(Bank::Vector.reg(0)),
            Shape::Selected => op.to(first).a(left).b(right).c(fourth),
            Shape::Fused => op.to(first).a(first).b(second).c(third),
            Shape::Compare if operation == VectorOp::Pcmpistri => op.to(Reg::RCX).a(first).b(second),
            Shape::Compare => op.a(first).b(second),
            Shape::MaskedStore if operation == VectorOp::Maskmovdqu => op.to(first).a(third).b(second),
            Shape::MaskedStore => op.to(first).a(second).b(third),
            Shape::Gather => {
                self.wrap_vector_index(size);
                Op { dst2: third.reg(), ..op.to(first).a(first).b(second).c(third) }
            }
            Shape::Scatter => {
                self.wrap_vector_index(size);
                op.to(first).b(second)
            }
            Shape::Control if operation == VectorOp::Stmxcsr => op.to(first),
            Shape::Control => op.b(first),
        };
        if form.has_fourth_source() {
            op.immediate = instruction.immediate8();
        } else if form.has_immediate {
            // From memory, `insertps` ignores the choice of source lane.
            let used = if operation == VectorOp::Insertps && op.loads() { !INSERTPS_SOURCE_LANE } else { u8::MAX };
            let immediate = mnemonics::implied_predicate(instruction).unwrap_or(instruction.immediate8() & used);
            op = op.c(i64::from(immediate));
        }
        self.emit(if instruction.encoding() == EncodingKind::EVEX { self.with_evex(op, operation) } else { op });
        Ok(())
    }

    fn mmx(&mut self, operation: VectorOp) {
        let [first, second, third, _] = self.vector_operands();
        let op = Op::new(Opcode::X87(X87Op::Mmx(operation)), Size::B64);
        self.emit(match first {
            _ if operation == VectorOp::Maskmovdqu => op.to(first).a(third).b(second),
            Operand::Constant(_) => op.a(first).b(second).c(third),
            _ => op.to(first).b(second).c(third),
        });
    }

    /// The instruction's operands, with MMX and x87 registers as their numbers.
    pub(super) fn vector_operands(&mut self) -> [Operand; 4] {
        let instruction = self.instruction;
        let mut operands = [Operand::None; 4];
        for (operand, slot) in (0..instruction.op_count()).zip(&mut operands) {
            let register = instruction.op_register(operand);
            *slot = match instruction.op_kind(operand) {
                OpKind::Register if register.is_mm() || register.is_st() => Operand::Constant(register.number() as i64),
                OpKind::Register => full_register(register).into(),
                kind @ (OpKind::MemorySegRDI | OpKind::MemorySegEDI) => {
                    let is_narrow = kind == OpKind::MemorySegEDI;
                    let base = if is_narrow { self.fetch(Size::B32, Reg::RDI.into()) } else { Reg::RDI };
                    self.address = self.in_segment(Address::new(base, 0, instruction.memory_size().size() as u8));
                    Operand::Memory
                }
                _ => self.operand(operand),
            };
        }
        operands
    }

    fn vector_size(&self) -> Size {
        let instruction = self.instruction;
        if instruction.encoding() == EncodingKind::Legacy {
            return Size::Low128;
        }
        let registers = [instruction.op0_register(), instruction.op1_register(), instruction.memory_index()];
        let is_loaded = instruction.op1_kind() == OpKind::Memory;
        let memory = if is_loaded { avx512::vector_in_memory(instruction) } else { 0 };
        match registers.iter().map(|register| register.size()).fold(memory, usize::max) {
            64 => Size::V512,
            32 => Size::V256,
            _ if instruction.mnemonic() == Mnemonic::Vzeroall => Size::V256,
            _ => Size::V128,
        }
    }

    /// Makes the addresses of a gather or scatter with 32-bit addressing wrap at 4 GiB, by computing them in a new index.
    fn wrap_vector_index(&mut self, size: Size) {
        if !self.has_narrow_address() {
            return;
        }
        let offset = self.offset();
        let Some(index) = offset.index else { return };
        let has_wide_index = self.instruction.is_vsib64();
        // The gather sign-extends a 32-bit index, so bias it to make it unsigned.
        let bias = if has_wide_index { 0 } else { 1 << 31 };
        let displacement = i64::from((offset.displacement + bias) as i32);
        let start = Address { base: offset.base, displacement, ..Address::default() };
        let start = self.compute(Op::new(Opcode::Lea, Size::B32).at(start));

        let (starts, sums) = (self.temporary(Bank::Vector), self.temporary(Bank::Vector));
        let vector = |operation, size| Op::new(Opcode::Vector(operation), size);
        self.emit(vector(VectorOp::From32, Size::V128).to(starts).b(start));
        self.emit(vector(VectorOp::Vpbroadcastd, size).to(starts).b(starts));
        self.emit(vector(VectorOp::ShiftLeft32, size).to(sums).a(index).b(i64::from(offset.shift)));
        self.emit(vector(VectorOp::Paddd, size).to(sums).a(sums).b(starts));
        if has_wide_index {
            self.emit(vector(VectorOp::ShiftLeft64, size).to(sums).a(sums).b(32));
            self.emit(vector(VectorOp::ShiftRight64, size).to(sums).a(sums).b(32));
        }
        let base = self.compute(Op::new(Opcode::Move, Size::B64).b(bias));
        self.address = self.in_segment(Address { index: Some(sums), ..Address::new(base, 0, offset.bytes) });
    }
}
