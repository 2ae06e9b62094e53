//! Moves, extensions and exchanges.

use dynasmrt::dynasm;
use plait_frontend::ir::{Condition, Op, Operand, Reg, Size};

use super::Emitter;
use super::operands::immediate;
use crate::host::x86_64::assembler::Rm;
use crate::host::x86_64::encodings::{
    BSWAP, CMPXCHG, CMPXCHG8B, Encoding, MOV_R_RM, MOV_R8_RM8, MOV_RM_IMM, MOV_RM_R, MOVSX_R_RM8, MOVSX_R_RM16, MOVSXD,
    MOVZX_R_RM8, MOVZX_R_RM16, setcc,
};
use crate::host::x86_64::placement::field;
use crate::host::x86_64::registers::{CH, Gpr, RAX, RBX, RCX, RDX};

/// What goes in the upper bits of a value that is widened.
#[derive(Clone, Copy)]
pub(super) enum Fill {
    Zero,
    Sign,
}

impl Emitter<'_> {
    pub(super) fn copy(&mut self, op: &Op) {
        if op.stores() {
            let address = self.address(op);
            return self.store(op, op.size, address);
        }
        if op.size == Size::B64 && op.dst == op.b {
            return;
        }
        if op.size == Size::B64
            && op.b != Operand::Memory
            && let Some(dst) = op.dst.reg()
            && self.pinned(dst).is_none()
        {
            return self.store(op, Size::B64, self.location(dst));
        }
        if !op.size.merges()
            && let Some(value) = op.b.constant()
        {
            let result = self.output(op);
            self.asm.constant(result, value as u64 & op.size.mask());
            return self.write_back(op.dst, result);
        }
        self.binary(op, if op.size == Size::B8 { MOV_R8_RM8 } else { MOV_R_RM });
    }

    fn store(&mut self, op: &Op, size: Size, dst: Rm) {
        if let Some(value) = immediate(op.b, size) {
            return self.instruction_rm(op, MOV_RM_IMM.sized_or_byte(size).with_immediate(value, size), dst);
        }
        let value = self.in_register(op, op.b);
        self.instruction(op, MOV_RM_R.sized_or_byte(size), value, dst);
    }

    pub(super) fn widen(&mut self, op: &Op, from: Size, fill: Fill) {
        let encoding = match (from, fill) {
            (Size::B8, Fill::Zero) => MOVZX_R_RM8.sized(op.size),
            (Size::B8, Fill::Sign) => MOVSX_R_RM8.sized(op.size),
            (Size::B16, Fill::Zero) => MOVZX_R_RM16.sized(op.size),
            (Size::B16, Fill::Sign) => MOVSX_R_RM16.sized(op.size),
            (Size::B32, Fill::Sign) => MOVSXD.sized(op.size),
            _ => MOV_R_RM.sized(from.min(op.size)),
        };
        let source = self.source(op, op.b);
        let result = self.accumulator(op);
        let bytes = from == Size::B8 && source.low_byte_needs_rex();
        self.instruction(op, Encoding { bytes, ..encoding }, result, source);
        self.write_back(op.dst, result);
    }

    pub(super) fn lea(&mut self, op: &Op) {
        if op.address.base.is_none() && op.address.index.is_none() {
            return self.copy(&op.b(op.address.displacement));
        }
        let address = self.address(op);
        let result = self.accumulator(op);
        self.asm.lea(op.size.max(Size::B16), result, address);
        self.write_back(op.dst, result);
    }

    pub(super) fn sign_fill(&mut self, op: &Op) {
        self.implied_inputs(op, op.b, op.a);
        match op.size {
            Size::B64 => dynasm!(self.asm ; .arch x64 ; cqo),
            Size::B32 => dynasm!(self.asm ; .arch x64 ; cdq),
            _ => dynasm!(self.asm ; .arch x64 ; cwd),
        }
        self.write_back(op.dst, RDX);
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
            self.taken |= RAX.bit() | RDX.bit();
        } else {
            self.take(RAX);
            self.take(RDX);
            self.load(op, RAX, low);
            self.load(op, RDX, high);
        }
    }

    pub(super) fn high_byte(&mut self, op: &Op) {
        let in_place = op.b.reg().and_then(|reg| self.pinned(reg)).and_then(Gpr::high_byte);
        self.take(RCX);
        if in_place.is_none() {
            self.load(op, RCX, op.b);
        }
        self.asm.legacy(MOVZX_R_RM8, RCX, Rm::HighByte(in_place.unwrap_or(CH)));
        self.write_back(op.dst, RCX);
    }

    pub(super) fn set_high_byte(&mut self, op: &Op) {
        self.take(RCX);
        let result = self.accumulator(op);
        self.load(op, RCX, op.b);
        if let Some(high_byte) = result.high_byte() {
            self.asm.legacy(MOV_R8_RM8, high_byte, RCX);
        } else {
            self.asm.store(Size::B8, field!(jit.spare), RCX);
            self.asm.load(Size::B64, RCX, result);
            self.asm.legacy(MOV_R8_RM8, CH, field!(jit.spare));
            self.asm.load(Size::B64, result, RCX);
        }
        self.write_back(op.dst, result);
    }

    pub(super) fn byte_swap(&mut self, op: &Op) {
        let result = self.accumulator(op);
        self.asm.register_in_opcode(BSWAP.sized(op.size), result);
        self.write_back(op.dst, result);
    }

    pub(super) fn set(&mut self, op: &Op, condition: Condition) {
        let dst = self.updated(op);
        self.instruction_rm(op, setcc(condition).sized(Size::B8), dst);
        if op.size != Size::B8
            && let Rm::Gpr(result) = dst
        {
            self.asm.load_extended(Size::B8, result, dst);
        }
        self.write_back(op.dst, dst);
    }

    pub(super) fn exchange(&mut self, op: &Op, encoding: Encoding) {
        let address = self.address(op);
        let swapped = Op { dst: op.dst2.map_or(Operand::None, Operand::Reg), a: op.b, b: Operand::Memory, ..*op };
        let result = self.accumulator(&swapped);
        self.instruction(op, encoding.sized_or_byte(op.size), result, address);
        self.write_back(swapped.dst, result);
    }

    pub(super) fn compare_exchange(&mut self, op: &Op) {
        let in_rax = |reg: Option<Reg>| reg.and_then(|reg| self.pinned(reg)) == Some(RAX);
        if !(op.stores() && in_rax(op.c.reg()) && in_rax(op.dst2)) {
            self.take(RAX);
            self.load(op, RAX, op.c);
        }
        let dst = self.updated(op);
        let new = self.in_register(op, op.b);
        self.instruction(op, CMPXCHG.sized_or_byte(op.size), new, dst);
        if let Some(second) = op.dst2
            && op.dst != second.into()
        {
            self.write_back(second, RAX);
        }
        self.write_back(op.dst, dst);
    }

    pub(super) fn compare_exchange_pair(&mut self, op: &Op) {
        for (reg, host) in [(Reg::RAX, RAX), (Reg::RCX, RCX), (Reg::RDX, RDX), (Reg::RBX, RBX)] {
            self.pin(reg, host);
        }
        let address = self.address(op);
        self.instruction_rm(op, CMPXCHG8B.sized(op.size), address);
    }
}
