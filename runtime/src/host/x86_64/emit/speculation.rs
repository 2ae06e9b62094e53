//! Guards, NaT bits and the software ALAT: the code that surrounds an operation's own.
//!
//! A register's NaT bit is a byte of the `Cpu`. Its ALAT entry is a word there, holding the complement of the address,
//! or 0 for none; every store compares its own address with the entries that are alive. [`Tracking`] says which bytes
//! and words matter where. None of this code changes EFLAGS.

use std::mem::offset_of;

use dynasmrt::{DynasmApi, dynasm};
use plait_frontend::ir::{Access, Op, Opcode, Operand, Reg, Region, Size, TraceId, flag};

use super::branches::{ForwardEdge, RcxIs};
use super::tracking::{Facts, RegSet, Tracking, advanced_dst, defers, empties_alat, is_advanced};
use super::{Emitter, RegionEnv, RegionOutput};
use crate::cpu::{Cpu, Failures, NatUse, nat_use};
use crate::host::x86_64::assembler::Rm;
use crate::host::x86_64::encodings::{Branch, LDMXCSR, STMXCSR};
use crate::host::x86_64::placement::{Placement, field};
use crate::host::x86_64::registers::{R11, RCX};
use crate::host::x86_64::state_map::RegisterState;

/// The spare words that hold MXCSR from before and after a speculative operation.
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
    resting: Placement,
    resume: u64,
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

    pub(super) fn is_absent(&self) -> bool {
        self.tracking.is_none()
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
        for reg in needed.nats.iter() {
            self.asm.store_immediate(Size::B8, nat_of(reg), 0);
        }
        for reg in needed.entries.iter() {
            self.asm.store_immediate(Size::B64, entry_of(reg), 0);
        }
    }

    /// Compiles the region's operation with that index, whatever it is. `allocated` is the same, with its result where the
    /// allocator wants it.
    pub(super) fn speculating(&mut self, index: usize, allocated: &Op, env: &RegionEnv, out: &mut RegionOutput) {
        let op = &self.region.ops[index];
        let facts = self.speculation.tracking.as_ref().map_or(Facts::NONE, |tracking| tracking.facts[index]);
        self.settle_stack_pointer();
        let guarded = op.guard.map(|guard| self.test_guard(guard, &facts));
        if is_advanced(op) {
            self.allocate_alat_entry(op, &facts, env.alat_entries);
        }
        self.propagate_nats(op, &facts);
        if empties_alat(op) {
            for reg in facts.live_entries() {
                self.asm.store_immediate(Size::B64, entry_of(reg), 0);
            }
        } else if op.stores() {
            self.invalidate(op, &facts);
        }
        let mut checked = None;
        if op.access == Access::Check {
            checked = self.skip_if_alat_hit(op, op.dst, &facts);
            self.clear_nats(op, &facts);
        }
        match op.opcode {
            Opcode::Jump if guarded.is_some() => self.side_exit(op, Branch::Jmp, env, out),
            _ if op.exit.is_some() => self.control(op, &facts, env, out),
            Opcode::TestNat => {
                self.test_nat(allocated, &facts);
                self.clear_nats(op, &facts);
            }
            _ if defers(op) => self.deferring(op, allocated),
            _ => self.operation(allocated),
        }
        if let Some(edge) = checked {
            self.join(edge);
        }
        if let Some(edge) = guarded {
            self.join(edge);
        }
    }

    /// A guard that is NaT lets its operation through, to pass the NaT on or to refuse it.
    fn test_guard(&mut self, guard: Reg, facts: &Facts) -> ForwardEdge {
        self.asm.load(Size::B64, RCX, self.location(guard));
        if facts.possible_before.nats.contains(guard) {
            self.if_rcx(RcxIs::Zero, |emitter| emitter.asm.load_extended(Size::B8, RCX, nat_of(guard)));
        }
        self.skip_if_rcx(RcxIs::Zero)
    }

    /// Passes on or refuses the NaT bits of `op`'s sources, before it runs.
    fn propagate_nats(&mut self, op: &Op, facts: &Facts) {
        let sources = facts.possible_nat_sources(op);
        let results = || op.writes().filter(|&reg| facts.needed_after.nats.contains(reg));
        let may_read_nat = sources != RegSet::default();
        if may_read_nat && nat_use(op) == NatUse::Passes {
            if is_advanced(op) || results().next().is_some() {
                self.any_nat(sources);
                for reg in results() {
                    self.asm.store(Size::B8, nat_of(reg), RCX);
                }
            }
            if let Some(dst) = advanced_dst(op) {
                self.if_rcx(RcxIs::NonZero, |emitter| emitter.asm.store_immediate(Size::B64, entry_of(dst), 0));
            }
            return;
        }
        if may_read_nat {
            self.any_nat(sources);
            self.trap_if_rcx(RcxIs::NonZero, op);
        }
        // `tnat` has yet to read a bit, which may be its result's, and `ld.c` may write nothing.
        if op.opcode != Opcode::TestNat && op.access != Access::Check {
            self.clear_nats(op, facts);
        }
    }

    fn clear_nats(&mut self, op: &Op, facts: &Facts) {
        for reg in op.writes().filter(|&reg| facts.needed_after.nats.contains(reg)) {
            self.asm.store_immediate(Size::B8, nat_of(reg), 0);
        }
    }

    /// Leaves 1 in RCX if any of the registers is NaT, and otherwise 0.
    fn any_nat(&mut self, regs: RegSet) {
        for (position, reg) in regs.iter().enumerate() {
            self.asm.load_extended(Size::B8, if position == 0 { RCX } else { R11 }, nat_of(reg));
            if position > 0 {
                self.asm.lea(Size::B32, RCX, Rm::indexed(Some(RCX), R11, 0, 0));
            }
        }
        if regs.iter().nth(1).is_some() {
            self.if_rcx(RcxIs::NonZero, |emitter| emitter.asm.constant(RCX, 1));
        }
    }

    pub(super) fn test_nat(&mut self, op: &Op, facts: &Facts) {
        match op.a.reg().filter(|&reg| facts.possible_before.nats.contains(reg)) {
            Some(reg) => self.asm.load_extended(Size::B8, RCX, nat_of(reg)),
            None => self.asm.constant(RCX, 0),
        }
        self.write_back(op.dst, RCX);
    }

    pub(super) fn address_into_r11(&mut self, op: &Op) {
        let address = self.address(op);
        self.asm.lea(Size::B64, R11, address);
        self.release_scratch();
    }

    /// Gives an advanced load its entry, if the table can have room for it.
    fn allocate_alat_entry(&mut self, op: &Op, facts: &Facts, capacity: usize) {
        let Some(dst) = op.dst.reg().filter(|&dst| facts.needed_after.entries.contains(dst)) else { return };
        if facts.live_entries().filter(|&other| other != dst).count() >= capacity {
            return self.asm.store_immediate(Size::B64, entry_of(dst), 0);
        }
        self.address_into_r11(op);
        dynasm!(self.asm ; .arch x64 ; not r11);
        self.asm.store(Size::B64, entry_of(dst), R11);
    }

    /// Removes the entries that a store overlaps. It compares 32 bits of each address, which at worst drops too many.
    fn invalidate(&mut self, op: &Op, facts: &Facts) {
        if facts.live_entries().next().is_some() {
            self.address_into_r11(op);
        }
        for reg in facts.live_entries() {
            let loaded = self.speculation.tracking.as_ref().map_or(0, |tracking| tracking.entry_bytes[reg.index()]);
            let stored = i32::from(op.address.bytes);
            let loaded = i32::from(loaded);
            // From the load's first byte to the store's last is less than this only if they overlap.
            let span = stored + loaded - 1;
            self.asm.load(Size::B64, RCX, entry_of(reg));
            self.asm.lea(Size::B32, RCX, Rm::indexed(Some(RCX), R11, 0, stored));
            self.asm.lea(Size::B64, RCX, Rm::at(RCX, -span));
            dynasm!(self.asm ; .arch x64 ; bswap rcx ; movzx ecx, cl);
            self.if_rcx(RcxIs::NonZero, |emitter| emitter.asm.store_immediate(Size::B64, entry_of(reg), 0));
        }
    }

    /// Jumps over what follows if `checked` has its entry. What follows starts by counting the miss.
    fn skip_if_alat_hit(&mut self, op: &Op, checked: Operand, facts: &Facts) -> Option<ForwardEdge> {
        let mut hit = None;
        if let Some(reg) = checked.reg()
            && facts.possible_before.entries.contains(reg)
        {
            self.asm.load(Size::B64, RCX, entry_of(reg));
            hit = Some(self.skip_if_rcx(RcxIs::NonZero));
        }
        self.count_failure(op, field!(failures.alat_misses));
        hit
    }

    pub(super) fn check_alat(&mut self, op: &Op, facts: &Facts, env: &RegionEnv, out: &mut RegionOutput) {
        let hit = self.skip_if_alat_hit(op, op.a, facts);
        self.side_exit(op, Branch::Jmp, env, out);
        if let Some(hit) = hit {
            self.join(hit);
        }
    }

    pub(super) fn check_nat(&mut self, op: &Op, facts: &Facts, env: &RegionEnv, out: &mut RegionOutput) {
        let Some(checked) = op.a.reg().filter(|&reg| facts.possible_before.nats.contains(reg)) else { return };
        self.asm.load_extended(Size::B8, RCX, nat_of(checked));
        self.if_rcx(RcxIs::NonZero, |emitter| {
            emitter.increment(Size::B64, field!(failures.nat_recoveries));
            emitter.count_block_failure(op);
            emitter.side_exit(op, Branch::Jmp, env, out);
        });
    }

    pub(super) fn check_value(&mut self, op: &Op, env: &RegionEnv, out: &mut RegionOutput) {
        self.difference_into_rcx(op);
        let right = self.skip_if_rcx(RcxIs::Zero);
        self.count_failure(op, field!(failures.value_mispredictions));
        self.side_exit(op, Branch::Jmp, env, out);
        self.join(right);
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
        self.if_rcx(RcxIs::Zero, |emitter| {
            emitter.asm.constant(RCX, site);
            emitter.asm.store(Size::B64, field!(failures.failing), RCX);
            emitter.asm.store_immediate(Size::B8, field!(jit.stepping), 1);
            dynasm!(emitter.asm ; .arch x64 ; pushfq ; or DWORD [rsp], flag::TRAP as i32 ; popfq);
        });
    }

    fn deferring(&mut self, op: &Op, allocated: &Op) {
        if op.is_float_arithmetic() {
            self.asm.legacy_rm(STMXCSR, spare(OLD_MXCSR));
        }
        self.speculation.deferring = Some(Vec::new());
        self.operation(allocated);
        if op.is_float_arithmetic() {
            self.asm.legacy_rm(STMXCSR, spare(NEW_MXCSR));
            self.asm.load(Size::B32, RCX, spare(NEW_MXCSR));
            self.asm.load(Size::B32, R11, spare(OLD_MXCSR));
            dynasm!(self.asm ; .arch x64 ; not ecx ; lea ecx, [rcx + r11 + 1]);
            let unchanged = self.skip_if_rcx(RcxIs::Zero);
            self.defer(op);
            self.join(unchanged);
        }
        let resume = self.asm.here();
        for (at, state) in self.speculation.deferring.take().unwrap_or_default() {
            self.speculation.deferrals.push(Deferral { op: *op, at, state, resting: self.resting, resume });
        }
    }

    /// Makes a speculative operation fail.
    fn defer(&mut self, op: &Op) {
        if op.is_float_arithmetic() {
            self.asm.legacy_rm(LDMXCSR, spare(OLD_MXCSR));
        }
        for reg in op.writes() {
            self.asm.store_immediate(Size::B8, nat_of(reg), 1);
        }
        if let Some(dst) = advanced_dst(op) {
            self.asm.store_immediate(Size::B64, entry_of(dst), 0);
        }
    }

    /// Emits the code that a faulting speculative operation is sent to. It goes after the region's.
    pub(super) fn finish_speculation(&mut self) {
        for Deferral { op, at, state, resting, resume } in std::mem::take(&mut self.speculation.deferrals) {
            self.state_map.defer(at, self.asm.here());
            self.state = state;
            self.resting = resting;
            self.release_scratch();
            self.defer(&op);
            self.blame(&op);
            self.asm.jump(resume);
        }
    }
}
