//! Moves, extensions and exchanges.

use dynasmrt::dynasm;
use plait_frontend::ir::{Condition, Op, Operand, Reg, Size};

use super::Emitter;
use super::operands::immediate;
use crate::host::x86_64::assembler::{Encoding, Gpr, RAX, RBX, RCX, RDX, Rm};
use crate::host::x86_64::placement::field;

/// Whether bits 8 to 15 of the register have a name of their own.
fn has_high_byte(reg: Gpr) -> bool {
    reg.0 < 4
}

impl Emitter<'_> {
    pub(super) fn copy(&mut self, op: &Op) {
        if op.stores() {
            let address = self.address(op);
            return self.store(op, op.size, address);
        }
        let in_slot = op.dst.reg().filter(|&dst| self.pinned(dst).is_none());
        if let Some(dst) = in_slot.filter(|_| op.size == Size::B64 && op.b != Operand::Memory) {
            return self.store(op, Size::B64, self.location(dst));
        }
        if let Some(value) = op.b.constant().filter(|_| !op.size.merges()) {
            let work = self.output(op);
            self.asm.constant(work, value as u64 & op.size.mask());
            return self.deliver(op.dst, work);
        }
        self.binary(op, 0x8b - u32::from(op.size == Size::B8));
    }

    fn store(&mut self, op: &Op, size: Size, dst: Rm) {
        if let Some(value) = immediate(op.b, size) {
            return self.instruction(op, Encoding::paired(0xc7, size).with_immediate(value, size), 0, dst);
        }
        let value = self.in_register(op, op.b);
        self.instruction(op, Encoding::paired(0x89, size), value.0, dst);
        let is_certain = value == RCX && op.guard.is_none();
        self.constant_in_rcx =
            op.b.constant().filter(|_| is_certain).map(|constant| (constant as u64, self.asm.here()));
    }

    pub(super) fn extension(&mut self, op: &Op, from: Size, signed: bool) {
        let encoding = match (from, signed) {
            (Size::B8 | Size::B16, _) => Encoding::sized(0x0fb6 + 8 * u32::from(signed) + from as u32, op.size),
            (Size::B32, true) => Encoding::sized(0x63, op.size),
            _ => Encoding::sized(0x8b, from.min(op.size)),
        };
        let source = self.source(op, op.b);
        let work = self.accumulator(op);
        let bytes = from == Size::B8 && matches!(source, Rm::Reg(4..));
        self.instruction(op, Encoding { bytes, ..encoding }, work.0, source);
        self.deliver(op.dst, work);
    }

    pub(super) fn lea(&mut self, op: &Op) {
        if op.address.base.is_none() && op.address.index.is_none() {
            return self.copy(&op.b(op.address.displacement));
        }
        let address = self.address(op);
        let work = self.accumulator(op);
        self.asm.lea(op.size.max(Size::B16), work, address);
        self.deliver(op.dst, work);
    }

    pub(super) fn sign_fill(&mut self, op: &Op) {
        self.implied_inputs(op, op.b, op.a);
        match op.size {
            Size::B64 => dynasm!(self.asm ; .arch x64 ; cqo),
            Size::B32 => dynasm!(self.asm ; .arch x64 ; cdq),
            _ => dynasm!(self.asm ; .arch x64 ; cwd),
        }
        self.deliver(op.dst, RDX);
    }

    /// Sets up RAX and RDX for an instruction that implies them, unless they already are the operation's registers.
    pub(super) fn implied_inputs(&mut self, op: &Op, low: Operand, high: Operand) {
        let holds = |operand: Operand, host: Gpr| operand.reg().and_then(|reg| self.pinned(reg)) == Some(host);
        let high_in_place = high == Operand::None || holds(high, RDX);
        let outputs_in_place = match op.dst2 {
            Some(dst2) => holds(op.dst, RAX) && holds(dst2.into(), RDX),
            None => holds(op.dst, if op.size == Size::B8 { RAX } else { RDX }),
        };
        if holds(low, RAX) && high_in_place && outputs_in_place {
            self.taken |= 1 << RAX.0 | 1 << RDX.0;
        } else {
            self.take(RAX);
            self.take(RDX);
            self.load(op, RAX, low);
            self.load(op, RDX, high);
        }
    }

    pub(super) fn high_byte(&mut self, op: &Op) {
        let whole = op.b.reg().and_then(|reg| self.pinned(reg)).filter(|&host| has_high_byte(host));
        self.take(RCX);
        let whole = whole.unwrap_or_else(|| {
            self.load(op, RCX, op.b);
            RCX
        });
        self.asm.legacy(Encoding::new(0x0fb6), RCX.0, Rm::Reg(whole.0 + 4));
        self.deliver(op.dst, RCX);
    }

    pub(super) fn set_high_byte(&mut self, op: &Op) {
        self.take(RCX);
        let work = self.accumulator(op);
        self.load(op, RCX, op.b);
        if has_high_byte(work) {
            self.asm.legacy(Encoding::new(0x8a), work.0 + 4, RCX);
        } else {
            self.asm.store(Size::B8, field!(jit.spare), RCX);
            self.asm.load(Size::B64, RCX, work);
            self.asm.legacy(Encoding::new(0x8a), RCX.0 + 4, field!(jit.spare));
            self.asm.load(Size::B64, work, RCX);
        }
        self.deliver(op.dst, work);
    }

    pub(super) fn byte_swap(&mut self, op: &Op) {
        let work = self.accumulator(op);
        self.asm.register_in_opcode(Encoding::sized(0x0fc8, op.size), work);
        self.deliver(op.dst, work);
    }

    pub(super) fn set(&mut self, op: &Op, condition: Condition) {
        let dst = self.updated(op);
        self.instruction(op, Encoding::sized(0x0f90 + condition as u32, Size::B8), 0, dst);
        if let (Rm::Reg(work), false) = (dst, op.size == Size::B8) {
            self.asm.load_extended(Size::B8, Gpr(work), dst);
        }
        self.deliver(op.dst, dst);
    }

    pub(super) fn exchange(&mut self, op: &Op, opcode: u32) {
        let address = self.address(op);
        let swapped = Op { dst: op.dst2.map_or(Operand::None, Operand::Reg), a: op.b, ..*op };
        let work = self.accumulator(&swapped);
        self.instruction(op, Encoding::paired(opcode, op.size), work.0, address);
        self.deliver(swapped.dst, work);
    }

    pub(super) fn compare_exchange(&mut self, op: &Op) {
        let in_rax = |reg: Option<Reg>| reg.and_then(|reg| self.pinned(reg)) == Some(RAX);
        if !(op.stores() && in_rax(op.c.reg()) && in_rax(op.dst2)) {
            self.take(RAX);
            self.load(op, RAX, op.c);
        }
        let dst = self.updated(op);
        let new = self.in_register(op, op.b);
        self.instruction(op, Encoding::paired(0x0fb1, op.size), new.0, dst);
        self.deliver(op.dst2.map(Operand::Reg).filter(|&second| second != op.dst).unwrap_or_default(), RAX);
        self.deliver(op.dst, dst);
    }

    pub(super) fn compare_exchange_pair(&mut self, op: &Op) {
        for (reg, host) in [(Reg::RAX, RAX), (Reg::RCX, RCX), (Reg::RDX, RDX), (Reg::RBX, RBX)] {
            self.pin(reg, host);
        }
        let address = self.address(op);
        self.instruction(op, Encoding::sized(0x0fc7, op.size), 1, address);
    }
}
