//! The two branch target buffers of Hwu, Conte and Chang. Both are fully associative, and fall through on a miss.

use super::lru::Lru;

/// Where a branch goes: `None` to fall through, and 0 for the one target of a direct branch.
pub type Way = Option<u64>;

/// Holds the branches that were taken last time.
pub struct SimpleBtb(Lru<u64>);

impl SimpleBtb {
    pub fn new(entries: u32) -> SimpleBtb {
        SimpleBtb(Lru::fully_associative(entries))
    }

    /// Gives its prediction, and learns the truth.
    pub fn predict(&mut self, branch: u64, actual: Way) -> Way {
        match (self.0.get(branch), actual) {
            (Some(known), Some(target)) => Some(std::mem::replace(known, target)),
            (Some(&mut known), None) => {
                self.0.remove(branch);
                Some(known)
            }
            (None, _) => {
                actual.into_iter().for_each(|target| self.0.insert(branch, target));
                None
            }
        }
    }
}

/// Holds every branch, with a two-bit counter.
pub struct CounterBtb(Lru<(u8, u64)>);

impl CounterBtb {
    pub fn new(entries: u32) -> CounterBtb {
        CounterBtb(Lru::fully_associative(entries))
    }

    pub fn predict(&mut self, branch: u64, actual: Way) -> Way {
        let Some((counter, target)) = self.0.get(branch) else {
            self.0.insert(branch, actual.map_or((1, 0), |target| (2, target)));
            return None;
        };
        let predicted = (*counter >= 2).then_some(*target);
        (*counter, *target) = actual.map_or((counter.saturating_sub(1), *target), |to| (3.min(*counter + 1), to));
        predicted
    }
}
