//! String instructions, fences, the clock and other operations that only the host can carry out.

use dynasmrt::dynasm;
use plait_frontend::ir::{Op, Opcode, Reg, Repeat, Size};

use super::Emitter;
use crate::host::x86_64::assembler::{Encoding, JRCXZ, RAX, RCX, RDI, RDX, RSI};
use crate::host::x86_64::placement::slot;

impl Emitter<'_> {
    pub(super) fn bare(&mut self, op: &Op) {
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
        self.asm.legacy(Encoding::new(0x0f18), 1, address);
    }

    pub(super) fn string(&mut self, op: &Op, repeat: Repeat) {
        // Isolates DF, bit 10, with no instruction that changes flags.
        self.asm.load(Size::B32, RCX, slot(Reg::CONTROL_FLAGS));
        dynasm!(self.asm ; .arch x64 ; lea ecx, [rcx * 8] ; lea ecx, [rcx * 4] ; movsx ecx, ch ; movzx ecx, ch);
        let forwards = self.asm.skip(JRCXZ);
        dynasm!(self.asm ; .arch x64 ; std);
        self.asm.land(forwards);

        for (reg, host) in [(Reg::RAX, RAX), (Reg::RCX, RCX), (Reg::RSI, RSI), (Reg::RDI, RDI)] {
            self.pin(reg, host);
        }
        let (prefix, opcode) = match repeat {
            Repeat::Copy => (0xf3, 0xa5),
            Repeat::Fill => (0xf3, 0xab),
            Repeat::CompareWhileEqual => (0xf3, 0xa7),
            Repeat::CompareWhileDifferent => (0xf2, 0xa7),
            Repeat::ScanWhileEqual => (0xf3, 0xaf),
            Repeat::ScanWhileDifferent => (0xf2, 0xaf),
        };
        self.mark(op.site);
        match op.size {
            Size::B8 => self.asm.extend([prefix, opcode - 1]),
            Size::B16 => self.asm.extend([0x66, prefix, opcode]),
            Size::B32 => self.asm.extend([prefix, opcode]),
            _ => self.asm.extend([prefix, 0x48, opcode]),
        }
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

    pub(super) fn random(&mut self, op: &Op, number: u8) {
        let work = self.accumulator(op);
        self.asm.legacy(Encoding::sized(0x0fc7, op.size), number, work);
        self.deliver(op.dst, work);
    }
}
