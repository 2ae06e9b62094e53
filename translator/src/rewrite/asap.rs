//! An as-soon-as-possible schedule of a renamed trace: when each operation could issue, with unlimited units.
//!
//! Renaming and speculation cost copies and checks, so they are used only where this says that they save time.

use plait_frontend::ir::speculation::PredictorUse;
use plait_frontend::ir::{Access, Class, Effect, Op, Reg};

use crate::bundle::is_forwarded;
use crate::dependence::{AddressTracker, MemoryLocation, OrderingRules, Overlap, blocking_store, is_commit_point};
use crate::machine::Machine;
use crate::registers::RegMap;
use crate::timing::result_latency;

#[derive(Clone, Copy, Default)]
struct RegisterTimes {
    ready: u32,
    last_read: u32,
}

pub(super) struct AsapSchedule<'a> {
    machine: &'a Machine,
    rules: OrderingRules,
    registers: RegMap<RegisterTimes>,
    addresses: AddressTracker,
    /// When the effect of each store can be loaded.
    stores: Vec<(u32, MemoryLocation)>,
    /// Nothing issues earlier.
    barrier: u32,
    /// No load issues earlier.
    fence: u32,
    /// When the latest commit point issues.
    pub commit: u32,
    /// When everything so far has issued, as it must have before the next commit point.
    pub last_issue: u32,
}

impl<'a> AsapSchedule<'a> {
    pub fn new(machine: &'a Machine, rules: OrderingRules) -> AsapSchedule<'a> {
        AsapSchedule {
            machine,
            rules,
            registers: RegMap::default(),
            addresses: AddressTracker::default(),
            stores: Vec::new(),
            barrier: 0,
            fence: 0,
            commit: 0,
            last_issue: 0,
        }
    }

    pub fn ready(&self, reg: Reg) -> u32 {
        self.registers.get(reg).ready
    }

    /// When the register's value is finished with.
    pub fn released(&self, reg: Reg) -> u32 {
        let times = self.registers.get(reg);
        times.ready.max(times.last_read)
    }

    /// When the operation could issue, were it not for stores and commit points.
    pub fn operands_ready(&self, op: &Op) -> u32 {
        let arrivals = op.reads().map(|reg| self.ready(reg).saturating_sub(is_forwarded(reg, op).into()));
        arrivals.fold(self.barrier.max(if op.loads() { self.fence } else { 0 }), u32::max)
    }

    /// When the last store that a load may depend on is done, and how surely it depends on it.
    pub fn store_before(&self, load: &Op) -> (u32, Overlap) {
        let store = blocking_store(&self.stores, &self.addresses.location(load), self.rules);
        store.unwrap_or((0, Overlap::Never))
    }

    /// Where an operation that comes next accesses memory.
    pub fn location(&self, op: &Op) -> MemoryLocation {
        self.addresses.location(op)
    }

    /// Whether some recent store surely writes what the load reads.
    pub fn is_forwarded_from_store(&self, load: &Op) -> bool {
        let location = self.addresses.location(load);
        self.stores.iter().any(|(_, written)| written.overlap(&location) == Overlap::Always)
    }

    /// When the operation can issue, if it writes temporaries.
    pub fn earliest(&self, op: &Op) -> u32 {
        let waits_for_stores = op.loads() && matches!(op.access, Access::Plain | Access::Locked | Access::Speculative);
        let store = if waits_for_stores { self.store_before(op).0 } else { 0 };
        let commit = match op.class() {
            Class::Check if PredictorUse::of(op) == Some(PredictorUse::Predict) => 0,
            Class::Check => self.commit,
            _ if !is_commit_point(op) && op.stores() => {
                self.stores.last().map_or(0, |&(done, _)| done.saturating_sub(1))
            }
            _ if is_commit_point(op) => self.last_issue,
            _ => 0,
        };
        self.operands_ready(op).max(store).max(commit)
    }

    pub fn record(&mut self, op: &Op) {
        let floor = |reg: Reg| self.released(reg).max(if reg.is_guest() { self.commit } else { 0 });
        let issue = op.writes().map(floor).fold(self.earliest(op), u32::max);
        let class = op.class();
        let done = issue + if op.access == Access::Check { 0 } else { result_latency(self.machine, op, class) };
        for reg in op.reads() {
            self.registers.at(reg).last_read = issue.max(self.registers.get(reg).last_read);
        }
        for reg in op.writes() {
            *self.registers.at(reg) = RegisterTimes { ready: done, last_read: 0 };
        }
        if op.stores() {
            self.stores.push((done, self.addresses.location(op)));
        }
        self.addresses.advance(op);
        self.last_issue = self.last_issue.max(issue);
        if is_commit_point(op) {
            self.commit = issue;
        }
        if op.access == Access::Locked {
            self.fence = done;
        } else if op.loads() && self.rules.memory_is_shared {
            self.fence = issue;
        }
        if op.effect() == Effect::Barrier || (self.rules.stays_in_blocks && class == Class::Branch) {
            self.barrier = done;
        }
    }
}
