//! The two branch target buffers of Hwu, Conte and Chang. Both are fully associative, and fall through on a miss.

use super::lru::Lru;

/// Where a branch goes: `None` to fall through, and 0 for the one target of a direct branch.
pub type Destination = Option<u64>;

/// Holds the branches that were taken last time.
pub struct SimpleBtb(Lru<u64>);

impl SimpleBtb {
    pub fn new(entries: u32) -> SimpleBtb {
        SimpleBtb(Lru::fully_associative(entries))
    }

    /// Gives its prediction, and trains on the outcome.
    pub fn predict(&mut self, branch: u64, actual: Destination) -> Destination {
        match (self.0.get(branch), actual) {
            (Some(known), Some(target)) => Some(std::mem::replace(known, target)),
            (Some(&mut known), None) => {
                self.0.remove(branch);
                Some(known)
            }
            (None, _) => {
                if let Some(target) = actual {
                    self.0.insert(branch, target);
                }
                None
            }
        }
    }
}

/// States of a two-bit saturating counter.
const WEAKLY_NOT_TAKEN: u8 = 1;
const WEAKLY_TAKEN: u8 = 2;
const STRONGLY_TAKEN: u8 = 3;

#[derive(Clone, Copy, Default)]
struct CounterEntry {
    counter: u8,
    target: u64,
}

/// Holds every branch, with a two-bit counter.
pub struct CounterBtb(Lru<CounterEntry>);

impl CounterBtb {
    pub fn new(entries: u32) -> CounterBtb {
        CounterBtb(Lru::fully_associative(entries))
    }

    pub fn predict(&mut self, branch: u64, actual: Destination) -> Destination {
        let Some(entry) = self.0.get(branch) else {
            let counter = if actual.is_some() { WEAKLY_TAKEN } else { WEAKLY_NOT_TAKEN };
            self.0.insert(branch, CounterEntry { counter, target: actual.unwrap_or(0) });
            return None;
        };
        let predicted = (entry.counter >= WEAKLY_TAKEN).then_some(entry.target);
        match actual {
            Some(target) => *entry = CounterEntry { counter: STRONGLY_TAKEN.min(entry.counter + 1), target },
            None => entry.counter = entry.counter.saturating_sub(1),
        }
        predicted
    }
}
