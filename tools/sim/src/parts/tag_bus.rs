//! Counts the comparisons of a content-addressed wake-up: in each cycle, every tag that is broadcast against every tag
//! of an entry that is waiting.

use std::collections::VecDeque;

#[derive(Clone, Copy, Default)]
struct Tags {
    broadcast: u32,
    waiting: u32,
}

/// Operations come in program order and not by cycle, so each pair is counted when the second of the two is added.
#[derive(Default)]
pub struct TagBus {
    first: u64,
    /// One for each cycle from `first`.
    cycles: VecDeque<Tags>,
}

impl TagBus {
    /// Nothing more will be added before `cycle`.
    pub fn forget_before(&mut self, cycle: u64) {
        let passed = cycle.saturating_sub(self.first);
        self.cycles.drain(..self.cycles.len().min(passed as usize));
        self.first += passed;
    }

    fn index_of(&mut self, cycle: u64) -> usize {
        let index = (cycle - self.first) as usize;
        if index >= self.cycles.len() {
            self.cycles.resize(index + 1, Tags::default());
        }
        index
    }

    /// Gives the comparisons that this adds.
    pub fn broadcast(&mut self, cycle: u64, tags: u32) -> u64 {
        if tags == 0 {
            return 0;
        }
        let index = self.index_of(cycle);
        self.cycles[index].broadcast += tags;
        u64::from(tags * self.cycles[index].waiting)
    }

    /// The same, for an entry that waits from cycle `first` to `last`.
    pub fn wait(&mut self, first: u64, last: u64, tags: u32) -> u64 {
        if tags == 0 {
            return 0;
        }
        let range = self.index_of(first)..=self.index_of(last);
        let mut broadcasts = 0;
        for cycle in self.cycles.range_mut(range) {
            cycle.waiting += tags;
            broadcasts += u64::from(cycle.broadcast);
        }
        broadcasts * u64::from(tags)
    }
}
