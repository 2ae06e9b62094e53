//! When a unit, a bus or a bank is busy. It may be asked for any time, in any order.

use std::collections::VecDeque;
use std::ops::Range;

/// How many periods are remembered. Before the oldest, it seems to have been idle.
const REMEMBERED: usize = 512;

/// In order, and with gaps between them.
#[derive(Clone, Default)]
pub struct Calendar(VecDeque<Range<u64>>);

impl Calendar {
    /// The first cycle from `earliest` that begins `length` idle ones.
    #[inline]
    pub fn first_gap(&self, earliest: u64, length: u64) -> u64 {
        if self.0.back().is_none_or(|last| last.end <= earliest) { earliest } else { self.search(earliest, length).1 }
    }

    /// The same, after the index of the period that follows it.
    fn search(&self, earliest: u64, length: u64) -> (usize, u64) {
        let mut index = self.0.partition_point(|period| period.end <= earliest);
        let mut start = earliest;
        while let Some(period) = self.0.get(index).filter(|period| period.start < start + length) {
            start = period.end;
            index += 1;
        }
        (index, start)
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// Takes that gap, and gives its start.
    pub fn reserve(&mut self, earliest: u64, length: u64) -> u64 {
        let (index, start) = self.search(earliest, length);
        match index.checked_sub(1).map(|before| &mut self.0[before]).filter(|before| before.end == start) {
            Some(before) => before.end += length,
            None if length == 0 => {}
            None => self.0.insert(index, start..start + length),
        }
        if self.0.len() > REMEMBERED {
            self.0.pop_front();
        }
        start
    }
}
