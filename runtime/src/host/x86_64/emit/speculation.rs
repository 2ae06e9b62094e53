//! Guards, NaT bits and the software ALAT: the code that surrounds an operation's own.
//!
//! A register's NaT bit is a byte of the `Cpu`. Its ALAT entry is a word there, holding the complement of the address,
//! or 0 for none; every store compares its own address with the entries that are alive. [`Tracking`] says which bytes
//! and words matter where. None of this code changes EFLAGS.

use std::mem::offset_of;

use dynasmrt::{DynasmApi, dynasm};
use plait_frontend::ir::{Access, Op, Opcode, Operand, Reg, Region, Size, TraceId, flag};

use super::linkage::JUMP;
use super::tracking::{Facts, Set, Tracking, defers, empties_alat, is_advanced};
use super::{Compiled, Emitter, Plan};
use crate::cpu::Cpu;
use crate::cpu::{Failures, NatUse, nat_use};
use crate::host::x86_64::assembler::{Encoding, JMP_SHORT, JRCXZ, R11, RCX, Rm};
use crate::host::x86_64::placement::field;
use crate::host::x86_64::state_map::RegisterState;

/// `ldmxcsr` and `stmxcsr`, and the spare words that hold MXCSR from before and after a speculative operation.
const TRANSFER_MXCSR: Encoding = Encoding::new(0x0fae);
const LOAD: u8 = 2;
const STORE: u8 = 3;
const OLD_MXCSR: usize = 6;
const NEW_MXCSR: usize = 7;

/// What the emitter keeps for a region that uses the features of an EPIC machine.
#[derive(Default)]
pub struct Speculation {
    tracking: Option<Box<Tracking>>,
    /// While a speculative load is being compiled: its instructions that may fault, and the state at each.
    pub(super) deferring: Option<Vec<(u64, RegisterState)>>,
    deferrals: Vec<Deferral>,
    /// The code, shared by every `br.ret`, that finds the trace to go on at.
    pub(super) returning: Option<u64>,
}

/// Where a speculative load may fault, and where to go on once it has.
struct Deferral {
    op: Op,
    at: u64,
    state: RegisterState,
    resume: u64,
}

/// A path that jumps over some code, and the state of the flags on it.
#[must_use]
pub(super) struct Bypass {
    field: u64,
    flags: Option<Reg>,
    flags_saved: bool,
}

pub(super) fn nat_of(reg: Reg) -> Rm {
    Rm::Context((offset_of!(Cpu, nat) + reg.index()) as i32)
}

pub(super) fn entry_of(reg: Reg) -> Rm {
    Rm::Context((offset_of!(Cpu, jit.alat) + 8 * reg.index()) as i32)
}

/// One of the words that are free for the code of one operation.
pub(super) fn spare(word: usize) -> Rm {
    Rm::Context((offset_of!(Cpu, jit.spare) + 8 * word) as i32)
}

impl Speculation {
    pub(super) fn of(region: &Region) -> Speculation {
        Speculation { tracking: Tracking::of(region), ..Speculation::default() }
    }
}

