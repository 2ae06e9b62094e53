//! What all cores share: fetching an operation, and executing it once the core has chosen when.

use plait_translator::label::AddressLabel;
use plait_translator::machine::Parts;

use crate::cause::Cause;
use crate::design::Design;
use crate::events::Event;
use crate::issue_slots::IssueSlots;
use crate::parts::{
    EarlyAddress, ForwardSlot, Memory, PredictedOp, PrefetchBuffer, Preparation, Preparations, Sequences, SlotLayout,
};
use crate::scoreboard::Scoreboard;
use crate::stream::{BranchKind, OpOutcome, Role, Step};
use crate::timestamp::Timestamp;

/// The units of an operation that need not compete for one.
pub const ANY_PORT: u32 = u32::MAX;
/// A store this few cycles before a load has not reached the cache when an early access looks there.
const STORE_IN_FLIGHT: u64 = 2;

#[derive(Clone, Copy, Default)]
pub struct Issued {
    pub cycle: u64,
    pub done: Timestamp,
}

/// The times of one operation. Only a core with a window says when it retires.
#[derive(Clone, Copy, Default)]
pub struct OpTimes {
    pub fetched: u64,
    pub issued: Issued,
    pub retired: u64,
}

pub struct Pipeline {
    pub slots: IssueSlots,
    pub memory: Memory,
    pub scoreboard: Scoreboard,
    pub sequences: Sequences,
    /// Those of the latest operation.
    pub latest: OpTimes,
    early_address: EarlyAddress,
    prefetch_buffer: PrefetchBuffer,
    preparations: Preparations,
    slot_layout: SlotLayout,
    /// The address of the latest branch that has forward slots.
    slots_follow: u64,
    parts: Parts,
    /// The front end delivers nothing before this cycle.
    front: u64,
    /// When everything so far is done.
    drained: Timestamp,
    /// When the recovery engine last issued.
    recovery_engine: u64,
}

impl Pipeline {
    pub fn new(design: &Design) -> Pipeline {
        let Design { setup, memory_system, .. } = design;
        Pipeline {
            slots: IssueSlots::new(setup.issue_width),
            memory: Memory::new(&setup.parts, memory_system),
            scoreboard: Scoreboard::new(setup.crossing_latency.into(), setup.parts.l1d_latency.into()),
            sequences: Sequences::default(),
            latest: OpTimes::default(),
            early_address: EarlyAddress::new(&setup.parts),
            prefetch_buffer: PrefetchBuffer::new(&setup.parts),
            preparations: Preparations::new(design),
            slot_layout: SlotLayout::new(design, 0),
            slots_follow: 0,
            parts: setup.parts.clone(),
            front: 1,
            drained: Timestamp::default(),
            recovery_engine: 0,
        }
    }

    /// Does nothing until `cycle`, and charges that to nobody.
    pub fn idle_until(&mut self, cycle: u64) {
        let was_counting = self.slots.set_counting(false);
        self.slots.wait(Timestamp::at(cycle), 0);
        self.slots.set_counting(was_counting);
        self.front = self.front.max(cycle);
    }

    /// What follows has a front end of its own, which starts at `cycle`.
    pub fn restart_front(&mut self, cycle: u64) {
        self.front = cycle;
        self.preparations.entered = cycle;
    }

    pub fn count(&mut self, event: Event) {
        self.memory.events.count(event);
    }

    /// The cycle at which the front end delivers an operation that the core wants at `wanted`.
    #[inline(always)]
    pub fn fetch(&mut self, op: &PredictedOp, step: &Step, wanted: Timestamp) -> u64 {
        self.slots.wait(wanted, step.centre);
        let cycle = self.front.max(wanted.cycle());
        let is_fetched = !self.memory.is_new_line(step.address) && op.stack_cycles == 0 && op.forward_slot.is_none();
        self.latest.fetched = if is_fetched { cycle } else { self.fetch_slowly(op, step, cycle) };
        self.latest.fetched
    }

