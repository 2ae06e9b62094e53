//! The load and store queues: forwarding, and finding the loads that must be replayed.

use plait_frontend::state::Vector;

use super::issue::MustBeOldest;
use super::{Age, Slot, Window};
use crate::memory::{Span, access};

/// No operation needs more.
const ALIGNMENT: usize = size_of::<Vector>();

/// What an operation accesses in place of memory.
#[repr(C, align(32))]
pub(super) struct Buffer {
    bytes: [u8; 2 * ALIGNMENT],
    offset: usize,
}

impl Buffer {
    /// So that an access which would fault for its alignment still does.
    pub fn aligned_like(address: u64) -> Buffer {
        Buffer { bytes: [0; 2 * ALIGNMENT], offset: address as usize % ALIGNMENT }
    }

    pub fn contents(&mut self) -> &mut Vector {
        self.bytes[self.offset..].first_chunk_mut().expect("the offset is less than a vector")
    }
}

/// Whether so many bytes are read or written in one scalar access.
pub(super) fn is_scalar(bytes: u8) -> bool {
    matches!(bytes, 1 | 2 | 4 | 8)
}

fn read(address: u64, bytes: u8) -> Option<Vector> {
    let mut contents = Vector::default();
    if is_scalar(bytes) {
        contents[..size_of::<u64>()].copy_from_slice(&access::load(address, bytes).ok()?.to_le_bytes());
    } else {
        access::read(address, &mut contents[..bytes.into()]).ok()?;
    }
    Some(contents)
}

impl Slot<'_> {
    pub(super) fn bytes(&self) -> u8 {
        self.at.region.decoded_ops[self.op.index].bytes
    }

    fn span(&self) -> Span {
        Span { address: self.address, bytes: self.bytes() }
    }

    fn overlaps(&self, other: &Slot) -> bool {
        self.span().overlaps(other.span())
    }

    /// Whether memory no longer has what it loaded, now that all before it has retired. This stands for the snooping that
    /// keeps x86's order between threads, and also sees stores that were deferred, or made through a page's other address.
    pub(super) fn has_lost_its_value(&self) -> bool {
        self.loaded.is_some_and(|loaded| read(self.address, self.bytes()) != Some(loaded))
    }
}

impl Window<'_> {
    /// Memory, under the older stores that have issued.
    pub(super) fn load(&mut self, age: Age) -> Result<Vector, MustBeOldest> {
        let load = self.slot(age);
        let mut contents = read(load.address, load.bytes()).ok_or(MustBeOldest)?;
        let older = self.stores.iter().take_while(|&&store| store < age).map(|&store| self.slot(store));
        for store in older.filter(|store| store.overlaps(load)) {
            if let Some(stored) = &store.stored {
                store.span().forward(stored, load.span(), &mut contents);
            }
        }
        self.slot_mut(age).loaded = Some(contents);
        Ok(contents)
    }

    /// Queues a store's data, and marks the younger loads that have issued without it.
    pub(super) fn store(&mut self, age: Age, contents: Vector) {
        self.slot_mut(age).stored = Some(contents);
        for position in self.loads.partition_point(|&load| load <= age)..self.loads.len() {
            let load = self.loads[position];
            if self.slot(load).loaded.is_some() && self.slot(load).overlaps(self.slot(age)) {
                self.slot_mut(load).has_passed_store = true;
            }
        }
    }
}
