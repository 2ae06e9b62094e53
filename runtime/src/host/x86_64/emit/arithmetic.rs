//! Addition, logic, multiplication and division.

use plait_frontend::features::Feature;
use plait_frontend::ir::{Address, Op, Opcode, Operand, Size};

use super::Emitter;
use super::operands::immediate;
use crate::host::x86_64::assembler::{Encoding, RAX, RDX};

/// A sum that needs no flags, as an address.
fn sum_as_address(op: &Op) -> Option<Address> {
    let base = op.a.reg().filter(|_| op.flags_out.is_none() && op.size >= Size::B32 && op.dst.reg().is_some())?;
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

/// The place of an opcode among the eight that x86 encodes alike.
pub(super) fn arithmetic_number(opcode: Opcode) -> u8 {
    use Opcode::*;
    let order = [Add, Or, AddWithCarry, SubWithBorrow, And, Sub, Xor, Compare];
    order.iter().position(|&known| known == opcode).expect("one of the eight") as u8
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
    pub(super) fn binary(&mut self, op: &Op, opcode: u32) {
        let source = self.source(op, op.b);
        let work = self.accumulator(op);
        self.instruction(op, Encoding::sized(opcode, op.size), work.0, source);
        self.deliver(op.dst, work);
    }

    pub(super) fn arithmetic(&mut self, op: &Op) {
        use Opcode::*;
        if let Some(address) = sum_as_address(op) {
            return self.lea(&op.a(Operand::None).b(Operand::None).at(address));
        }
        let number = arithmetic_number(op.opcode);
        if let Some(value) = immediate(op.b, op.size) {
            let encoding = match i8::try_from(value) {
                Ok(byte) if op.size != Size::B8 => Encoding::sized(0x83, op.size).with_byte(byte as u8),
                _ => Encoding::paired(0x81, op.size).with_immediate(value, op.size),
            };
            let dst = self.updated(op);
            self.instruction(op, encoding, number, dst);
            self.deliver(op.dst, dst);
        } else if op.stores() || (op.dst == Operand::None && op.b != Operand::Memory) {
            let dst = self.updated(op);
            let source = self.in_register(op, op.b);
            self.instruction(op, Encoding::paired(u32::from(number) * 8 + 1, op.size), source.0, dst);
        } else {
            let source = self.source(op, op.b);
            let work = if op.opcode == Compare { self.in_register(op, op.a) } else { self.accumulator(op) };
            // `xor r, r` and `sub r, r` do not wait for r, even if it has just been loaded.
            let source = if op.a == op.b { work.into() } else { source };
            self.instruction(op, Encoding::paired(u32::from(number) * 8 + 3, op.size), work.0, source);
            self.deliver(op.dst, work);
        }
    }

    pub(super) fn test(&mut self, op: &Op) {
        let (first, second) = if op.b == Operand::Memory { (op.b, op.a) } else { (op.a, op.b) };
        let tested = self.source(op, first);
        match immediate(second, op.size) {
            Some(mask) => {
                self.instruction(op, Encoding::paired(0xf7, op.size).with_immediate(mask, op.size), 0, tested)
            }
            None => {
                let mask = self.in_register(op, second);
                let tested = if first == second { mask.into() } else { tested };
                self.instruction(op, Encoding::paired(0x85, op.size), mask.0, tested);
            }
        }
    }

    pub(super) fn unary(&mut self, op: &Op) {
        if let Some(address) = sum_as_address(op) {
            return self.lea(&op.a(Operand::None).at(address));
        }
        let (opcode, number) = match op.opcode {
            Opcode::Increment => (0xff, 0),
            Opcode::Decrement => (0xff, 1),
            Opcode::Not => (0xf7, 2),
            _ => (0xf7, 3),
        };
        let dst = self.updated(op);
        self.instruction(op, Encoding::paired(opcode, op.size), number, dst);
        self.deliver(op.dst, dst);
    }

    pub(super) fn multiply(&mut self, op: &Op) {
        let Some(factor) = op.c.constant() else { return self.binary(op, 0x0faf) };
        let encoding = match i8::try_from(factor) {
            Ok(byte) => Encoding::sized(0x6b, op.size).with_byte(byte as u8),
            Err(_) => Encoding::sized(0x69, op.size).with_immediate(factor as i32, op.size),
        };
        let source = self.source(op, op.b);
        let work = self.accumulator(op);
        self.instruction(op, encoding, work.0, source);
        self.deliver(op.dst, work);
    }

    /// The multiplications and divisions that work on RDX and RAX.
    pub(super) fn double_width(&mut self, op: &Op) {
        if self.is_flagless_product(op) {
            return self.flagless_product(op);
        }
        let number = match op.opcode {
            Opcode::MultiplyWide => 4,
            Opcode::MultiplyWideSigned => 5,
            Opcode::Divide => 6,
            _ => 7,
        };
        self.implied_inputs(op, op.a, op.c);
        let source = self.source(op, op.b);
        if op.may_fault() {
            self.mark(op.site);
        }
        self.asm.legacy(Encoding::paired(0xf7, op.size), number, source);
        self.deliver(op.dst, RAX);
        self.deliver(op.dst2.map_or(Operand::None, Operand::Reg), RDX);
    }

    fn flagless_product(&mut self, op: &Op) {
        if op.a.reg().and_then(|reg| self.pinned(reg)) != Some(RDX) {
            self.take(RDX);
            self.load(op, RDX, op.a);
        }
        let source = self.source(op, op.b);
        let high_half = op.to(op.dst2.map_or(Operand::None, Operand::Reg));
        let (low, high) = (self.output(op), self.output(&high_half));
        self.mark_if_memory(op, source);
        self.asm.vex(Encoding::sized(0xf20f_38f6, op.size), false, high.0, low.0, source);
        self.deliver(op.dst, low);
        self.deliver(high_half.dst, high);
    }
}
