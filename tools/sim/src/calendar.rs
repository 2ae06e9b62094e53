//! Hands out issue slots, and charges every cycle to exactly one cause.
//!
//! Cores book operations in program order, but for any cycle. One that books beyond all the others leaves a gap, which is
//! charged to what it waited for. If a later one issues in the gap, that cycle is refunded.

use crate::cause::{Cause, Cycles, Moment};

/// How far behind the latest operation another may still issue, on a core that reorders and on one that does not. The
/// second keeps the calendar in the host's cache. Both are powers of two.
const LONG_MEMORY: usize = 1 << 16;
const SHORT_MEMORY: usize = 4;

#[derive(Clone, Copy)]
struct Cycle {
    busy_units: u32,
    place: u32,
    issued: u8,
    cause: Cause,
}

pub struct Calendar {
    width: u8,
    /// The first cycle that has not been charged. Time starts at 1.
    horizon: u64,
    /// A ring.
    recent: Vec<Cycle>,
    /// One for each place.
    pub accounts: Vec<Cycles>,
}

impl Calendar {
    pub fn new(width: u8) -> Calendar {
        let idle = Cycle { busy_units: 0, place: 0, issued: 0, cause: Cause::Issuing };
        Calendar { width, horizon: 1, recent: vec![idle; SHORT_MEMORY], accounts: Vec::new() }
    }

    /// Lets operations be booked before those that precede them. It comes before any is booked.
    pub fn allow_reordering(&mut self) {
        self.recent.resize(LONG_MEMORY, self.recent[0]);
    }

    #[inline]
    fn index_of(&self, cycle: u64) -> usize {
        cycle as usize & (self.recent.len() - 1)
    }

    /// The first cycle that is still remembered when the horizon is at `horizon`.
    #[inline]
    fn oldest(&self, horizon: u64) -> u64 {
        horizon.saturating_sub(self.recent.len() as u64) + 1
    }

    /// Notes that an operation at `place` cannot issue before `until`.
    #[inline]
    pub fn wait(&mut self, until: Moment, place: u32) {
        if until.cycle() > self.horizon {
            self.stall(until, place);
        }
    }

    #[inline(never)]
    fn stall(&mut self, until: Moment, place: u32) {
        let cause = until.cause();
        self.accounts[place as usize][cause as usize] += until.cycle() - self.horizon;
        for cycle in self.horizon.max(self.oldest(until.cycle()))..until.cycle() {
            let index = self.index_of(cycle);
            self.recent[index] = Cycle { busy_units: 0, place, issued: 0, cause };
        }
        self.horizon = until.cycle();
    }

    /// The first cycle from `earliest` that has one of `units` free. The wait for `earliest` must have been noted.
    #[inline(always)]
    pub fn opening(&self, earliest: u64, units: u32) -> u64 {
        debug_assert!(earliest <= self.horizon);
        let is_full = |booked: &Cycle| units & !booked.busy_units == 0 || booked.issued >= self.width;
        let mut cycle = earliest.max(self.oldest(self.horizon));
        while cycle < self.horizon && is_full(&self.recent[self.index_of(cycle)]) {
            cycle += 1;
        }
        cycle
    }

    /// Takes one of `units`, `port` if it can, at their first [opening](Self::opening).
    #[inline(always)]
    pub fn book(&mut self, earliest: u64, units: u32, port: u32, place: u32) -> u64 {
        let choose = |free: u32| if free & port != 0 { port } else { free & free.wrapping_neg() };
        let cycle = if earliest == self.horizon { earliest } else { self.opening(earliest, units) };
        let index = self.index_of(cycle);
        let booked = &mut self.recent[index];
        if cycle == self.horizon {
            self.horizon += 1;
        } else if booked.issued == 0 {
            self.accounts[booked.place as usize][booked.cause as usize] -= 1;
        } else {
            booked.busy_units |= choose(units & !booked.busy_units);
            booked.issued += 1;
            return cycle;
        }
        (booked.busy_units, booked.issued) = (choose(units), 1);
        self.accounts[place as usize][Cause::Issuing as usize] += 1;
        cycle
    }

    /// How many cycles have passed.
    pub fn elapsed(&self) -> u64 {
        self.horizon - 1
    }
}
