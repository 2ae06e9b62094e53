//! `speculative-stores`: loads and their users rise above a store's place, and above the branches that it has to wait for.
//!
//! A load that surely reads what a store has written takes the value from the store's register. For one that only may, a
//! [chosen](super::selection) store rises too, into the machine's store buffer, and is confirmed in its own place.

use plait_frontend::ir::speculation::StoreBufferUse;
use plait_frontend::ir::{Access, Effect, Op, Opcode, Operand, Size};

use super::split::with_loaded;
use crate::dependence::{MemoryLocation, Overlap};
use crate::timing::{is_float, is_move};

pub(super) const ENTRIES: usize = 8;

struct BufferedStore {
    location: MemoryLocation,
    bytes: u8,
    value: Operand,
}

#[derive(Default)]
pub(super) struct StoreBuffer(Vec<BufferedStore>);

fn is_scalar_move(op: &Op) -> bool {
    is_move(op) && !is_float(op) && op.size <= Size::B64 && op.access == Access::Plain && op.guard.is_none()
}

pub(super) fn is_scalar_store(op: &Op) -> bool {
    op.stores() && op.opcode == Opcode::Move && is_scalar_move(op)
}

impl StoreBuffer {
    /// Moves past an operation of the renamed trace, which accesses `location` if it accesses anything.
    pub fn advance(&mut self, op: &Op, location: MemoryLocation) {
        self.0.retain(|entry| {
            let may_be_stale = op.stores() && entry.location.overlap(&location) != Overlap::Never;
            op.effect() != Effect::Barrier && !may_be_stale && op.writes().all(|reg| entry.value != reg.into())
        });
        if is_scalar_store(op) || StoreBufferUse::of(op) == Some(StoreBufferUse::Enter) {
            self.0.drain(..self.0.len().saturating_sub(ENTRIES - 1));
            self.0.push(BufferedStore { location, bytes: op.address.bytes, value: op.b });
        }
    }

    /// `load`, reading the buffer in place of memory, if an entry has all of its bytes.
    pub fn serve(&self, load: Op, location: MemoryLocation) -> Option<Op> {
        if !load.loads() || !is_scalar_move(&load) {
            return None;
        }
        let covers = |entry: &&BufferedStore| {
            entry.location.distance_to(&location) == Some(0) && entry.bytes >= load.address.bytes
        };
        let entry = self.0.iter().find(covers)?;
        Some(with_loaded(load, entry.value))
    }
}
