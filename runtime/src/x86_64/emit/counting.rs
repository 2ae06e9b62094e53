//! Counters and notes, as [`Tallies`](crate::counting::Tallies) describes them. This code changes EFLAGS only where
//! the next operation replaces them.

use std::mem::offset_of;
use std::ops::Range;

use dynasmrt::{DynasmApi, dynasm};
use plait_frontend::form::notes::{Subject, unnoted_values};
use plait_frontend::ir::{Op, Opcode, Operand, Size};

use super::Emitter;
use super::linkage::difference;
use super::route::{Route, replaces_flags};
use crate::counting::{DUE_BYTE, Note, Path, Paths, Table};
use crate::cpu::Cpu;
use crate::x86_64::assembler::{Encoding, JRCXZ, R11, RCX, Rm, Skip};
use crate::x86_64::placement::{CLOCK, field};

#[derive(Clone, Copy)]
enum Flags {
    Live,
    Dead,
}

impl<'a> Emitter<'a> {
    /// Counts by paths, unless the runs that the code passes depend on more than its branches, or have no counters.
    pub(super) fn count_by(&mut self, paths: &'a mut Paths) {
        let suits = |op: &Op| !self.is_speculating(op) && (op.opcode != Opcode::Tally || op.a != Operand::None);
        if paths.has_room() && self.region.ops.iter().all(suits) {
            self.route = Some(Route::plan(self.region, paths));
        }
    }

    pub(super) fn path_at_head(&self, trace: usize) -> Path {
        self.route.as_ref().map_or(Path::EMPTY, |route| route.head(trace))
    }

    /// Comes before the region's operation with that index.
    #[inline]
    pub(super) fn follow_route(&mut self, index: usize) {
        let Some(path) = self.route.as_ref().map(|route| route.at[index]).filter(|&path| path != self.layout.path)
        else {
            return;
        };
        match &self.region.ops[index] {
            op if op.opcode == Opcode::Tally => self.layout.path = path,
            op if replaces_flags(op) && self.layout.flags == op.flags_out => self.chord(path, Flags::Dead),
            _ => self.chord(path, Flags::Live),
        }
    }

    #[inline]
    pub(super) fn change_path(&mut self, to: Path) {
        if self.layout.path != to {
            self.chord(to, Flags::Live);
        }
    }

    fn chord(&mut self, to: Path, flags: Flags) {
        let (from, Some(Route { paths, .. })) = (std::mem::replace(&mut self.layout.path, to), &mut self.route) else {
            return;
        };
        let (chord, elapsed) =
            (paths.add_chord(from, to), paths.instructions(from).wrapping_sub(paths.instructions(to)));
        self.add_to_counter(Table::Chords, chord, flags);
        self.advance_clock(elapsed as i32);
    }

    pub(super) fn tally(&mut self, op: &Op) {
        if self.route.is_none() {
            op.a.constant().inspect(|&run| self.add_to_counter(Table::Executions, run as usize, Flags::Live));
            self.advance_clock(op.b.constant().unwrap_or(0) as i32);
        }
    }

    /// As [`Tallies::count_failure`](crate::counting::Tallies::count_failure).
    pub(super) fn tally_failure(&mut self, op: &Op) {
        if let run @ 1.. = self.region[op.site].run {
            self.add_to_counter(Table::Failures, run as usize, Flags::Live);
        }
    }

    fn add_to_counter(&mut self, table: Table, counter: usize, flags: Flags) {
        self.mirror = None;
        self.asm.load(Size::B64, R11, field!(tallies.counters));
        let counter = Rm::at(R11, table.offset(counter) as i32);
        match flags {
            Flags::Dead => self.asm.legacy(Encoding::sized(0xff, Size::B64), 0, counter),
            Flags::Live => {
                self.asm.load(Size::B64, RCX, counter);
                self.asm.lea(Size::B64, RCX, Rm::at(RCX, 1));
                self.asm.store(Size::B64, counter, RCX);
            }
        }
    }

    fn advance_clock(&mut self, instructions: i32) {
        if instructions != 0 {
            self.asm.lea(Size::B64, CLOCK, Rm::at(CLOCK, instructions));
        }
    }

    /// Leaving when the buffer is nearly full is many times quicker than the fault at its end.
    pub(super) fn skip_if_notes_are_due(&mut self) -> Skip {
        self.asm.load_extended(Size::B8, RCX, Rm::Context((offset_of!(Cpu, tallies.cursor) + DUE_BYTE) as i32));
        self.asm.skip(JRCXZ)
    }

    pub(super) fn note(&mut self, op: &Op) {
        const JUMP_IF: u8 = 0x70;
        let unwanted = match op.opcode {
            Opcode::NoteIf(condition) => Some(self.asm.skip(JUMP_IF + condition.opposite() as u8)),
            _ => unnoted_values(op).map(|values| self.skip_if_within(op, values)),
        };
        let entry = |offset: usize| Rm::at(RCX, offset as i32);
        self.take(RCX);
        self.asm.load(Size::B64, RCX, field!(tallies.cursor));
        self.mark(op.site);
        self.put(Size::B32, entry(offset_of!(Note, subject)), Subject::of(op).0 as i32);
        if op.a != Operand::None {
            self.store_sum(op, entry(offset_of!(Note, value)), op.a, 0);
        }
        let stack = op.address.base.map_or(Operand::None, Operand::Reg);
        self.store_sum(op, entry(offset_of!(Note, stack)), stack, op.address.displacement);
        let lag = self.route.as_ref().map_or(0, |route| route.paths.instructions(self.layout.path) as i32);
        self.advance_clock(lag);
        self.asm.store(Size::B64, entry(offset_of!(Note, clock)), CLOCK);
        self.advance_clock(-lag);
        self.asm.lea(Size::B64, RCX, entry(size_of::<Note>()));
        self.asm.store(Size::B64, field!(tallies.cursor), RCX);
        unwanted.into_iter().for_each(|unwanted| self.asm.land(unwanted));
    }

    fn skip_if_within(&mut self, op: &Op, values: Range<u64>) -> Skip {
        self.take(RCX);
        let value = self.in_register(op, op.a);
        difference(self.asm, Size::B64, value, values.start);
        // The top bytes of the offset, and of the offset less the length, add up to 255 only if it is in between.
        self.asm.lea(Size::B64, R11, Rm::at(RCX, -((values.end - values.start) as i32)));
        dynasm!(self.asm ; .arch x64 ; bswap rcx ; bswap r11 ; lea ecx, [rcx + r11 + 1] ; movzx ecx, cl);
        self.asm.skip(JRCXZ)
    }

    /// Uses R11, unless the value is pinned and there is nothing to add.
    fn store_sum(&mut self, op: &Op, dst: Rm, value: Operand, addend: i64) {
        let mut source = value.reg().and_then(|reg| self.pinned(reg)).unwrap_or_else(|| {
            self.load(op, R11, value);
            R11
        });
        if addend != 0 {
            self.asm.lea(Size::B64, R11, Rm::at(source, addend as i32));
            source = R11;
        }
        self.asm.store(Size::B64, dst, source);
    }
}
