//! What all cores share: fetching an operation, and executing it once the core has chosen when.

use plait_translator::label::AddressLabel;

use crate::cause::Cause;
use crate::events::Event;
use crate::issue_slots::IssueSlots;
use crate::parts::{EarlyAddress, Memory, PredictedOp, PrefetchBuffer};
use crate::scoreboard::Scoreboard;
use crate::setup::Setup;
use crate::stream::{BranchKind, OpOutcome, Role, Step};
use crate::timestamp::Timestamp;

/// A store this few cycles before a load has not reached the cache when an early access looks there.
const STORE_IN_FLIGHT: u64 = 2;

#[derive(Clone, Copy)]
pub struct Issued {
    pub cycle: u64,
    pub done: Timestamp,
}

pub struct Pipeline {
    pub slots: IssueSlots,
    pub memory: Memory,
    pub scoreboard: Scoreboard,
    early_address: EarlyAddress,
    prefetch_buffer: PrefetchBuffer,
    mispredict_penalty: u64,
    alat_penalty: u64,
    /// The front end delivers nothing before this cycle.
    front: u64,
    /// The cycle after the last taken branch, which is as far as a preparation is hoisted.
    entered: u64,
    /// When everything so far is done.
    drained: Timestamp,
}

impl Pipeline {
    pub fn new(setup: &Setup) -> Pipeline {
        Pipeline {
            slots: IssueSlots::new(setup.issue_width),
            memory: Memory::new(&setup.parts),
            scoreboard: Scoreboard::new(setup.crossing_latency.into()),
            early_address: EarlyAddress::new(&setup.parts),
            prefetch_buffer: PrefetchBuffer::new(&setup.parts),
            mispredict_penalty: setup.parts.mispredict_penalty.into(),
            alat_penalty: setup.parts.alat_penalty.into(),
            front: 1,
            entered: 1,
            drained: Timestamp::default(),
        }
    }

    pub fn count(&mut self, event: Event) {
        self.memory.events.count(event);
    }

    /// The cycle at which the front end delivers an operation that the core wants at `wanted`.
    #[inline(always)]
    pub fn fetch(&mut self, op: &PredictedOp, step: &Step, wanted: Timestamp) -> u64 {
        self.slots.wait(wanted, step.centre);
        let cycle = self.front.max(wanted.cycle());
        let is_fetched = !self.memory.is_new_line(step.address) && op.stack_cycles == 0;
        if is_fetched { cycle } else { self.fetch_slowly(op, step, cycle) }
    }

    #[inline(never)]
    fn fetch_slowly(&mut self, op: &PredictedOp, step: &Step, mut cycle: u64) -> u64 {
        if self.memory.is_new_line(step.address) {
            for stage in self.memory.fetch(step.address, cycle) {
                cycle = self.hold_front(stage, step);
            }
        }
        if op.stack_cycles > 0 {
            let is_call = step.branch.is_some_and(|branch| branch.returns_to.is_some());
            let cause = if is_call { Cause::Spill } else { Cause::Fill };
            cycle = self.hold_front(Timestamp::new(cycle + u64::from(op.stack_cycles), cause), step);
        }
        cycle
    }

    /// Delivers nothing more before `until`.
    pub fn hold_front(&mut self, until: Timestamp, step: &Step) -> u64 {
        self.slots.wait(until, step.centre);
        self.front = self.front.max(until.cycle());
        self.front
    }

    /// Issues the operation on one of `units`, at `ready` or as soon after as it can.
    #[inline(always)]
    pub fn issue(&mut self, op: &PredictedOp, step: &Step, ready: Timestamp, units: u32) -> Issued {
        let earliest = self.wait(ready, step);
        if !op.is_simple {
            return self.issue_slowly(op, step, earliest, units);
        }
        let cycle = self.slots.reserve(earliest, units, step.port, step.centre);
        self.complete(op, step, cycle, Timestamp::at(cycle + u64::from(step.latency.max(1))))
    }

    #[inline(always)]
    fn complete(&mut self, op: &PredictedOp, step: &Step, cycle: u64, done: Timestamp) -> Issued {
        self.scoreboard.write(op, step, done);
        self.drained = self.drained.max(done);
        Issued { cycle, done }
    }

