//! Addition, logic, multiplication and division.

use plait_frontend::features::Feature;
use plait_frontend::ir::{Address, Op, Opcode, Operand, Size};

use super::Emitter;
use super::operands::immediate;
use crate::host::x86_64::encodings::{
    AluOp, DEC, DIV, Encoding, IDIV, IMUL_R_RM, IMUL_R_RM_IMM, IMUL_R_RM_IMM8, IMUL_RM, INC, MUL, MULX, NEG, NOT,
    TEST_RM_IMM, TEST_RM_R,
};
use crate::host::x86_64::registers::{RAX, RDX};

/// A sum that needs no flags, as an address.
fn sum_as_address(op: &Op) -> Option<Address> {
    if op.flags_out.is_some() || op.size < Size::B32 || op.dst.reg().is_none() {
        return None;
    }
    let base = op.a.reg()?;
    let constant = immediate(op.b, op.size).map(i64::from);
    match (op.opcode, op.b) {
        (Opcode::Add, Operand::Reg(index)) => Some(Address { index: Some(index), ..Address::new(base, 0, 0) }),
        (Opcode::Add, _) => Some(Address::new(base, constant?, 0)),
        (Opcode::Sub, _) => Some(Address::new(base, -constant?, 0)),
        (Opcode::Increment, _) => Some(Address::new(base, 1, 0)),
        (Opcode::Decrement, _) => Some(Address::new(base, -1, 0)),
        _ => None,
    }
}

pub(super) fn alu_op(opcode: Opcode) -> AluOp {
    match opcode {
        Opcode::Add => AluOp::Add,
        Opcode::Or => AluOp::Or,
        Opcode::AddWithCarry => AluOp::Adc,
        Opcode::SubWithBorrow => AluOp::Sbb,
        Opcode::And => AluOp::And,
        Opcode::Sub => AluOp::Sub,
        Opcode::Xor => AluOp::Xor,
        Opcode::Compare => AluOp::Cmp,
        _ => unreachable!("{opcode} is not one of the eight"),
    }
}

impl Emitter<'_> {
    /// Whether an operation that wants no flags compiles to something that leaves EFLAGS alone.
    pub(super) fn has_flagless_form(&self, op: &Op) -> bool {
        sum_as_address(op).is_some() || self.is_flagless_shift(op) || self.is_flagless_product(op)
    }

    fn is_flagless_product(&self, op: &Op) -> bool {
        op.opcode == Opcode::MultiplyWide
            && op.flags_out.is_none()
            && op.size >= Size::B32
            && self.host.has(Feature::Bmi2)
    }

    /// An instruction of the form `reg = reg ∘ r/m`.
    pub(super) fn binary(&mut self, op: &Op, encoding: Encoding) {
        let source = self.source(op, op.b);
        let result = self.accumulator(op);
        self.instruction(op, encoding.sized(op.size), result, source);
        self.write_back(op.dst, result);
    }

    pub(super) fn arithmetic(&mut self, op: &Op) {
        if let Some(address) = sum_as_address(op) {
            return self.lea(&op.a(Operand::None).b(Operand::None).at(address));
        }
        let alu = alu_op(op.opcode);
        if let Some(value) = immediate(op.b, op.size) {
            let encoding = match i8::try_from(value) {
                Ok(byte) if op.size != Size::B8 => alu.rm_imm8().sized(op.size).with_byte(byte as u8),
                _ => alu.rm_imm().sized_or_byte(op.size).with_immediate(value, op.size),
            };
            let dst = self.updated(op);
            self.instruction_rm(op, encoding, dst);
            self.write_back(op.dst, dst);
        } else if op.stores() || (op.dst == Operand::None && op.b != Operand::Memory) {
            let dst = self.updated(op);
            let source = self.in_register(op, op.b);
            self.instruction(op, alu.rm_r().sized_or_byte(op.size), source, dst);
        } else {
            let source = self.source(op, op.b);
            let result = if op.opcode == Opcode::Compare { self.in_register(op, op.a) } else { self.accumulator(op) };
            // `xor r, r` and `sub r, r` do not wait for r, even if it has just been loaded.
            let source = if op.a == op.b { result.into() } else { source };
            self.instruction(op, alu.r_rm().sized_or_byte(op.size), result, source);
            self.write_back(op.dst, result);
        }
    }

    pub(super) fn test(&mut self, op: &Op) {
        let (first, second) = if op.b == Operand::Memory { (op.b, op.a) } else { (op.a, op.b) };
        let tested = self.source(op, first);
        match immediate(second, op.size) {
            Some(mask) => {
                self.instruction_rm(op, TEST_RM_IMM.sized_or_byte(op.size).with_immediate(mask, op.size), tested)
            }
            None => {
                let mask = self.in_register(op, second);
                let tested = if first == second { mask.into() } else { tested };
                self.instruction(op, TEST_RM_R.sized_or_byte(op.size), mask, tested);
            }
        }
    }

    pub(super) fn unary(&mut self, op: &Op) {
        if let Some(address) = sum_as_address(op) {
            return self.lea(&op.a(Operand::None).at(address));
        }
        let encoding = match op.opcode {
            Opcode::Increment => INC,
            Opcode::Decrement => DEC,
            Opcode::Not => NOT,
            _ => NEG,
        };
        let dst = self.updated(op);
        self.instruction_rm(op, encoding.sized_or_byte(op.size), dst);
        self.write_back(op.dst, dst);
    }

    pub(super) fn multiply(&mut self, op: &Op) {
        let Some(factor) = op.c.constant() else { return self.binary(op, IMUL_R_RM) };
        let encoding = match i8::try_from(factor) {
            Ok(byte) => IMUL_R_RM_IMM8.sized(op.size).with_byte(byte as u8),
            Err(_) => IMUL_R_RM_IMM.sized(op.size).with_immediate(factor as i32, op.size),
        };
        let source = self.source(op, op.b);
        let result = self.accumulator(op);
        self.instruction(op, encoding, result, source);
        self.write_back(op.dst, result);
    }

    /// The multiplications and divisions that work on RDX and RAX.
    pub(super) fn double_width(&mut self, op: &Op) {
        if self.is_flagless_product(op) {
            return self.flagless_product(op);
        }
        let encoding = match op.opcode {
            Opcode::MultiplyWide => MUL,
            Opcode::MultiplyWideSigned => IMUL_RM,
            Opcode::Divide => DIV,
            _ => IDIV,
        };
        self.implied_inputs(op, op.a, op.c);
        let source = self.source(op, op.b);
        if op.may_fault() {
            self.mark(op.site);
        }
        self.asm.legacy_rm(encoding.sized_or_byte(op.size), source);
        self.write_back(op.dst, RAX);
        self.write_back(op.dst2.map_or(Operand::None, Operand::Reg), RDX);
    }

    fn flagless_product(&mut self, op: &Op) {
        if op.a.reg().and_then(|reg| self.pinned(reg)) != Some(RDX) {
            self.take(RDX);
            self.load(op, RDX, op.a);
        }
        let source = self.source(op, op.b);
        let high_half = op.to(op.dst2.map_or(Operand::None, Operand::Reg));
        let low = self.output(op);
        let high = self.output(&high_half);
        self.mark_if_memory(op, source);
        self.asm.vex_scalar(MULX.sized(op.size), high, low, source);
        self.write_back(op.dst, low);
        self.write_back(high_half.dst, high);
    }
}
