//! String instructions, fences, the clock and other operations that only the host can carry out.

use dynasmrt::dynasm;
use plait_frontend::ir::{Op, Opcode, Reg, Repeat, Size};

use super::Emitter;
use crate::host::x86_64::encodings::{
    Encoding, PREFETCHT0, REP_MOVS, REP_STOS, REPE_CMPS, REPE_SCAS, REPNE_CMPS, REPNE_SCAS, ShortBranch,
};
use crate::host::x86_64::placement::slot;
use crate::host::x86_64::registers::{RAX, RCX, RDI, RDX, RSI};

impl Emitter<'_> {
    pub(super) fn no_operands(&mut self, op: &Op) {
        match op.opcode {
            Opcode::ClearCarry => dynasm!(self.asm ; .arch x64 ; clc),
            Opcode::SetCarry => dynasm!(self.asm ; .arch x64 ; stc),
            Opcode::ComplementCarry => dynasm!(self.asm ; .arch x64 ; cmc),
            Opcode::LoadFence => dynasm!(self.asm ; .arch x64 ; lfence),
            Opcode::StoreFence => dynasm!(self.asm ; .arch x64 ; sfence),
            Opcode::Pause => dynasm!(self.asm ; .arch x64 ; pause),
            _ => dynasm!(self.asm ; .arch x64 ; mfence),
        }
    }

    pub(super) fn prefetch(&mut self, op: &Op) {
        let address = self.address(op);
        self.asm.legacy_rm(PREFETCHT0, address);
    }

    pub(super) fn string(&mut self, op: &Op, repeat: Repeat) {
        // Isolates DF, bit 10, with no instruction that changes flags.
        self.asm.load(Size::B32, RCX, slot(Reg::CONTROL_FLAGS));
        dynasm!(self.asm ; .arch x64 ; lea ecx, [rcx * 8] ; lea ecx, [rcx * 4] ; movsx ecx, ch ; movzx ecx, ch);
        let forwards = self.asm.short_branch(ShortBranch::Jrcxz);
        dynasm!(self.asm ; .arch x64 ; std);
        self.asm.bind(forwards);

        for (reg, host) in [(Reg::RAX, RAX), (Reg::RCX, RCX), (Reg::RSI, RSI), (Reg::RDI, RDI)] {
            self.pin(reg, host);
        }
        let encoding = match repeat {
            Repeat::Copy => REP_MOVS,
            Repeat::Fill => REP_STOS,
            Repeat::CompareWhileEqual => REPE_CMPS,
            Repeat::CompareWhileDifferent => REPNE_CMPS,
            Repeat::ScanWhileEqual => REPE_SCAS,
            Repeat::ScanWhileDifferent => REPNE_SCAS,
        };
        self.mark(op.site);
        self.asm.no_operands(encoding.sized_or_byte(op.size));
        dynasm!(self.asm ; .arch x64 ; cld);
    }

    pub(super) fn read_clock(&mut self, op: &Op) {
        self.pin(Reg::RAX, RAX);
        self.pin(Reg::RDX, RDX);
        if op.opcode == Opcode::ReadClock {
            dynasm!(self.asm ; .arch x64 ; rdtsc);
        } else {
            self.pin(Reg::RCX, RCX);
            dynasm!(self.asm ; .arch x64 ; rdtscp);
        }
    }

    pub(super) fn random(&mut self, op: &Op, encoding: Encoding) {
        let result = self.accumulator(op);
        self.asm.legacy_rm(encoding.sized(op.size), result);
        self.write_back(op.dst, result);
    }
}
