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
    /// An index into [`IssueSlots::charged`].
    account: u32,
    issued: u8,
    cause: Cause,
}

pub struct IssueSlots {
    width: u8,
    /// The first cycle that has not been charged. Time starts at 1.
    next_cycle: u64,
    /// A ring.
    recent: Vec<CycleSlots>,
    /// One for the cycles that are not counted, and then one for each cost centre.
    charged: Vec<Cycles>,
    /// All ones while cycles are counted, and otherwise 0.
    counting: u32,
}

impl IssueSlots {
    pub fn new(width: u8) -> IssueSlots {
        let idle = CycleSlots { busy_units: 0, account: 0, issued: 0, cause: Cause::Issuing };
        IssueSlots {
            width,
            next_cycle: 1,
            recent: vec![idle; IN_ORDER_HISTORY],
            charged: vec![Cycles::default()],
            counting: u32::MAX,
        }
    }

    pub fn make_room(&mut self, centres: usize) {
        self.charged.resize(1 + centres, Cycles::default());
    }

    /// Says whether they were counted until now.
    pub fn set_counting(&mut self, is_counting: bool) -> bool {
        std::mem::replace(&mut self.counting, if is_counting { u32::MAX } else { 0 }) != 0
    }

    #[inline]
    fn account_of(&self, centre: u32) -> u32 {
        (centre + 1) & self.counting
    }

    pub fn charged_to(&self, centre: usize) -> Cycles {
        self.charged.get(1 + centre).copied().unwrap_or_default()
    }

    /// For a core that keeps its operations within its units by itself, and has several sets of them.
    pub fn lift_width(&mut self) {
        self.width = u8::MAX;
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
        let account = self.account_of(centre);
        self.charged[account as usize][cause as usize] += until.cycle() - self.next_cycle;
        for cycle in self.next_cycle.max(self.oldest(until.cycle()))..until.cycle() {
            let index = self.index_of(cycle);
            self.recent[index] = CycleSlots { busy_units: 0, account, issued: 0, cause };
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
        let account = self.account_of(centre);
        for cycle in ready.cycle().max(self.oldest(self.next_cycle))..until.cycle().min(self.next_cycle) {
            let index = self.index_of(cycle);
            let slots = &mut self.recent[index];
            if slots.issued == 0 {
                self.charged[slots.account as usize][slots.cause as usize] -= 1;
                self.charged[account as usize][until.cause() as usize] += 1;
                slots.account = account;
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
            self.charged[slots.account as usize][slots.cause as usize] -= 1;
        } else {
            slots.busy_units |= choose(units & !slots.busy_units);
            slots.issued += 1;
            return cycle;
        }
        slots.busy_units = choose(units);
        slots.issued = 1;
        let account = self.account_of(centre);
        self.charged[account as usize][Cause::Issuing as usize] += 1;
        cycle
    }

    /// Whether every cycle has been charged once.
    pub fn is_balanced(&self) -> bool {
        self.charged.as_flattened().iter().sum::<u64>() == self.elapsed()
    }

    /// How many cycles have passed.
    pub fn elapsed(&self) -> u64 {
        self.next_cycle - 1
    }
}
