//! The scalar operations of later extensions, in the instructions of the first x86-64. Each has its `b` in RCX.

use dynasmrt::{DynasmApi, dynasm};
use plait_frontend::ir::{Condition, Op, Opcode, Reg, Size, flag};

use crate::host::x86_64::assembler::Rm;
use crate::host::x86_64::emit::Emitter;
use crate::host::x86_64::emit::branches::RcxIs;
use crate::host::x86_64::encodings::{AluOp, BSF, BSR, BitOp, NEG, NOT, ShiftOp, ShortBranch};
use crate::host::x86_64::placement::slot;
use crate::host::x86_64::registers::{Gpr, RAX, RCX, RDX};

/// The segment whose limit Linux makes the processor's number, as it does what `rdtscp` reads.
const PROCESSOR_SELECTOR: i32 = 0x7b;

impl Emitter<'_> {
    pub(super) fn lacking_scalar(&mut self, op: &Op) {
        use Opcode::*;
        let inline = match op.opcode {
            TrailingZeros | LeadingZeros => Self::count_zeros,
            AndNot => Self::and_not,
            ZeroHighBits => Self::zero_high_bits,
            IsolateLowestBit | MaskToLowestBit | ResetLowestBit => Self::around_lowest_bit,
            AddThroughCarry => return self.add_through(op, flag::CARRY),
            AddThroughOverflow => return self.add_through(op, flag::OVERFLOW),
            ReadClockAndProcessor => return self.clock_and_processor(),
            _ => return self.call(op),
        };
        self.prepare_flags(op);
        self.take(RCX);
        self.load(op, RCX, op.b);
        let result = inline(self, op);
        self.write_back(op.dst, result);
        self.flags_written(op);
        self.release_scratch();
    }

    fn count_zeros(&mut self, op: &Op) -> Gpr {
        let (size, bits) = (op.size, op.size.bits() as u8);
        // `bsr` gives the count's complement.
        let (scan, complement) = if op.opcode == Opcode::LeadingZeros { (BSR, bits - 1) } else { (BSF, 0) };
        let result = self.accumulator(op);
        self.asm.legacy(scan.sized(size), result, RCX);
        let is_found = self.asm.short_branch(ShortBranch::Jcc(Condition::NotEqual));
        self.asm.store_immediate(size, result.into(), (bits ^ complement).into());
        self.asm.bind(is_found);
        self.asm.legacy_rm(AluOp::Xor.rm_imm8().sized(size).with_byte(complement), result);
        // The carry says that the source was 0.
        self.asm.legacy_rm(BitOp::Bt.rm_imm8().sized(size).with_byte(bits.ilog2() as u8), result);
        result
    }

    fn and_not(&mut self, op: &Op) -> Gpr {
        let result = self.output(op);
        self.load(op, result, op.a);
        self.asm.legacy_rm(NOT.sized(op.size), result);
        self.asm.legacy(AluOp::And.r_rm().sized(op.size), result, RCX);
        result
    }

    fn zero_high_bits(&mut self, op: &Op) -> Gpr {
        let [value, mask] = [self.scratch(op), self.scratch(op)];
        self.asm.load(op.size, value, RCX);
        self.load(op, RCX, op.a);
        self.asm.constant(mask, u64::MAX);
        self.asm.legacy_rm(AluOp::Cmp.rm_imm().sized_or_byte(Size::B8).with_byte(op.size.bits() as u8), RCX);
        let is_within = self.asm.short_branch(ShortBranch::Jcc(Condition::Below));
        self.asm.legacy(AluOp::And.r_rm().sized(op.size), value, mask);
        dynasm!(self.asm ; .arch x64 ; stc);
        let end = self.asm.short_branch(ShortBranch::Jmp);
        self.asm.bind(is_within);
        self.asm.legacy_rm(ShiftOp::Shl.by_cl().sized(op.size), mask);
        self.asm.legacy_rm(NOT.sized(op.size), mask);
        self.asm.legacy(AluOp::And.r_rm().sized(op.size), value, mask);
        self.asm.bind(end);
        value
    }

    fn around_lowest_bit(&mut self, op: &Op) -> Gpr {
        let result = self.output(op);
        self.asm.load(op.size, RCX, RCX);
        let (combine, carries) = if op.opcode == Opcode::IsolateLowestBit {
            self.asm.load(op.size, result, RCX);
            self.asm.legacy_rm(NEG.sized(op.size), result);
            (AluOp::And, RcxIs::NonZero)
        } else {
            self.asm.lea(op.size, result, Rm::at(RCX, -1));
            (if op.opcode == Opcode::MaskToLowestBit { AluOp::Xor } else { AluOp::And }, RcxIs::Zero)
        };
        self.asm.legacy(combine.r_rm().sized(op.size), result, RCX);
        self.if_rcx(carries, |emitter| dynasm!(emitter.asm ; .arch x64 ; stc));
        result
    }

    /// It changes one flag alone, so the flags stay in their slot.
    fn add_through(&mut self, op: &Op, carry: u64) {
        let before = slot(op.flags_in.unwrap_or(Reg::FLAGS));
        self.clobber_flags();
        self.take(RCX);
        self.load(op, RCX, op.b);
        let result = self.accumulator(op);
        self.asm.legacy_rm(BitOp::Bt.rm_imm8().with_byte(carry.ilog2() as u8), before);
        self.asm.legacy(AluOp::Adc.r_rm().sized(op.size), result, RCX);
        if let Some(after) = op.flags_out {
            dynasm!(self.asm ; .arch x64 ; sbb ecx, ecx);
            self.asm.legacy(AluOp::Xor.r_rm(), RCX, before);
            dynasm!(self.asm ; .arch x64 ; and ecx, carry as i32);
            self.asm.legacy(AluOp::Xor.r_rm(), RCX, before);
            self.asm.store(Size::B64, slot(after), RCX);
        }
        self.write_back(op.dst, result);
        self.release_scratch();
    }

    fn clock_and_processor(&mut self) {
        self.clobber_flags();
        for (reg, host) in [(Reg::RAX, RAX), (Reg::RDX, RDX), (Reg::RCX, RCX)] {
            self.pin(reg, host);
        }
        dynasm!(self.asm ; .arch x64 ; xor ecx, ecx ; mov eax, PROCESSOR_SELECTOR ; lsl ecx, eax ; lfence ; rdtsc);
        self.release_scratch();
    }
}
