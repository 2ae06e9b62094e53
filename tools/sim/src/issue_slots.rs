//! The reservation table for issue slots. It hands them out, and charges every cycle to exactly one cause.
//!
//! Cores reserve slots in program order, but for any cycle. An operation beyond all the others leaves a gap, which is
//! charged to what it waited for. If a later one issues in the gap, that cycle is charged to issuing instead.

use crate::cause::{Cause, Cycles};
use crate::timestamp::Timestamp;

/// How far behind the latest operation another may still issue, on a core that reorders and on one that does not. The
/// second keeps the table in the host's cache. Both are powers of two.
const REORDERING_HISTORY: usize = 1 << 16;
const IN_ORDER_HISTORY: usize = 4;

#[derive(Clone, Copy)]
struct CycleSlots {
    busy_units: u32,
    centre: u32,
    issued: u8,
    cause: Cause,
}

pub struct IssueSlots {
    width: u8,
    /// The first cycle that has not been charged. Time starts at 1.
    next_cycle: u64,
    /// A ring.
    recent: Vec<CycleSlots>,
    /// One for each cost centre.
    pub charged: Vec<Cycles>,
}

impl IssueSlots {
    pub fn new(width: u8) -> IssueSlots {
        let idle = CycleSlots { busy_units: 0, centre: 0, issued: 0, cause: Cause::Issuing };
        IssueSlots { width, next_cycle: 1, recent: vec![idle; IN_ORDER_HISTORY], charged: Vec::new() }
    }

    /// Lets operations issue before those that precede them. It comes before any slot is reserved.
    pub fn allow_reordering(&mut self) {
        self.recent.resize(REORDERING_HISTORY, self.recent[0]);
    }

    #[inline]
    fn index_of(&self, cycle: u64) -> usize {
        cycle as usize & (self.recent.len() - 1)
    }

    /// The first cycle that is still remembered when the next is `next_cycle`.
    #[inline]
    fn oldest(&self, next_cycle: u64) -> u64 {
        next_cycle.saturating_sub(self.recent.len() as u64) + 1
    }

    /// Notes that an operation, which is charged to `centre`, cannot issue before `until`.
    #[inline]
    pub fn wait(&mut self, until: Timestamp, centre: u32) {
        if until.cycle() > self.next_cycle {
            self.stall(until, centre);
        }
    }

    #[inline(never)]
    fn stall(&mut self, until: Timestamp, centre: u32) {
        let cause = until.cause();
        self.charged[centre as usize][cause as usize] += until.cycle() - self.next_cycle;
        for cycle in self.next_cycle.max(self.oldest(until.cycle()))..until.cycle() {
            let index = self.index_of(cycle);
            self.recent[index] = CycleSlots { busy_units: 0, centre, issued: 0, cause };
        }
        self.next_cycle = until.cycle();
    }

    /// Notes that an operation which had all else by `ready` is held until `until`. Idle cycles between the two are
    /// charged to that, whatever older operations were waiting for. Gives the later of the two.
    pub fn hold(&mut self, ready: Timestamp, until: Timestamp, centre: u32) -> Timestamp {
        if until.cycle() <= ready.cycle() {
            return ready;
        }
        self.wait(ready, centre);
        for cycle in ready.cycle().max(self.oldest(self.next_cycle))..until.cycle().min(self.next_cycle) {
            let index = self.index_of(cycle);
            let slots = &mut self.recent[index];
            if slots.issued == 0 {
                self.charged[slots.centre as usize][slots.cause as usize] -= 1;
                self.charged[centre as usize][until.cause() as usize] += 1;
                slots.centre = centre;
                slots.cause = until.cause();
            }
        }
        self.wait(until, centre);
        until
    }

    /// The first cycle from `earliest` that has one of `units` free. The wait for `earliest` must have been noted.
    #[inline(always)]
    pub fn first_free(&self, earliest: u64, units: u32) -> u64 {
        debug_assert!(earliest <= self.next_cycle);
        let is_full = |slots: &CycleSlots| units & !slots.busy_units == 0 || slots.issued >= self.width;
        let mut cycle = earliest.max(self.oldest(self.next_cycle));
        while cycle < self.next_cycle && is_full(&self.recent[self.index_of(cycle)]) {
            cycle += 1;
        }
        cycle
    }

    /// Takes one of `units`, `port` if it can, at their first [free cycle](Self::first_free).
    #[inline(always)]
    pub fn reserve(&mut self, earliest: u64, units: u32, port: u32, centre: u32) -> u64 {
        let choose = |free: u32| if free & port != 0 { port } else { free & free.wrapping_neg() };
        let cycle = if earliest == self.next_cycle { earliest } else { self.first_free(earliest, units) };
        let index = self.index_of(cycle);
        let slots = &mut self.recent[index];
        if cycle == self.next_cycle {
            self.next_cycle += 1;
        } else if slots.issued == 0 {
            self.charged[slots.centre as usize][slots.cause as usize] -= 1;
        } else {
            slots.busy_units |= choose(units & !slots.busy_units);
            slots.issued += 1;
            return cycle;
        }
        slots.busy_units = choose(units);
        slots.issued = 1;
        self.charged[centre as usize][Cause::Issuing as usize] += 1;
        cycle
    }

    /// How many cycles have passed.
    pub fn elapsed(&self) -> u64 {
        self.next_cycle - 1
    }
}
