//! Hands out issue slots, and charges every cycle to exactly one cause.
//!
//! Cores book operations in program order, but for any cycle. One that books beyond all the others leaves a gap, which is
//! charged to what it waited for. If a later one issues in the gap, that cycle is refunded.

use crate::cause::{Cause, Cycles, Moment};

/// How far behind the latest operation another may still issue.
const REMEMBERED: u64 = 1 << 16;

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
    recent: Box<[Cycle; REMEMBERED as usize]>,
    /// One for each place.
    pub accounts: Vec<Cycles>,
}

impl Calendar {
    pub fn new(width: u8) -> Calendar {
        let idle = Cycle { busy_units: 0, place: 0, issued: 0, cause: Cause::Issuing };
        let recent = vec![idle; REMEMBERED as usize].try_into().unwrap_or_else(|_| unreachable!("the lengths agree"));
        Calendar { width, horizon: 1, recent, accounts: Vec::new() }
    }

    /// Notes that an operation at `place` cannot issue before `until`.
    #[inline]
    pub fn wait(&mut self, until: Moment, place: u32) {
        if until.cycle() > self.horizon {
            self.stall(until, place);
        }
    }

    fn stall(&mut self, until: Moment, place: u32) {
        let cause = until.cause();
        self.accounts[place as usize][cause as usize] += until.cycle() - self.horizon;
        for cycle in self.horizon..until.cycle() {
            self.recent[(cycle % REMEMBERED) as usize] = Cycle { busy_units: 0, place, issued: 0, cause };
        }
        self.horizon = until.cycle();
    }

    /// The first cycle from `earliest` that has one of `units` free. The wait for `earliest` must have been noted.
    #[inline]
    pub fn opening(&self, earliest: u64, units: u32) -> u64 {
        debug_assert!(earliest <= self.horizon);
        let is_full = |booked: &Cycle| units & !booked.busy_units == 0 || booked.issued >= self.width;
        let mut cycle = earliest.max(self.horizon.saturating_sub(REMEMBERED) + 1);
        while cycle < self.horizon && is_full(&self.recent[(cycle % REMEMBERED) as usize]) {
            cycle += 1;
        }
        cycle
    }

    /// Takes one of `units`, `port` if it can, at their first [opening](Self::opening).
    #[inline]
    pub fn book(&mut self, earliest: u64, units: u32, port: u32, place: u32) -> u64 {
        let cycle = self.opening(earliest, units);
        let booked = &mut self.recent[(cycle % REMEMBERED) as usize];
        if cycle == self.horizon {
            (booked.busy_units, booked.issued) = (0, 0);
            self.horizon += 1;
        } else if booked.issued == 0 {
            self.accounts[booked.place as usize][booked.cause as usize] -= 1;
        }
        if booked.issued == 0 {
            self.accounts[place as usize][Cause::Issuing as usize] += 1;
        }
        let free = units & !booked.busy_units;
        booked.busy_units |= if free & port != 0 { port } else { free & free.wrapping_neg() };
        booked.issued += 1;
        cycle
    }

    /// How many cycles have passed.
    pub fn elapsed(&self) -> u64 {
        self.horizon - 1
    }
}
