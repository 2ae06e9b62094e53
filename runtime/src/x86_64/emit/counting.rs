//! Counters and notes, as [`Tallies`](crate::counting::Tallies) describes them. None of this code changes EFLAGS.

use std::mem::offset_of;

use dynasmrt::{DynasmApi, dynasm};
use plait_frontend::ir::{Op, Opcode, Operand, Reg, Size};

use super::{Compiled, Emitter, Plan};
use crate::counting::{MOST_RUNS, Note};
use crate::x86_64::assembler::{JRCXZ, R11, RCX, Rm};
use crate::x86_64::placement::field;

impl Emitter<'_> {
    pub(super) fn tally(&mut self, op: &Op) {
        if let Some(run) = op.a.constant() {
            self.put(Size::B32, field!(tallies.run), run as i32);
        }
        if let Some(counter) = op.b.constant() {
            self.asm.load(Size::B64, R11, field!(tallies.counters));
            self.add_without_flags(Rm::at(R11, 8 * counter as i32), 1);
        }
        if let Some(instructions) = op.c.constant() {
            match u16::try_from(i64::from(self.layout.clock_lag) + instructions) {
                Ok(lag) if !self.is_speculating(op) => self.layout.clock_lag = lag,
                _ => self.add_without_flags(field!(tallies.clock), instructions as i32),
            }
        }
    }

    /// Each addition to the clock waits for the one before, so a trace makes one for all the blocks that it has passed.
    #[inline]
    pub(super) fn settle_clock(&mut self) {
        let lag = std::mem::take(&mut self.layout.clock_lag);
        if lag != 0 {
            self.add_without_flags(field!(tallies.clock), lag.into());
        }
    }

    /// As [`Tallies::count_failure`](crate::counting::Tallies::count_failure).
    pub(super) fn tally_failure(&mut self) {
        if self.region.ops.iter().any(|op| op.opcode == Opcode::Tally) {
            self.asm.load(Size::B64, R11, field!(tallies.counters));
            self.asm.load(Size::B32, RCX, field!(tallies.run));
            self.asm.lea(Size::B64, R11, Rm::indexed(Some(R11), RCX, 3, 8 * MOST_RUNS as i32));
            self.add_without_flags(Rm::at(R11, 0), 1);
        }
    }

    fn add_without_flags(&mut self, counter: Rm, amount: i32) {
        self.asm.load(Size::B64, RCX, counter);
        self.asm.lea(Size::B64, RCX, Rm::at(RCX, amount));
        self.asm.store(Size::B64, counter, RCX);
    }

    pub(super) fn note(&mut self, op: &Op, plan: &Plan, out: &mut Compiled) {
        const JUMP_IF: u8 = 0x70;
        self.prepare_flags(op);
        let unwanted = match (op.opcode, op.c.constant()) {
            (Opcode::NoteIf(condition), _) => Some(self.asm.skip(JUMP_IF + condition.opposite() as u8)),
            (_, Some(limit)) => {
                // The top bytes of the value, and of the value less the limit, add up to 255 only if it is in between.
                self.load(op, RCX, op.a);
                self.asm.lea(Size::B64, R11, Rm::at(RCX, -limit as i32));
                dynasm!(self.asm ; .arch x64 ; bswap rcx ; bswap r11 ; lea ecx, [rcx + r11 + 1] ; movzx ecx, cl);
                Some(self.asm.skip(JRCXZ))
            }
            _ => None,
        };
        let entry = |offset: usize| Rm::at(R11, offset as i32);
        self.asm.load(Size::B64, R11, field!(tallies.cursor));
        self.store_through_rcx(op, entry(offset_of!(Note, subject)), op.b, 0);
        self.store_through_rcx(op, entry(offset_of!(Note, value)), op.a, 0);
        let stack = op.address.base.unwrap_or(Reg::RSP).into();
        self.store_through_rcx(op, entry(offset_of!(Note, stack)), stack, op.address.displacement as i32);
        self.asm.load(Size::B64, RCX, field!(tallies.clock));
        self.asm.store(Size::B64, entry(offset_of!(Note, clock)), RCX);
        self.asm.lea(Size::B64, RCX, entry(size_of::<Note>()));
        self.asm.store(Size::B64, field!(tallies.cursor), RCX);
        self.asm.load_extended(Size::B16, RCX, RCX);
        self.exit_if_rcx(true, op, plan, out);
        unwanted.into_iter().for_each(|unwanted| self.asm.land(unwanted));
    }

    fn store_through_rcx(&mut self, op: &Op, dst: Rm, value: Operand, addend: i32) {
        let mut source = value.reg().and_then(|reg| self.pinned(reg)).unwrap_or_else(|| {
            self.load(op, RCX, value);
            RCX
        });
        if addend != 0 {
            self.asm.lea(Size::B64, RCX, Rm::at(source, addend));
            source = RCX;
        }
        self.asm.store(Size::B64, dst, source);
    }
}