impl Emitter<'_> {
    /// Whether `op` needs [`Emitter::speculating`].
    #[inline]
    pub(super) fn is_speculating(&self, op: &Op) -> bool {
        op.guard.is_some() || self.speculation.tracking.is_some()
    }

    /// Forgets NaT bits and ALAT entries, at the head of a trace where guest state is whole.
    pub(super) fn forget_speculation(&mut self, trace: TraceId) {
        let Some(tracking) = &self.speculation.tracking else { return };
        let needed = tracking.needed[trace.0 as usize];
        needed.nats.iter().for_each(|reg| self.put(Size::B8, nat_of(reg), 0));
        needed.entries.iter().for_each(|reg| self.put(Size::B64, entry_of(reg), 0));
    }

    /// Compiles the region's operation with that index, whatever it is.
    pub(super) fn speculating(&mut self, index: usize, plan: &Plan, out: &mut Compiled) {
        let op = &self.region.ops[index];
        let facts = self.speculation.tracking.as_ref().map_or(Facts::NONE, |tracking| tracking.facts[index]);
        self.settle_stack_pointer();
        let guarded = op.guard.map(|guard| self.test_guard(guard, &facts));
        if is_advanced(op) {
            self.enter_load(op, &facts, plan.alat_entries);
        }
        self.carry_nats(op, &facts);
        if empties_alat(op) {
            facts.watched().for_each(|reg| self.put(Size::B64, entry_of(reg), 0));
        } else if op.stores() {
            self.invalidate(op, &facts);
        }
        let mut checked = None;
        if op.access == Access::Check {
            checked = self.skip_if_entered(op, op.dst, &facts);
            self.clear_nats(op, &facts);
        }
        match op.opcode {
            Opcode::Jump if guarded.is_some() => self.side_exit(op, JUMP, plan, out),
            _ if op.exit.is_some() => self.control(op, &facts, plan, out),
            Opcode::TestNat => self.test_nat(op, &facts),
            _ if defers(op) => self.deferring(op),
            _ => self.operation(op),
        }
        checked.into_iter().chain(guarded).for_each(|bypass| self.rejoin(bypass));
    }

    pub(super) fn put(&mut self, size: Size, dst: Rm, value: i32) {
        self.asm.legacy(Encoding::paired(0xc7, size).with_immediate(value, size), 0, dst);
    }

    fn bypass(&mut self) -> Bypass {
        Bypass { field: self.asm.transfer(JUMP, 0), flags: self.state.flags, flags_saved: self.flags_saved }
    }

    /// Jumps over what follows if RCX is zero, or if it is not.
    pub(super) fn bypass_if_rcx(&mut self, zero: bool) -> Bypass {
        let mut stay = self.asm.skip(JRCXZ);
        if zero {
            let leave = std::mem::replace(&mut stay, self.asm.skip(JMP_SHORT));
            self.asm.land(leave);
        }
        let bypass = self.bypass();
        self.asm.land(stay);
        bypass
    }

    pub(super) fn rejoin(&mut self, bypass: Bypass) {
        match bypass.flags {
            Some(held) => self.flags_into_host(held),
            None => self.clobber_flags(),
        }
        self.flags_saved &= bypass.flags_saved;
        self.asm.redirect(bypass.field, self.asm.here());
    }

    /// A guard that is NaT lets its operation through, to pass the NaT on or to refuse it.
    fn test_guard(&mut self, guard: Reg, facts: &Facts) -> Bypass {
        self.asm.load(Size::B64, RCX, self.location(guard));
        if facts.possible_before.nats.has(guard) {
            self.if_rcx_is_zero(|emitter| emitter.asm.load_extended(Size::B8, RCX, nat_of(guard)));
        }
        self.bypass_if_rcx(true)
    }

    /// Emits a few instructions that run only if RCX is zero.
    fn if_rcx_is_zero(&mut self, emit: impl FnOnce(&mut Self)) {
        let zero = self.asm.skip(JRCXZ);
        let other = self.asm.skip(JMP_SHORT);
        self.asm.land(zero);
        emit(self);
        self.asm.land(other);
    }

    pub(super) fn unless_rcx_is_zero(&mut self, emit: impl FnOnce(&mut Self)) {
        let zero = self.asm.skip(JRCXZ);
        emit(self);
        self.asm.land(zero);
    }

    /// Raises SIGILL at `op`'s site unless RCX is zero.
    pub(super) fn refuse_if_rcx(&mut self, op: &Op) {
        self.unless_rcx_is_zero(|emitter| {
            emitter.mark(op.site);
            dynasm!(emitter.asm ; .arch x64 ; ud2);
        });
    }

    /// Passes on or refuses the NaT bits of `op`'s sources, before it runs.
    fn carry_nats(&mut self, op: &Op, facts: &Facts) {
        let suspects = facts.suspects(op);
        let results = || op.writes().filter(|&reg| facts.needed_after.nats.has(reg));
        let is_suspect = suspects != Set::default();
        if is_suspect && nat_use(op) == NatUse::Passes {
            if is_advanced(op) || results().next().is_some() {
                self.any_nat(suspects);
                results().for_each(|reg| self.asm.store(Size::B8, nat_of(reg), RCX));
            }
            if let Some(dst) = op.dst.reg().filter(|_| is_advanced(op)) {
                self.unless_rcx_is_zero(|emitter| emitter.put(Size::B64, entry_of(dst), 0));
            }
            return;
        }
        if is_suspect {
            self.any_nat(suspects);
            self.refuse_if_rcx(op);
        }
        // `tnat` has yet to read a bit, which may be its result's, and `ld.c` may write nothing.
        if op.opcode != Opcode::TestNat && op.access != Access::Check {
            self.clear_nats(op, facts);
        }
    }

    fn clear_nats(&mut self, op: &Op, facts: &Facts) {
        op.writes().filter(|&reg| facts.needed_after.nats.has(reg)).for_each(|reg| self.put(Size::B8, nat_of(reg), 0));
    }

    /// Leaves 1 in RCX if any of the registers is NaT, and otherwise 0.
    fn any_nat(&mut self, regs: Set) {
        for (position, reg) in regs.iter().enumerate() {
            self.asm.load_extended(Size::B8, if position == 0 { RCX } else { R11 }, nat_of(reg));
            if position > 0 {
                self.asm.lea(Size::B32, RCX, Rm::indexed(Some(RCX), R11, 0, 0));
            }
        }
        if regs.iter().nth(1).is_some() {
            self.unless_rcx_is_zero(|emitter| emitter.asm.constant(RCX, 1));
        }
    }

    pub(super) fn test_nat(&mut self, op: &Op, facts: &Facts) {
        match op.a.reg().filter(|&reg| facts.possible_before.nats.has(reg)) {
            Some(reg) => self.asm.load_extended(Size::B8, RCX, nat_of(reg)),
            None => self.asm.constant(RCX, 0),
        }
        self.deliver(op.dst, RCX);
        self.clear_nats(op, facts);
    }

    pub(super) fn address_into_r11(&mut self, op: &Op) {
        let address = self.address(op);
        self.asm.lea(Size::B64, R11, address);
        self.give_back();
    }

    /// Gives an advanced load its entry, if the table can have room for it.
    fn enter_load(&mut self, op: &Op, facts: &Facts, capacity: usize) {
        let Some(dst) = op.dst.reg().filter(|&dst| facts.needed_after.entries.has(dst)) else { return };
        if facts.watched().filter(|&other| other != dst).count() >= capacity {
            return self.put(Size::B64, entry_of(dst), 0);
        }
        self.address_into_r11(op);
        dynasm!(self.asm ; .arch x64 ; not r11);
        self.asm.store(Size::B64, entry_of(dst), R11);
    }

    /// Removes the entries that a store overlaps. It compares 32 bits of each address, which at worst drops too many.
    fn invalidate(&mut self, op: &Op, facts: &Facts) {
        if facts.watched().next().is_some() {
            self.address_into_r11(op);
        }
        for reg in facts.watched() {
            let loaded = self.speculation.tracking.as_ref().map_or(0, |tracking| tracking.entry_bytes[reg.index()]);
            let (stored, loaded) = (i32::from(op.address.bytes), i32::from(loaded));
            // From the load's first byte to the store's last is less than this only if they overlap.
            let span = stored + loaded - 1;
            self.asm.load(Size::B64, RCX, entry_of(reg));
            self.asm.lea(Size::B32, RCX, Rm::indexed(Some(RCX), R11, 0, stored));
            self.asm.lea(Size::B64, RCX, Rm::at(RCX, -span));
            dynasm!(self.asm ; .arch x64 ; bswap rcx ; movzx ecx, cl);
            self.unless_rcx_is_zero(|emitter| emitter.put(Size::B64, entry_of(reg), 0));
        }
    }

    /// Jumps over what follows if `checked` has its entry. What follows starts by counting the miss.
    fn skip_if_entered(&mut self, op: &Op, checked: Operand, facts: &Facts) -> Option<Bypass> {
        let hit = checked.reg().filter(|&reg| facts.possible_before.entries.has(reg)).map(|reg| {
            self.asm.load(Size::B64, RCX, entry_of(reg));
            self.bypass_if_rcx(false)
        });
        self.count_failure(op, field!(failures.alat_misses));
        hit
    }

    pub(super) fn check_alat(&mut self, op: &Op, facts: &Facts, plan: &Plan, out: &mut Compiled) {
        let hit = self.skip_if_entered(op, op.a, facts);
        self.side_exit(op, JUMP, plan, out);
        hit.into_iter().for_each(|hit| self.rejoin(hit));
    }

    pub(super) fn check_nat(&mut self, op: &Op, facts: &Facts, plan: &Plan, out: &mut Compiled) {
        let Some(checked) = op.a.reg().filter(|&reg| facts.possible_before.nats.has(reg)) else { return };
        self.asm.load_extended(Size::B8, RCX, nat_of(checked));
        self.unless_rcx_is_zero(|emitter| {
            emitter.increment(Size::B64, field!(failures.nat_recoveries));
            emitter.count_block_failure(op);
            emitter.side_exit(op, JUMP, plan, out);
        });
    }

    pub(super) fn check_value(&mut self, op: &Op, plan: &Plan, out: &mut Compiled) {
        self.difference_into_rcx(op);
        let right = self.bypass_if_rcx(true);
        self.count_failure(op, field!(failures.value_mispredictions));
        self.side_exit(op, JUMP, plan, out);
        self.rejoin(right);
    }

    pub(super) fn count_failure(&mut self, op: &Op, counter: Rm) {
        self.increment(Size::B64, counter);
        self.count_block_failure(op);
        self.blame(op);
    }

    /// Leaves the new count in RCX.
    fn increment(&mut self, size: Size, counter: Rm) {
        self.asm.load_extended(size, RCX, counter);
        self.asm.lea(Size::B64, RCX, Rm::at(RCX, 1));
        self.asm.store(size, counter, RCX);
    }

    /// As [`Failures::blame`]. A failing site makes the thread step to the next exact point, and leave there.
    fn blame(&mut self, op: &Op) {
        let Some(site) = Failures::blamed(&self.region[op.site]) else { return };
        self.increment(Size::B8, Rm::Context((offset_of!(Cpu, failures.by_site) + Failures::bucket(site)) as i32));
        self.asm.load_extended(Size::B8, RCX, RCX);
        self.if_rcx_is_zero(|emitter| {
            emitter.asm.constant(RCX, site);
            emitter.asm.store(Size::B64, field!(failures.failing), RCX);
            emitter.put(Size::B8, field!(jit.stepping), 1);
            dynasm!(emitter.asm ; .arch x64 ; pushfq ; or DWORD [rsp], flag::TRAP as i32 ; popfq);
        });
    }

    fn deferring(&mut self, op: &Op) {
        if op.is_float_arithmetic() {
            self.asm.legacy(TRANSFER_MXCSR, STORE, spare(OLD_MXCSR));
        }
        self.speculation.deferring = Some(Vec::new());
        self.operation(op);
        if op.is_float_arithmetic() {
            self.asm.legacy(TRANSFER_MXCSR, STORE, spare(NEW_MXCSR));
            self.asm.load(Size::B32, RCX, spare(NEW_MXCSR));
            self.asm.load(Size::B32, R11, spare(OLD_MXCSR));
            dynasm!(self.asm ; .arch x64 ; not ecx ; lea ecx, [rcx + r11 + 1]);
            let unchanged = self.bypass_if_rcx(true);
            self.defer(op);
            self.rejoin(unchanged);
        }
        let (faults, resume) = (self.speculation.deferring.take().into_iter().flatten(), self.asm.here());
        self.speculation.deferrals.extend(faults.map(|(at, state)| Deferral { op: *op, at, state, resume }));
    }

    /// Makes a speculative operation fail.
    fn defer(&mut self, op: &Op) {
        if op.is_float_arithmetic() {
            self.asm.legacy(TRANSFER_MXCSR, LOAD, spare(OLD_MXCSR));
        }
        op.writes().for_each(|reg| self.put(Size::B8, nat_of(reg), 1));
        if let Some(dst) = op.dst.reg().filter(|_| is_advanced(op)) {
            self.put(Size::B64, entry_of(dst), 0);
        }
    }

    /// Emits the code that a faulting speculative operation is sent to. It goes after the region's.
    pub(super) fn finish_speculation(&mut self) {
        for Deferral { op, at, state, resume } in std::mem::take(&mut self.speculation.deferrals) {
            self.state_map.defer(at, self.asm.here());
            self.state = state;
            self.give_back();
            self.defer(&op);
            self.blame(&op);
            self.asm.jump(resume);
        }
    }
}
