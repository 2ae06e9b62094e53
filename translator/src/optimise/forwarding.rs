//! Follows what memory holds, so that a load can take its value from an earlier store or load.
//!
//! A store through another pointer ends what is known, except of the frames that the region has pushed: a guard
//! [keeps those apart](super::sinking) from every other pointer. Once memory is shared, only those frames are followed, and
//! only until a store elsewhere might have given their address away.

use plait_frontend::ir::scalar::can_evaluate;
use plait_frontend::ir::{Access, Op, Opcode, Operand, Reg, Size};

use super::build::{Builder, Resolved, has_renamed_result};
use super::ssa::{GuestPoint, Term};
use super::state::{Area, Place, Slot};
use crate::Pass;

const MAX_SLOTS: usize = 64;

impl Builder<'_> {
    /// Says whether it has dealt with the operation. If not, the operation now has no memory operand.
    pub fn access_memory(&mut self, resolved: &mut Resolved) -> bool {
        let (op, Some(place)) = (resolved.op, resolved.place) else { unreachable!("memory has an address") };
        let is_atomic = op.access == Access::Locked || op.opcode == Opcode::Exchange;
        let is_simple = can_evaluate(op.opcode) && !is_atomic;
        let known = if is_simple && op.loads() { self.known_contents(&place, op.size) } else { None };
        match (known, resolved.term(1)) {
            (Some(contents), _) if !op.stores() => {
                self.forward(resolved, contents);
                return false;
            }
            (Some(contents), _) if op.dst2.is_none() && self.may_sink(&place) => {
                self.update(*resolved, contents, place)
            }
            (_, Some(value)) if op.opcode == Opcode::Move && op.stores() => self.store(*resolved, value, place),
            _ => self.access_as_it_is(*resolved, place),
        }
        true
    }

    fn known_contents(&self, place: &Place, size: Size) -> Option<Term> {
        let holds = |slot: &&Slot| slot.place.covers(place) && slot.place.offset == place.offset;
        let slot = self.state.slots.iter().find(holds).filter(|_| self.runs(Pass::Forwarding))?;
        Some(self.narrowed(slot.value, size))
    }

    fn forward(&mut self, resolved: &mut Resolved, contents: Term) {
        let Resolved { op, sources, place } = resolved;
        for (operand, source) in [&mut op.a, &mut op.b, &mut op.c].into_iter().zip(sources) {
            if *operand == Operand::Memory {
                *operand = Operand::Reg(Reg::RAX);
                *source = Some(contents);
            }
        }
        *place = None;
        self.counts[Pass::Forwarding] += 1;
    }

    /// Carries out a read-modify-write in registers. Its store must be one that cannot fault, since it comes last.
    fn update(&mut self, mut resolved: Resolved, contents: Term, place: Place) {
        self.forward(&mut resolved, contents);
        resolved.op.dst = Builder::SPARE_TEMPORARY.into();
        self.compute(resolved);
        let value = self.spare_temporary();
        self.sink(place, value);
    }

    fn store(&mut self, mut resolved: Resolved, value: Term, place: Place) {
        let size = resolved.op.size;
        let value = match value.as_constant() {
            Some(constant) => self.constant(constant << (64 - size.bits()) >> (64 - size.bits())),
            None => self.narrowed(value, size),
        };
        let changes_nothing = self.state.slot_at(&place).is_some_and(|slot| slot.value == value && slot.is_written);
        if changes_nothing && self.runs(Pass::Forwarding) {
            self.counts[Pass::Forwarding] += 1;
            return;
        }
        if self.may_sink(&place) {
            return self.sink(place, value);
        }
        let area = self.prepare_for_access(&resolved.op, &place);
        resolved.sources[1] = Some(value);
        let instruction = self.instruction(&resolved);
        self.emit(instruction);
        self.forget_overwritten(&place, area);
        self.note_real_store(&place);
        self.remember(Slot { place, value, area, is_written: true, is_sunk: false });
    }

    fn access_as_it_is(&mut self, resolved: Resolved, place: Place) {
        let op = resolved.op;
        let area = self.prepare_for_access(&op, &place);
        self.compute(resolved);
        if op.stores() {
            self.forget_overwritten(&place, area);
        } else if matches!(op.opcode, Opcode::Move | Opcode::ZeroExtend(_) | Opcode::SignExtend(_))
            && has_renamed_result(&op)
            && self.state.slots.iter().all(|slot| !slot.place.overlaps(&place))
            && let Some(value) = self.current().instructions.last().and_then(|load| load.writes[0])
        {
            self.remember(Slot { place, value: value.into(), area, is_written: false, is_sunk: false });
        }
    }

    /// Makes memory right for a real access.
    fn prepare_for_access(&mut self, op: &Op, place: &Place) -> Area {
        let here = GuestPoint::Site(self.site);
        if op.stores() && self.hints.memory_is_shared && !self.state.is_in_frame(place) {
            self.store_all_sunk(here);
            self.state.slots.clear();
            self.state.private_below = i64::MIN;
        }
        let area = self.area_of(place);
        let replaces = |slot: &Slot| op.opcode == Opcode::Move && op.stores() && place.covers(&slot.place);
        self.store_sunk(here, |slot| area == Area::Unknown || slot.place.overlaps(place) && !replaces(slot));
        area
    }

    /// Drops the slots that a store may have changed.
    pub fn forget_overwritten(&mut self, place: &Place, area: Area) {
        self.state.slots.retain(|slot| match (area, slot.area) {
            _ if slot.place.pointer == place.pointer => !slot.place.overlaps(place),
            (Area::Frame, Area::Elsewhere) | (Area::Elsewhere, Area::Frame) => true,
            _ => false,
        });
    }

    pub fn remember(&mut self, slot: Slot) {
        let slots = &mut self.state.slots;
        if slots.len() == MAX_SLOTS
            && let Some(oldest) = slots.iter().position(|slot| !slot.is_sunk)
        {
            slots.remove(oldest);
        }
        if slot.area == Area::Frame || !self.hints.memory_is_shared {
            slots.push(slot);
        }
    }
}
