//! The clock and the [counters](crate::cpu). This code changes EFLAGS only where the next operation replaces them.

use std::mem::offset_of;

use dynasmrt::dynasm;
use plait_frontend::ir::{Op, Opcode, Operand, ScopeEdge, Size};

use super::Emitter;
use super::path_plan::{PathPlan, replaces_flags};
use crate::cpu::{Cpu, Path, Paths, Table};
use crate::host::ClockUse;
use crate::host::x86_64::assembler::{ReferenceKind, Rm};
use crate::host::x86_64::encodings::{Branch, INC, ShortBranch};
use crate::host::x86_64::placement::{CLOCK, field};
use crate::host::x86_64::registers::{R11, RCX};

#[derive(Clone, Copy)]
enum Flags {
    Live,
    Dead,
}

impl<'a> Emitter<'a> {
    /// Counts by paths, unless the blocks that the code passes depend on more than its branches or have no counters, or
    /// the EPIC core may take over.
    pub(super) fn count_by(&mut self, paths: &'a mut Paths) {
        let suits = |op: &Op| op.guard.is_none() && (op.opcode != Opcode::Tally || op.a != Operand::None);
        if paths.has_room()
            && self.deoptimisations.is_none()
            && self.options.clock != ClockUse::Checked
            && self.region.ops.iter().all(suits)
        {
            self.path_plan = Some(PathPlan::new(self.region, paths));
        }
    }

    pub(super) fn path_at_head(&self, trace: usize) -> Path {
        self.path_plan.as_ref().map_or(Path::EMPTY, |path_plan| path_plan.head(trace))
    }

    /// Comes before the region's operation with that index.
    #[inline]
    pub(super) fn follow_path_plan(&mut self, index: usize) {
        let Some(path_plan) = &self.path_plan else { return };
        let path = path_plan.at[index];
        if path == self.state.path {
            return;
        }
        match &self.region.ops[index] {
            op if op.opcode == Opcode::Tally && ScopeEdge::of(op).is_none() => self.state.path = path,
            op if replaces_flags(op) && self.state.flags == op.flags_out => self.chord(path, Flags::Dead),
            _ => self.chord(path, Flags::Live),
        }
    }

    #[inline]
    pub(super) fn change_path(&mut self, to: Path) {
        if self.state.path != to {
            self.chord(to, Flags::Live);
        }
    }

    fn chord(&mut self, to: Path, flags: Flags) {
        let from = std::mem::replace(&mut self.state.path, to);
        let Some(PathPlan { paths, .. }) = &mut self.path_plan else { return };
        let chord = paths.add_chord(from, to);
        let elapsed = paths.instructions(from).wrapping_sub(paths.instructions(to));
        self.add_to_counter(Table::Chords, chord, flags);
        self.advance_clock(elapsed as i32);
    }

    pub(super) fn count_block(&mut self, op: &Op) {
        if let Some(edge) = ScopeEdge::of(op) {
            return self.cross_scope_edge(op, edge);
        }
        if self.path_plan.is_some() {
            return;
        }
        let instructions = op.b.constant().unwrap_or(0) as i32;
        if self.options.clock == ClockUse::Checked && instructions > 0 {
            self.stop_unless_time_for(instructions, op);
        }
        if let Some(block) = op.a.constant() {
            self.add_to_counter(Table::Executions, block as usize, Flags::Live);
        }
        self.advance_clock(instructions);
    }

    /// The path is empty here, so that no chord spans two tables.
    fn cross_scope_edge(&mut self, op: &Op, edge: ScopeEdge) {
        self.take(RCX);
        let stack = self.in_register(op, op.a);
        let opens = edge == ScopeEdge::Open;
        self.asm.load(Size::B64, RCX, field!(counters.scope));
        if !opens {
            dynasm!(self.asm ; .arch x64 ; not rcx);
            self.asm.lea(Size::B64, RCX, Rm::indexed(Some(RCX), stack, 0, 1));
        }
        let is_unchanged = self.asm.branch(Branch::UnlessRcxIsZero, 0);
        self.asm.store(Size::B64, field!(counters.scope), if opens { stack } else { RCX });
        let tables = offset_of!(Cpu, counters.scope_tables) + usize::from(opens) * size_of::<u64>();
        self.asm.load(Size::B64, RCX, Rm::Context(tables as i32));
        self.asm.store(Size::B64, field!(counters.tables), RCX);
        self.asm.patch_branch(is_unchanged, self.asm.here());
    }

    /// The breakpoint at an exact point sends the thread to the dispatcher, as it does in retired code.
    fn stop_unless_time_for(&mut self, instructions: i32, op: &Op) {
        self.take(RCX);
        self.asm.load(Size::B64, RCX, field!(clock.deadline));
        dynasm!(self.asm ; .arch x64 ; not rcx);
        self.asm.lea(Size::B64, RCX, Rm::indexed(Some(RCX), CLOCK, 0, instructions));
        // This is the time that will be left, whose top byte is zero unless it is negative.
        dynasm!(self.asm ; .arch x64 ; not rcx ; bswap rcx ; movzx ecx, cl);
        let has_time = self.asm.short_branch(ShortBranch::Jrcxz);
        self.mark(op.site);
        dynasm!(self.asm ; .arch x64 ; int3);
        self.asm.bind(has_time);
    }

    fn add_to_counter(&mut self, table: Table, counter: usize, flags: Flags) {
        self.vacate(R11);
        self.resting = self.state.integers;
        self.asm.load(Size::B64, R11, field!(counters.tables));
        let counter = Rm::at(R11, table.offset(counter) as i32);
        match flags {
            Flags::Dead => self.asm.legacy_rm(INC.sized(Size::B64), counter),
            Flags::Live => {
                // Only cold code can move, and it has no chords.
                self.asm.load(Size::B64, RCX, counter);
                self.asm.note_field(ReferenceKind::BlockOffset);
                self.asm.lea(Size::B64, RCX, Rm::at(RCX, 1));
                self.asm.store(Size::B64, counter, RCX);
                self.asm.note_field(ReferenceKind::BlockOffset);
            }
        }
    }

    pub(super) fn advance_clock(&mut self, instructions: i32) {
        if instructions != 0 {
            self.asm.lea(Size::B64, CLOCK, Rm::at(CLOCK, instructions));
        }
    }
}
