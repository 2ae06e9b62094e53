//! Puts off stores to the frames that the region has pushed, and guards those frames against other pointers.
//!
//! A sunk store is part of each snapshot, and is carried out at an exit or before an access that may read it. Most are
//! overwritten first. A store sinks only between two real ones, so any that would fault still does so in its place.

use plait_frontend::ir::{Address, Guard, Op, Opcode, Operand, Reg, Size};
use rustc_hash::FxHashMap;

use super::build::{Builder, set_address};
use super::cfg::NodeId;
use super::ssa::{BlockId, GuestPoint, Instruction, Naming, Term, Value};
use super::state::{Area, MAX_FRAME_BYTES, Place, Pointer, Slot};
use crate::Pass;

/// Each is paid for at every exit, and makes every snapshot longer.
const MAX_SUNK: usize = 32;
/// A guard for one offset serves those up to this far above it.
const GUARDED_BYTES: i64 = Guard::WINDOW_BYTES - MAX_FRAME_BYTES;

#[derive(Clone)]
struct GuardRecord {
    node: NodeId,
    block: BlockId,
    position: usize,
    /// The offsets that rely on it. It tests the lowest.
    offsets: std::ops::Range<i64>,
    /// What its pointer operand already includes.
    included: i64,
}

/// The guards so far, by their stack pointer and the pointer that they test.
#[derive(Default)]
pub struct Guards(FxHashMap<(Value, Pointer), Vec<GuardRecord>>);

impl Guards {
    pub fn forget_from(&mut self, first: BlockId) {
        for records in self.0.values_mut() {
            records.retain(|record| record.block < first);
        }
    }
}

impl Builder<'_> {
    /// A push proves that nothing below the stack pointer is in use, so no other thread can be looking there.
    pub fn note_push(&mut self, instruction: &[Op]) {
        let below = Address::new(Reg::RSP, -8, 8);
        let pushes = |pair: &[Op]| {
            (pair[0].stores() && pair[0].address == below)
                && (pair[1].opcode, pair[1].dst, pair[1].address)
                    == (Opcode::Lea, Reg::RSP.into(), Address { bytes: 0, ..below })
        };
        if self.hints.memory_is_shared && instruction.windows(2).any(pushes) {
            let top = self.state.registers[Reg::RSP.index()].offset.min(0);
            self.state.private_below = self.state.private_below.max(top);
        }
    }

    pub fn may_sink(&self, place: &Place) -> bool {
        let state = &self.state;
        self.runs(Pass::Sinking)
            && !self.is_leaving
            && state.is_in_frame(place)
            && (state.touched.start <= place.offset && place.end() <= state.touched.end)
            && state.slots.iter().filter(|slot| slot.is_sunk && !place.covers(&slot.place)).count() < MAX_SUNK
            && state.slots.iter().all(|slot| !slot.is_sunk || !slot.place.overlaps(place) || place.covers(&slot.place))
    }

    pub fn sink(&mut self, place: Place, value: Term) {
        self.forget_overwritten(&place, Area::Frame);
        self.remember(Slot { place, value, area: Area::Frame, is_written: true, is_sunk: true });
        self.counts[Pass::Sinking] += 1;
    }

    pub fn note_real_store(&mut self, place: &Place) {
        if self.state.is_in_frame(place) {
            let touched = &mut self.state.touched;
            let is_first = touched.is_empty();
            *touched = if is_first {
                place.offset..place.end()
            } else {
                touched.start.min(place.offset)..touched.end.max(place.end())
            };
        }
    }

    pub fn store_all_sunk(&mut self, point: GuestPoint) {
        self.store_sunk(point, |_| true);
    }

    /// Carries out the sunk stores that are `wanted`. They share a snapshot, since making one again does no harm.
    pub fn store_sunk(&mut self, point: GuestPoint, wanted: impl Fn(&Slot) -> bool) {
        let is_due = |slot: &Slot| slot.is_sunk && wanted(slot);
        let due: Vec<Slot> = self.state.slots.iter().copied().filter(is_due).collect();
        if due.is_empty() {
            return;
        }
        let snapshot = self.snapshot(point);
        for Slot { place, value, .. } in due {
            let size = Size::ALL[place.bytes.ilog2() as usize];
            let mut store = Instruction::new(Op::new(Opcode::Move, size).to(Operand::Memory).b(value.offset));
            if value.base.is_some() {
                store.read(1, self.in_register(value));
            }
            set_address(&mut store, &place);
            store.snapshot = Some(snapshot.clone());
            self.emit(store);
        }
        for slot in &mut self.state.slots {
            slot.is_sunk &= !wanted(slot);
        }
    }

    /// Where an access lies, with a guard if that is worth knowing.
    pub fn area_of(&mut self, place: &Place) -> Area {
        let state = &self.state;
        if state.is_in_frame(place) {
            Area::Frame
        } else if place.pointer == state.stack_pointer() {
            if place.offset >= 0 || place.end() <= -MAX_FRAME_BYTES { Area::Elsewhere } else { Area::Unknown }
        } else if self.extend_guard(place) {
            Area::Elsewhere
        } else if self.state.slots.iter().any(|slot| slot.area == Area::Frame) && !self.has_failed() {
            self.add_guard(place);
            Area::Elsewhere
        } else {
            Area::Unknown
        }
    }

    /// Whether the thread has kept stopping at the current instruction.
    pub fn has_failed(&self) -> bool {
        self.hints.failed_sites.contains(&self.region[self.site].address)
    }

    /// Makes a guard that every path has passed serve `place` too, if there is one near enough.
    fn extend_guard(&mut self, place: &Place) -> bool {
        let may_move = !self.has_failed();
        let Some(records) = self.guards.0.get_mut(&(self.state.stack, place.pointer)) else { return false };
        for record in records.iter_mut().filter(|record| self.state.dominators.contains(record.node)) {
            let offsets = record.offsets.start.min(place.offset)..record.offsets.end.max(place.end());
            let guard = &mut self.function.blocks[record.block].instructions[record.position].op;
            // A guard that has been moved could fail for this access, and have its own blamed.
            let stays = offsets.start == record.offsets.start;
            if offsets.end.abs_diff(offsets.start) <= GUARDED_BYTES as u64
                && (stays || may_move)
                && i32::try_from(offsets.start.wrapping_sub(record.included)).is_ok()
            {
                guard.c = offsets.start.wrapping_sub(record.included).into();
                record.offsets = offsets;
                return true;
            }
        }
        false
    }

    fn add_guard(&mut self, place: &Place) {
        let (pointer, included) = match place.pointer {
            Pointer { base: Some(base), index: None, .. } if i32::try_from(place.offset).is_ok() => (base, 0),
            _ => {
                let mut sum = Instruction::new(Op::new(Opcode::Lea, Size::B64));
                set_address(&mut sum, &Place { bytes: 0, ..*place });
                (self.emit_value(sum, Naming::Free), place.offset)
            }
        };
        let mut guard = Instruction::new(Op::new(Opcode::SafePoint, Size::B64).c(place.offset - included));
        guard.read(0, pointer);
        guard.read(1, self.state.stack);
        guard.snapshot = Some(self.snapshot(GuestPoint::Site(self.site)));
        let position = self.current().instructions.len();
        self.emit(guard);
        let record =
            GuardRecord { node: self.node, block: self.block, position, offsets: place.offset..place.end(), included };
        self.guards.0.entry((self.state.stack, place.pointer)).or_default().push(record);
    }
}
