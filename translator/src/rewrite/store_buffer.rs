//! `speculative-stores`: a store's value is buffered as soon as it is known, and later loads take it from there.
//!
//! The buffer is made of registers and searched while translating. The store's own operation stays in guest order, where
//! it *confirms* the entry: it writes memory, or raises the fault. An earlier exit or fault cancels the entry, by never
//! getting there. So loads and their users rise above the store, and above the branches that it has to wait for.

use plait_frontend::ir::{Access, Effect, Op, Opcode, Operand, Size};

use super::split::with_loaded;
use crate::dependence::{Overlap, Place};
use crate::timing::is_transfer;

const ENTRIES: usize = 8;

struct Entry {
    place: Place,
    bytes: u8,
    value: Operand,
}

#[derive(Default)]
pub(super) struct StoreBuffer(Vec<Entry>);

fn is_scalar_transfer(op: &Op) -> bool {
    is_transfer(op) && op.size <= Size::B64 && op.access == Access::Plain && op.guard.is_none()
}

impl StoreBuffer {
    /// Moves past an operation of the renamed trace, which accesses `place` if it accesses anything.
    pub fn follow(&mut self, op: &Op, place: Place) {
        self.0.retain(|entry| {
            let may_be_stale = op.stores() && entry.place.overlap(&place, false) != Overlap::Never;
            op.effect() != Effect::Barrier && !may_be_stale && op.writes().all(|reg| entry.value != reg.into())
        });
        if op.stores() && op.opcode == Opcode::Move && is_scalar_transfer(op) {
            self.0.drain(..self.0.len().saturating_sub(ENTRIES - 1));
            self.0.push(Entry { place, bytes: op.address.bytes, value: op.b });
        }
    }

    /// `load`, reading the buffer in place of memory, if an entry has all of its bytes.
    pub fn serve(&self, load: Op, place: Place) -> Option<Op> {
        let covers = |entry: &&Entry| entry.place.distance_to(&place) == Some(0) && entry.bytes >= load.address.bytes;
        let entry = self.0.iter().find(covers).filter(|_| load.loads() && is_scalar_transfer(&load))?;
        Some(with_loaded(load, entry.value))
    }
}
