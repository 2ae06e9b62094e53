//! The x87, and the instructions that go between MMX and vector registers.

use iced_x86::{Mnemonic, OpKind};

use super::operands::scalar_size;
use super::{LiftResult, Lifter, NOT_LIFTED};
use crate::ir::X87Op::{self, *};
use crate::ir::{Op, Opcode, Operand, Size};

const EXTENDED_BYTES: usize = 10;
/// The environment and the whole state, in their 16-bit and 32-bit layouts.
const ENVIRONMENT_16_BYTES: usize = 14;
const STATE_16_BYTES: usize = 94;
const ENVIRONMENT_32_BYTES: usize = 28;
const STATE_32_BYTES: usize = 108;

impl Lifter<'_> {
    pub(super) fn x87(&mut self) -> LiftResult {
        let instruction = self.instruction;
        if matches!(instruction.mnemonic(), Mnemonic::Fneni | Mnemonic::Fndisi | Mnemonic::Fnsetpm) {
            // They have done nothing since the 387.
            return Ok(());
        }
        let Some(operation) = operation(instruction.mnemonic()) else { return NOT_LIFTED };
        self.require_extensions()?;
        let bytes = if instruction.op0_kind() == OpKind::Memory { instruction.memory_size().size() } else { 8 };
        let (operation, size) = match (operation, bytes) {
            (Fld, EXTENDED_BYTES) => (FldExtended, Size::B64),
            (Fstp, EXTENDED_BYTES) => (FstpExtended, Size::B64),
            (_, ENVIRONMENT_16_BYTES | STATE_16_BYTES) => (operation, Size::B16),
            (_, ENVIRONMENT_32_BYTES | STATE_32_BYTES) => (operation, Size::B32),
            _ => (operation, scalar_size(bytes)),
        };

        let op = Op::new(Opcode::X87(operation), size);
        let op = match self.vector_operands() {
            [Operand::Memory, ..] if stores(operation) => op.to(Operand::Memory),
            [ax @ Operand::Reg(_), Operand::None, ..] => Op { size: Size::B16, ..op.to(ax).a(ax) },
            [vector @ Operand::Reg(_), source, ..] => Op { size: Size::Low128, ..op.to(vector).a(vector).b(source) },
            [only, Operand::None, ..] => op.b(only),
            [first, second, ..] => op.a(first).b(second),
        };
        self.emit(op);
        Ok(())
    }
}

fn stores(operation: X87Op) -> bool {
    matches!(operation, Fst | Fstp | FstpExtended | Fist | Fistp | Fisttp | Fbstp | Fnstcw | Fnstsw | Fnstenv | Fnsave)
}

fn operation(mnemonic: Mnemonic) -> Option<X87Op> {
    macro_rules! of_the_same_name {
        ($($name:ident)*) => {
            match mnemonic {
                $(Mnemonic::$name => Some($name),)*
                _ => None,
            }
        };
    }
    of_the_same_name! {
        Fld Fst Fstp Fstpnce Fld1 Fldz Fldpi Fldl2e Fldl2t Fldlg2 Fldln2 Fxch Fchs Fabs Fxam Ffree Ffreep Fincstp
        Fdecstp Fnop Fcmovb Fcmove Fcmovbe Fcmovu Fcmovnb Fcmovne Fcmovnbe Fcmovnu Fild Fist Fistp Fisttp Fadd Faddp
        Fiadd Fsub Fsubp Fisub Fsubr Fsubrp Fisubr Fcom Fcomp Fcompp Ficom Ficomp Fucom Fucomp Fucompp Ftst Frndint
        Fcomi Fcomip Fucomi Fucomip Fmul Fmulp Fimul Fscale Fxtract Fdiv Fdivp Fidiv Fdivr Fdivrp Fidivr Fsqrt Fprem
        Fprem1 Fsin Fcos Fsincos Fptan Fpatan F2xm1 Fyl2x Fyl2xp1 Fbld Fbstp Fninit Fnclex Fldcw Fnstcw Fnstsw Fldenv
        Fnstenv Frstor Fnsave Wait Emms Movq2dq Movdq2q Cvtpi2ps Cvtpi2pd Cvtps2pi Cvtpd2pi Cvttps2pi Cvttpd2pi
    }
}
