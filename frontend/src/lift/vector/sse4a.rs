//! SSE4a's bit fields, which lie in the low 64 bits of a vector. Older operations express them, so they run on any host.

use iced_x86::{Mnemonic, OpKind};

use crate::ir::{Op, Opcode, Operand, Reg, Size, VectorOp};
use crate::lift::{LiftResult, Lifter, NOT_LIFTED};

impl Lifter<'_> {
    /// `extrq` and `insertq`. The manual leaves the next 64 bits undefined, and AMD's recent processors clear them.
    pub(super) fn bit_field(&mut self) -> LiftResult {
        let instruction = self.instruction;
        let inserts = match instruction.mnemonic() {
            Mnemonic::Extrq => false,
            Mnemonic::Insertq => true,
            _ => return NOT_LIFTED,
        };
        self.require_extensions()?;
        let [dst, source, ..] = self.vector_operands();
        let [length, position] = if instruction.op_kind(instruction.op_count() - 1) == OpKind::Register {
            let control = self.word(source, inserts.into());
            [control, self.combine(Opcode::ShiftRight, control, 8)].map(Operand::Reg)
        } else {
            [instruction.immediate8(), instruction.immediate8_2nd()].map(|byte| Operand::Constant(i64::from(byte & 63)))
        };
        // Shifts use six bits of their counts, so a length of 0 stands for 64, as it should.
        let surplus = self.combine(Opcode::Sub, 0, length);
        let ones = self.combine(Opcode::ShiftRight, -1, surplus);
        let old = self.word(dst, 0);
        let result = if inserts {
            let field = self.word(source, 0);
            let field = self.combine(Opcode::ShiftLeft, field, position);
            let place = self.combine(Opcode::ShiftLeft, ones, position);
            let differences = self.combine(Opcode::Xor, field, old);
            let changes = self.combine(Opcode::And, differences, place);
            self.combine(Opcode::Xor, changes, old)
        } else {
            let shifted = self.combine(Opcode::ShiftRight, old, position);
            self.combine(Opcode::And, shifted, ones)
        };
        self.emit(Op::new(Opcode::Vector(VectorOp::From64), Size::Low128).to(dst).a(dst).b(result));
        Ok(())
    }

    fn word(&mut self, vector: Operand, lane: i64) -> Reg {
        self.compute(Op::new(Opcode::Vector(VectorOp::Pextrq), Size::Low128).b(vector).c(lane))
    }

    fn combine(&mut self, opcode: Opcode, a: impl Into<Operand>, b: impl Into<Operand>) -> Reg {
        self.compute(Op::new(opcode, Size::B64).a(a).b(b).flagless())
    }
}
