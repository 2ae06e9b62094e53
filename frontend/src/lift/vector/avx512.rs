//! What AVX-512 adds to a vector instruction, and the instructions that work on its masks.

use iced_x86::{Instruction, Mnemonic, Register, RoundingControl};

use crate::ir::{Bank, Mask, Op, Opcode, Rounding, RoundingUse, Shape, Size, VectorOp};
use crate::lift::Lifter;
use crate::lift::operands::{full_register, scalar_size};

impl Lifter<'_> {
    /// `op`, with the mask, broadcast and rounding of the instruction's EVEX prefix.
    pub(super) fn with_evex(&self, mut op: Op, operation: VectorOp) -> Op {
        let instruction = self.instruction;
        let Some(form) = operation.evex_form() else { return op };
        let shape = operation.form().shape;
        if instruction.op_mask() != Register::None {
            let lane = if form.mask_lanes.is_power_of_two() { form.mask_lanes } else { element_bytes(instruction) };
            let zeroing = instruction.zeroing_masking() || matches!(shape, Shape::ToMask | Shape::Classify);
            op.mask = Some(Mask::new(full_register(instruction.op_mask()), lane, zeroing));
        }
        op.broadcast = instruction.is_broadcast();
        op.rounding = rounding(instruction).filter(|_| form.rounding != RoundingUse::Never);
        if matches!(shape, Shape::Gather | Shape::Scatter) {
            op.dst2 = op.mask.map(Mask::reg);
        }
        if matches!(operation, VectorOp::Vp2intersectd | VectorOp::Vp2intersectq) {
            let even = instruction.op0_register().number() & !1;
            op = op.to(Bank::Mask.reg(even)).and_to(Bank::Mask.reg(even + 1));
        }
        op
    }

    pub(super) fn mask_operation(&mut self, operation: VectorOp) {
        let op = Op::new(Opcode::Vector(operation), mask_size(self.instruction.mnemonic()));
        let [first, second, third, _] = self.vector_operands();
        self.emit(match operation.form().shape {
            Shape::Compare => op.a(first).b(second),
            _ if third.reg().is_some() => op.to(first).a(second).b(third),
            _ => op.to(first).b(second).c(third),
        });
    }
}

fn rounding(instruction: &Instruction) -> Option<Rounding> {
    match instruction.rounding_control() {
        RoundingControl::RoundToNearest => Some(Rounding::Nearest),
        RoundingControl::RoundDown => Some(Rounding::Down),
        RoundingControl::RoundUp => Some(Rounding::Up),
        RoundingControl::RoundTowardZero => Some(Rounding::TowardZero),
        _ => instruction.suppress_all_exceptions().then_some(Rounding::Current),
    }
}

/// The decoder knows the type of an instruction's memory operand even when a register stands in its place.
fn element_bytes(instruction: &Instruction) -> u8 {
    instruction.memory_size().element_size() as u8
}

/// The bytes of the vector that the memory operand is, or is broadcast to.
pub(super) fn vector_in_memory(instruction: &Instruction) -> usize {
    let mut whole = *instruction;
    whole.set_is_broadcast(false);
    whole.memory_size().size()
}

fn mask_size(mnemonic: Mnemonic) -> Size {
    use Mnemonic::*;
    scalar_size(match mnemonic {
        Kmovb | Knotb | Kandb | Kandnb | Korb | Kxorb | Kxnorb | Kaddb | Kshiftlb | Kshiftrb | Kortestb | Ktestb => 1,
        Kmovw | Knotw | Kandw | Kandnw | Korw | Kxorw | Kxnorw | Kaddw | Kshiftlw | Kshiftrw | Kortestw | Ktestw => 2,
        Kmovd | Knotd | Kandd | Kandnd | Kord | Kxord | Kxnord | Kaddd | Kshiftld | Kshiftrd | Kortestd | Ktestd => 4,
        Kunpckbw => 2,
        Kunpckwd => 4,
        _ => 8,
    })
}
