//! The clock, the [counters and the buffer](crate::cpu). This code changes EFLAGS only where the next operation replaces
//! them.

use std::mem::offset_of;
use std::ops::Range;

use dynasmrt::{DynasmApi, dynasm};
use plait_frontend::ir::{Address, Append, Op, Opcode, Operand, ScopeEdge, Size};

use super::Emitter;
use super::linkage::difference;
use super::path_plan::{PathPlan, replaces_flags};
use crate::cpu::{Cpu, DUE_BYTE, Path, Paths, Record, Table};
use crate::host::ClockUse;
use crate::host::x86_64::assembler::{Label, ReferenceKind, Rm};
use crate::host::x86_64::encodings::{Branch, INC, ShortBranch};
use crate::host::x86_64::placement::{CLOCK, field};
use crate::host::x86_64::registers::{Gpr, R11, RCX};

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

    fn advance_clock(&mut self, instructions: i32) {
        if instructions != 0 {
            self.asm.lea(Size::B64, CLOCK, Rm::at(CLOCK, instructions));
        }
    }

    /// Leaving when the buffer is nearly full is many times quicker than the fault at its end.
    pub(super) fn skip_if_buffer_is_due(&mut self) -> Label {
        self.asm.load_extended(Size::B8, RCX, Rm::Context((offset_of!(Cpu, counters.cursor) + DUE_BYTE) as i32));
        self.asm.short_branch(ShortBranch::Jrcxz)
    }

    pub(super) fn append_record(&mut self, op: &Op) {
        let Append { tag, later_instructions, unless_within, .. } = Append::of(op).unwrap_or_default();
        let unwanted = match op.opcode {
            Opcode::NoteIf(condition) => Some(self.asm.short_branch(ShortBranch::Jcc(condition.opposite()))),
            _ => unless_within.map(|values| self.skip_if_within(op, values)),
        };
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
        if let Some(unwanted) = unwanted {
            self.asm.bind(unwanted);
        }
    }

    /// The register that holds the value of `op`'s address: its base if that is all there is, and otherwise R11.
    fn address_as_value(&mut self, op: &Op) -> Gpr {
        let Address { base, index, shift, displacement, .. } = op.address;
        let pinned_base = base.and_then(|base| self.pinned(base));
        match (pinned_base, index, i32::try_from(displacement)) {
            (Some(base), None, Ok(0)) => return base,
            (Some(base), None, Ok(near)) => self.asm.lea(Size::B64, R11, Rm::at(base, near)),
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
