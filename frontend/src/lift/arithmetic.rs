//! Integer arithmetic and logic.

use iced_x86::Mnemonic;

use super::{LiftResult, Lifter, NOT_LIFTED, merging};
use crate::features::Feature;
use crate::ir::{Access, Op, Opcode, Operand, Reg, Size};

impl Lifter<'_> {
    pub(super) fn arithmetic(&mut self) -> LiftResult {
        use Mnemonic::*;
        match self.instruction.mnemonic() {
            Add => self.binary(Opcode::Add),
            Adc => self.binary(Opcode::AddWithCarry),
            Sub => self.binary(Opcode::Sub),
            Sbb => self.binary(Opcode::SubWithBorrow),
            And => self.binary(Opcode::And),
            Or => self.binary(Opcode::Or),
            Xor => self.binary(Opcode::Xor),
            Cmp => self.comparison(Opcode::Compare),
            Test => self.comparison(Opcode::Test),
            Inc => self.in_place(Opcode::Increment),
            Dec => self.in_place(Opcode::Decrement),
            Neg => self.in_place(Opcode::Negate),
            Not => self.in_place(Opcode::Not),
            Adcx => {
                self.require(Feature::Adx)?;
                self.binary(Opcode::AddThroughCarry);
            }
            Adox => {
                self.require(Feature::Adx)?;
                self.binary(Opcode::AddThroughOverflow);
            }
            Imul if self.instruction.op_count() == 2 => self.binary(Opcode::Multiply),
            Imul if self.instruction.op_count() == 3 => {
                let (dst, source, factor) = (self.operand(0), self.operand(1), self.operand(2));
                self.emit(merging(Op::new(Opcode::Multiply, self.size(0)).to(dst).b(source).c(factor)));
            }
            Imul => self.double_width(Opcode::MultiplyWideSigned),
            Mul => self.double_width(Opcode::MultiplyWide),
            Div => self.double_width(Opcode::Divide),
            Idiv => self.double_width(Opcode::DivideSigned),
            Mulx => {
                self.require(Feature::Bmi2)?;
                let (high, low, source) = (self.operand(0), self.operand(1), self.operand(2));
                let op = Op::new(Opcode::MultiplyWide, self.size(0)).to(low).a(Reg::RDX).b(source).flagless();
                self.emit(Op { dst2: high.reg(), ..op });
            }
            _ => return NOT_LIFTED,
        }
        Ok(())
    }

    pub(super) fn access(&self) -> Access {
        if self.instruction.has_lock_prefix() { Access::Locked } else { Access::Plain }
    }

    /// Completes `op` as an update of the first operand.
    pub(super) fn update(&mut self, op: Op) {
        let dst = self.operand(0);
        self.emit(Op { access: self.access(), ..op.to(dst).a(dst) });
        self.write_back(0, dst);
    }

    /// `first = opcode first`.
    pub(super) fn in_place(&mut self, opcode: Opcode) {
        self.update(Op::new(opcode, self.size(0)));
    }

    /// `first = first opcode second`.
    pub(super) fn binary(&mut self, opcode: Opcode) {
        let source = self.operand(1);
        self.update(Op::new(opcode, self.size(0)).b(source));
    }

    /// `first = opcode second`.
    pub(super) fn unary_source(&mut self, opcode: Opcode) {
        let (dst, source) = (self.operand(0), self.operand(1));
        self.emit(merging(Op::new(opcode, self.size(0)).to(dst).b(source)));
    }

    pub(super) fn comparison(&mut self, opcode: Opcode) {
        let (first, second) = (self.operand(0), self.operand(1));
        self.emit(Op::new(opcode, self.size(0)).a(first).b(second));
    }

    /// An intermediate value, in 64 bits, which leaves the flags alone.
    pub(super) fn calculate(&mut self, opcode: Opcode, a: impl Into<Operand>, b: impl Into<Operand>) -> Reg {
        self.compute(Op::new(opcode, Size::B64).a(a).b(b).flagless())
    }

    fn double_width(&mut self, opcode: Opcode) {
        let size = self.size(0);
        let source = self.operand(0);
        let op = Op::new(opcode, size).to(Reg::RAX).a(Reg::RAX).b(source);
        let divides = matches!(opcode, Opcode::Divide | Opcode::DivideSigned);
        self.emit(match size {
            Size::B8 => op,
            _ if divides || size.merges() => op.and_to(Reg::RDX).c(Reg::RDX),
            _ => op.and_to(Reg::RDX),
        });
    }
}