    #[inline(never)]
    fn issue_slowly(&mut self, op: &PredictedOp, step: &Step, mut earliest: u64, units: u32) -> Issued {
        if step.role == Role::Barrier || op.preparation.is_some() {
            earliest = earliest.max(self.wait_for_control(op, step));
        }
        let accesses = op.outcome == OpOutcome::Done && (step.loads || step.stores);
        let mut loaded = None;
        if accesses {
            earliest = self.slots.first_free(earliest, units);
            loaded = self.access(op, step, &mut earliest);
        }
        let cycle = self.slots.reserve(earliest, units, step.port, step.centre);
        if accesses && step.stores {
            self.memory.record_store(op.address, cycle);
        }
        let done = match loaded {
            Some(loaded) if loaded.is_miss() => {
                loaded.max(Timestamp::new(cycle + 1, Cause::L1)).plus(step.latency.into())
            }
            Some(loaded) => loaded.plus(cycle - earliest + u64::from(step.latency)),
            None => Timestamp::at(cycle + u64::from(step.latency.max(1))),
        };
        if op.flush.is_some() || op.preparation.is_some() || step.role == Role::Barrier {
            self.redirect(op, step, Issued { cycle, done });
        }
        self.complete(op, step, cycle, done)
    }

    #[inline]
    fn wait(&mut self, until: Timestamp, step: &Step) -> u64 {
        self.slots.wait(until, step.centre);
        until.cycle()
    }

    fn wait_for_control(&mut self, op: &PredictedOp, step: &Step) -> u64 {
        let Some(cycles) = op.preparation else { return self.wait(self.drained, step) };
        let is_indirect = step.branch.is_some_and(|branch| branch.kind == BranchKind::Indirect);
        let known = if is_indirect { self.scoreboard.sources(op, step).cycle() } else { 0 };
        self.wait(Timestamp::new(self.entered.max(known) + u64::from(cycles), Cause::UnpreparedBranch), step)
    }

    /// Puts off `earliest` until the access can start. Gives when the value is ready, if it is a load.
    #[inline]
    fn access(&mut self, op: &PredictedOp, step: &Step, earliest: &mut u64) -> Option<Timestamp> {
        if let Some(buffered) = self.buffered(op, step, *earliest) {
            return Some(buffered);
        }
        let access = self.memory.access(op.address, *earliest, step.loads);
        self.wait(access.translated, step);
        *earliest = self.wait(access.started, step);
        if !step.loads || step.role == Role::Prefetch {
            return None;
        }
        if step.label.address == AddressLabel::Normal {
            return Some(access.done);
        }
        let base_age = step.base.map_or(0, |base| earliest.saturating_sub(self.scoreboard.ready(base).cycle()));
        let lead = self.early_address.lead(step, op.address, base_age);
        let is_clear = !access.done.is_miss() && access.stored.is_none_or(|cycle| cycle + STORE_IN_FLIGHT < *earliest);
        let saved = if is_clear { lead.min(self.memory.hit_latency()) } else { 0 };
        self.count(Event::LabelledLoads);
        self.memory.events.count_if(Event::EarlyLoads, saved > 0);
        Some(access.done.minus(saved))
    }

    #[inline]
    fn buffered(&mut self, op: &PredictedOp, step: &Step, cycle: u64) -> Option<Timestamp> {
        let arrival = self.prefetch_buffer.pop(step.address, step.stream?, op.address, cycle, &mut self.memory)?;
        self.count(Event::BufferedLoads);
        Some(arrival.max(Timestamp::new(cycle + self.memory.hit_latency(), Cause::L1)))
    }

    fn redirect(&mut self, op: &PredictedOp, step: &Step, Issued { cycle, done }: Issued) {
        if step.role == Role::Barrier {
            self.hold_front(done, step);
        }
        let flush = op.flush.map(|cause| Timestamp::new(cycle + 1 + self.flush_penalty(step), cause));
        self.entered = self.hold_front(flush.unwrap_or(Timestamp::at(cycle + 1)), step);
    }

    pub fn flush_penalty(&self, step: &Step) -> u64 {
        if step.role == Role::Reload { self.alat_penalty } else { self.mispredict_penalty }
    }
}