    #[inline(never)]
    fn fetch_slowly(&mut self, op: &PredictedOp, step: &Step, mut cycle: u64) -> u64 {
        let mut address = step.address;
        match op.forward_slot {
            Some(ForwardSlot::Branch) => self.slots_follow = address,
            Some(ForwardSlot::Copy(slot)) => {
                self.memory.prefetch_code(address, cycle);
                address = self.slots_follow + u64::from(slot) * self.slot_layout.slot_bytes;
            }
            None => {}
        }
        if self.memory.is_new_line(address) {
            for stage in self.memory.fetch(address, cycle) {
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
        self.latest.issued = Issued { cycle, done };
        self.latest.issued
    }

    #[inline(never)]
    fn issue_slowly(&mut self, op: &PredictedOp, step: &Step, mut earliest: u64, mut units: u32) -> Issued {
        if step.role == Role::Barrier || op.preparation.is_some() {
            earliest = self.wait_for_control(op, step, earliest);
        }
        let is_done = op.outcome == OpOutcome::Done;
        let late =
            if op.has_late_sources && is_done { self.scoreboard.late_sources(step) } else { Timestamp::default() };
        if !step.loads {
            earliest = earliest.max(self.wait(late, step));
        }
        if step.detail.slots > 0 {
            (earliest, units) = self.wait_for_sequences(step, earliest, units);
        }
        let accesses = is_done && (step.loads || step.stores);
        let mut loaded = None;
        if accesses {
            earliest = self.slots.first_free(earliest, units);
            loaded = self.access(op, step, &mut earliest);
        }
        let cycle = self.slots.reserve(earliest, units, step.port, step.centre);
        if step.detail.slots > 1 && is_done {
            self.sequences.hold(cycle, units & step.units, step.detail.slots);
        }
        let done = match loaded {
            Some(loaded) if loaded.is_miss() => {
                loaded.max(Timestamp::new(cycle + 1, Cause::L1)).max(late).plus(step.latency.into())
            }
            Some(loaded) => loaded.plus(cycle - earliest).max(late).plus(step.latency.into()),
            None => Timestamp::at(cycle + u64::from(step.latency.max(1))),
        };
        if accesses && step.stores {
            self.memory.record_store(op.address, if step.loads { done.cycle() } else { cycle });
        }
        if op.has_late_sources && is_done {
            self.scoreboard.write_stack(step, done);
        }
        if op.flush.is_some() || op.preparation.is_some() || op.forward_slot.is_some() || step.role == Role::Barrier {
            self.redirect(op, step, Issued { cycle, done });
        }
        self.complete(op, step, cycle, done)
    }

    /// Runs an operation again on the recovery engine, which issues one in a cycle beside the core. Its check failed at `cycle`.
    #[inline(never)]
    pub fn recover(&mut self, op: &PredictedOp, step: &Step, cycle: u64) {
        let cycle = (cycle.max(self.recovery_engine) + 1).max(self.scoreboard.sources(op, step).cycle());
        self.recovery_engine = cycle;
        self.latest.fetched = cycle;
        let done = match op.outcome {
            OpOutcome::Done if step.loads => self.memory.access(step, op.address, cycle).done.cycle(),
            _ => cycle + u64::from(step.latency.max(1)),
        };
        self.complete(op, step, cycle, Timestamp::new(done, Cause::Recovery));
    }

    /// The first cycle from `earliest` in which no sequence is in the operation's way, and which of `units` it may have then.
    fn wait_for_sequences(&mut self, step: &Step, mut earliest: u64, units: u32) -> (u64, u32) {
        loop {
            let (cycle, free) = self.sequences.first_free(earliest, units & step.units, step.detail.slots);
            self.wait(Timestamp::at(cycle), step);
            let usable = units & (free | !step.units);
            earliest = self.slots.first_free(cycle, usable);
            if earliest == cycle {
                return (cycle, usable);
            }
        }
    }

    #[inline]
    fn wait(&mut self, until: Timestamp, step: &Step) -> u64 {
        self.slots.wait(until, step.centre);
        until.cycle()
    }

    fn wait_for_control(&mut self, op: &PredictedOp, step: &Step, earliest: u64) -> u64 {
        let (Some(preparation), Some(branch)) = (op.preparation, step.branch) else {
            return earliest.max(self.wait(self.drained, step));
        };
        let (cycles, known) = match branch.kind {
            BranchKind::Return => (self.parts.prepare_return, 0),
            BranchKind::Indirect => (self.parts.prepare_indirect, self.scoreboard.sources(op, step).cycle()),
            _ => (self.parts.prepare_direct, 0),
        };
        let prepared = match preparation {
            Preparation::Held => return earliest,
            Preparation::Ahead => self.preparations.prepare(known),
            Preparation::Unprepared => earliest,
        };
        if op.outcome != OpOutcome::Taken {
            return earliest;
        }
        earliest.max(self.wait(Timestamp::new(prepared + u64::from(cycles), Cause::UnpreparedBranch), step))
    }

    /// Puts off `earliest` until the access can start. Gives when the value is ready, if it is a load.
    #[inline]
    fn access(&mut self, op: &PredictedOp, step: &Step, earliest: &mut u64) -> Option<Timestamp> {
        if let Some(buffered) = self.buffered(op, step, *earliest) {
            return Some(buffered);
        }
        let access = self.memory.access(step, op.address, *earliest);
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
        if op.preparation == Some(Preparation::Ahead) {
            self.preparations.release(cycle);
        }
        let resumes = match (op.flush, op.forward_slot) {
            (Some(cause), _) => Timestamp::new(cycle + 1 + self.flush_penalty(step), cause),
            (None, Some(ForwardSlot::Branch)) => {
                Timestamp::new(cycle + 1 + self.slot_layout.uncovered, Cause::BranchDelay)
            }
            _ if step.role == Role::Barrier || op.outcome == OpOutcome::Taken => Timestamp::at(cycle + 1),
            _ => return,
        };
        self.preparations.entered = self.hold_front(resumes, step);
    }

    pub fn flush_penalty(&self, step: &Step) -> u64 {
        if step.role == Role::Reload { self.parts.alat_penalty } else { self.parts.mispredict_penalty }.into()
    }
}
