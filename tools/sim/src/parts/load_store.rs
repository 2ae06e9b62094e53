//! The load and store queues, and Chrysos and Emer's store sets, which predict the stores that a load must wait for.

use plait_translator::machine::CoreSizes;

use super::Ring;
use crate::dispersal::SYLLABLE;
use crate::stream::Step;
use crate::timestamp::Timestamp;

/// The sets are forgotten after this many loads, since otherwise they only grow.
const LOADS_BETWEEN_CLEARINGS: u32 = 1 << 18;

#[derive(Clone, Copy, Default)]
pub struct QueuedStore {
    /// The address of its step.
    code: u64,
    address: u64,
    bytes: u8,
    /// From when a load can see its address, and from when it can take its data.
    pub addressed: u64,
    pub known: u64,
    /// When it has gone to the cache.
    written: Timestamp,
}

pub struct LoadStoreQueues {
    /// When each load retires.
    loads: Ring<Timestamp>,
    stores: Ring<QueuedStore>,
    written: Timestamp,
    /// By a hash of the code's address, the set of each load and store that has been in a replay.
    sets: Vec<Option<u16>>,
    /// When all the stores so far of each set have their addresses.
    sets_known: Vec<u64>,
    loads_to_clearing: u32,
}

impl LoadStoreQueues {
    pub fn new(sizes: &CoreSizes) -> LoadStoreQueues {
        LoadStoreQueues {
            loads: Ring::new(sizes.loads),
            stores: Ring::new(sizes.stores),
            written: Timestamp::default(),
            sets: vec![None; sizes.store_sets as usize],
            sets_known: vec![0; sizes.store_sets as usize],
            loads_to_clearing: LOADS_BETWEEN_CLEARINGS,
        }
    }

    /// When there is an entry for the step in each queue that it needs.
    pub fn room_for(&self, step: &Step) -> Timestamp {
        let load = if step.loads { self.loads.oldest() } else { Timestamp::default() };
        if step.stores { load.max(self.stores.oldest().written) } else { load }
    }

    fn slot(&self, code: u64) -> Option<usize> {
        (code / SYLLABLE).checked_rem(self.sets.len() as u64).map(|slot| slot as usize)
    }

    fn set_of(&self, code: u64) -> Option<usize> {
        self.sets[self.slot(code)?].map(usize::from)
    }

    /// The cycle until which the load is told to wait.
    pub fn predicted_wait(&self, load: &Step) -> u64 {
        self.set_of(load.address).map_or(0, |set| self.sets_known[set])
    }

    /// An older store to the same bytes that a load at `cycle` would pass.
    pub fn passed_by(&self, load: &Step, address: u64, cycle: u64) -> Option<QueuedStore> {
        let overlaps = |store: &QueuedStore| {
            address.wrapping_sub(store.address) < store.bytes.into()
                || store.address.wrapping_sub(address) < load.in_window.bytes.into()
        };
        let queued = self.stores.youngest_first().take_while(|store| store.written.cycle() > cycle);
        queued.copied().find(|store| store.known > cycle && overlaps(store))
    }

    /// Puts the two in one set.
    pub fn learn(&mut self, load: &Step, store: &QueuedStore) {
        let Some(slots) = self.slot(load.address).zip(self.slot(store.code)).map(<[usize; 2]>::from) else { return };
        let set = slots.iter().filter_map(|&slot| self.sets[slot]).min().unwrap_or(slots[0] as u16);
        for slot in slots {
            self.sets[slot] = Some(set);
        }
    }

    pub fn add_load(&mut self, retired: Timestamp) {
        self.loads.push(retired);
        self.loads_to_clearing -= 1;
        if self.loads_to_clearing == 0 {
            self.loads_to_clearing = LOADS_BETWEEN_CLEARINGS;
            self.sets.fill(None);
        }
    }

    /// Stores leave in order, each no sooner than it is `writable`. Gives the cycle in which this one does.
    pub fn add_store(
        &mut self,
        store: &Step,
        address: Option<u64>,
        [addressed, known]: [u64; 2],
        writable: Timestamp,
    ) -> u64 {
        self.written = self.written.max(writable);
        let bytes = if address.is_some() { store.in_window.bytes } else { 0 };
        let address = address.unwrap_or(0);
        self.stores.push(QueuedStore { code: store.address, address, bytes, addressed, known, written: self.written });
        if let Some(set) = self.set_of(store.address) {
            self.sets_known[set] = self.sets_known[set].max(addressed);
        }
        self.written.cycle()
    }
}
