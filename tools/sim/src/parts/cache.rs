//! One level of cache. A line enters when it is asked for, with the time at which it will arrive.

use super::lru::Lru;
use crate::cause::Cause;
use crate::events::{Event, Events};
use crate::timestamp::Timestamp;

/// A cache's size and line size in bytes, and its associativity.
#[derive(Clone, Copy)]
pub struct Geometry {
    pub size: u32,
    pub ways: u32,
    pub line: u32,
}

pub struct Cache {
    pub line_shift: u32,
    pub latency: u64,
    pub cause: Cause,
    /// What a lookup and a miss count as.
    access_event: Event,
    miss_event: Event,
    arrivals: Lru<Timestamp>,
}

impl Cache {
    pub fn new(
        Geometry { size, ways, line }: Geometry,
        latency: u32,
        cause: Cause,
        [access_event, miss_event]: [Event; 2],
    ) -> Cache {
        Cache {
            line_shift: line.ilog2(),
            latency: latency.into(),
            cause,
            access_event,
            miss_event,
            arrivals: Lru::new(size / line, ways),
        }
    }

    #[inline]
    pub fn find(&mut self, address: u64) -> Option<Timestamp> {
        self.arrivals.get(address >> self.line_shift).copied()
    }

    #[inline]
    pub fn look_up(&mut self, address: u64, events: &mut Events) -> Option<Timestamp> {
        let arrival = self.find(address);
        events.count(self.access_event);
        events.count_if(self.miss_event, arrival.is_none());
        arrival
    }

    /// Gives the address of the line that it evicts.
    pub fn insert(&mut self, address: u64, arrival: Timestamp) -> Option<u64> {
        self.arrivals.insert(address >> self.line_shift, arrival).map(|line| line << self.line_shift)
    }

    /// Drops the lines of so many bytes from `address`.
    pub fn invalidate(&mut self, address: u64, bytes: u64) {
        for line in address >> self.line_shift..=(address + (bytes - 1)) >> self.line_shift {
            self.arrivals.remove(line);
        }
    }
}
