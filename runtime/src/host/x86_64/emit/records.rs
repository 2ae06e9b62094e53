//! Writes to the [buffer and the log](crate::cpu). This code leaves EFLAGS alone.

use std::mem::offset_of;
use std::ops::Range;

use dynasmrt::{DynasmApi, dynasm};
use plait_frontend::ir::{Address, Append, LogWrite, Op, Opcode, Operand, Size};

use super::Emitter;
use super::linkage::difference;
use crate::cpu::{Cpu, DUE_BYTE, Record};
use crate::host::x86_64::assembler::{Label, ReferenceKind, Rm};
use crate::host::x86_64::encodings::ShortBranch;
use crate::host::x86_64::placement::{CLOCK, field};
use crate::host::x86_64::registers::{Gpr, R11, RCX};

impl Emitter<'_> {
    /// Leaving when the buffer is nearly full is many times quicker than the fault at its end.
    pub(super) fn skip_if_buffer_is_due(&mut self) -> Label {
        self.asm.load_extended(Size::B8, RCX, Rm::Context((offset_of!(Cpu, counters.cursor) + DUE_BYTE) as i32));
        self.asm.short_branch(ShortBranch::Jrcxz)
    }

    pub(super) fn note(&mut self, op: &Op) {
        let append = Append::of(op).unwrap_or_default();
        let unwanted = match op.opcode {
            Opcode::NoteIf(condition) => Some(self.asm.short_branch(ShortBranch::Jcc(condition.opposite()))),
            _ => append.unless_within.clone().map(|values| self.skip_if_within(op, values)),
        };
        match LogWrite::of(op) {
            Some(LogWrite::Block { block, addresses }) => self.log_block(op, block, addresses),
            Some(LogWrite::Address { from_end }) => self.log_address(op, from_end),
            _ => self.append_record(op, append),
        }
        if let Some(unwanted) = unwanted {
            self.asm.bind(unwanted);
        }
    }

    fn log_block(&mut self, op: &Op, block: u32, addresses: u32) {
        self.take(RCX);
        if addresses > 0 {
            self.asm.load(Size::B64, RCX, field!(counters.log.addresses));
            // If there is room for the last address, no store of one can fault.
            self.mark(op.site);
            self.asm.store(Size::B32, logged_address(addresses as i32 - 1), RCX);
            self.asm.lea(Size::B64, RCX, logged_address(addresses as i32));
            self.asm.store(Size::B64, field!(counters.log.addresses), RCX);
        }
        self.asm.load(Size::B64, RCX, field!(counters.log.blocks));
        self.mark(op.site);
        self.asm.store_immediate(Size::B32, Rm::at(RCX, 0), block as i32);
        self.asm.note_field(ReferenceKind::BlockNumber);
        self.asm.lea(Size::B64, RCX, Rm::at(RCX, size_of::<u32>() as i32));
        self.asm.store(Size::B64, field!(counters.log.blocks), RCX);
    }

    fn log_address(&mut self, op: &Op, from_end: u32) {
        let address = self.address_as_value(op);
        self.take(RCX);
        self.asm.load(Size::B64, RCX, field!(counters.log.addresses));
        self.asm.store(Size::B64, logged_address(-(from_end as i32)), address);
    }

    fn append_record(&mut self, op: &Op, Append { tag, later_instructions, .. }: Append) {
        let record = |offset: usize| Rm::at(RCX, offset as i32);
        let address = self.address_as_value(op);
        self.take(RCX);
        self.asm.load(Size::B64, RCX, field!(counters.cursor));
        self.mark(op.site);
        self.asm.store_immediate(Size::B32, record(offset_of!(Record, tag)), tag as i32);
        self.asm.note_field(ReferenceKind::BlockOffset);
        self.asm.store(Size::B64, record(offset_of!(Record, address)), address);
        if op.a != Operand::None {
            let value = op.a.reg().and_then(|reg| self.pinned(reg)).unwrap_or(R11);
            self.load(op, value, op.a);
            self.asm.store(Size::B64, record(offset_of!(Record, value)), value);
        }
        let uncounted = self.path_plan.as_ref().map_or(0, |path_plan| path_plan.paths.instructions(self.state.path));
        let lag = uncounted as i32 - later_instructions as i32;
        self.advance_clock(lag);
        self.asm.store(Size::B64, record(offset_of!(Record, clock)), CLOCK);
        self.advance_clock(-lag);
        self.asm.lea(Size::B64, RCX, record(size_of::<Record>()));
        self.asm.store(Size::B64, field!(counters.cursor), RCX);
    }

    /// The register that holds the value of `op`'s address: its base if that is all there is, and otherwise R11.
    fn address_as_value(&mut self, op: &Op) -> Gpr {
        let Address { base, index, shift, displacement, .. } = op.address;
        let [pinned_base, pinned_index] = [base, index].map(|reg| reg.map(|reg| self.pinned(reg)));
        match (pinned_base, pinned_index, i32::try_from(displacement)) {
            (Some(Some(base)), None, Ok(0)) => return base,
            (Some(Some(base)), None, Ok(near)) => self.asm.lea(Size::B64, R11, Rm::at(base, near)),
            (None | Some(Some(_)), Some(Some(index)), Ok(near)) => {
                self.asm.lea(Size::B64, R11, Rm::indexed(pinned_base.flatten(), index, shift, near))
            }
            // This borrows no guest register, since it may be skipped.
            _ => {
                self.asm.constant(R11, displacement as u64);
                for (reg, shift) in [(base, 0), (index, shift)] {
                    let Some(reg) = reg else { continue };
                    let term = self.pinned(reg).unwrap_or(RCX);
                    self.load(op, term, reg.into());
                    self.asm.lea(Size::B64, R11, Rm::indexed(Some(R11), term, shift, 0));
                }
            }
        }
        R11
    }

    fn skip_if_within(&mut self, op: &Op, values: Range<u64>) -> Label {
        self.take(RCX);
        let value = self.in_register(op, op.a);
        difference(self.asm, Size::B64, value, values.start);
        // The value is in between when the top byte of its offset is 0, and that of the offset less the length is 255. The
        // two bytes differ by at most one, and no other such pair makes this sum.
        self.asm.lea(Size::B64, R11, Rm::at(RCX, -((values.end - values.start) as i32)));
        dynasm!(self.asm ; .arch x64 ; bswap rcx ; bswap r11 ; movzx ecx, cl ; movzx r11d, r11b);
        dynasm!(self.asm ; .arch x64 ; lea ecx, [r11 + rcx * 8 - 255]);
        self.asm.short_branch(ShortBranch::Jrcxz)
    }
}

/// So many places from the cursor, which is in RCX.
fn logged_address(index: i32) -> Rm {
    Rm::at(RCX, index * size_of::<u64>() as i32)
}
