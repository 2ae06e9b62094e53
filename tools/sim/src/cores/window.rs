//! What `strands` and `superscalar` share, so that they differ only in their schedulers: fetch, a window that retires in
//! order, and loads that pass stores and are replayed.

use plait_frontend::ir::Reg;

use crate::cause::Cause;
use crate::design::Design;
use crate::events::Event;
use crate::parts::{Bandwidth, LoadStoreQueues, PredictedOp, Ring};
use crate::pipeline::{Issued, Pipeline};
use crate::scoreboard::Scoreboard;
use crate::stream::{OpOutcome, Operand, Renaming, Role, Start, Step, UpperHalfUse};
use crate::timestamp::Timestamp;

pub struct Window {
    /// Fetch, and entry to the scheduler.
    pub front: Bandwidth,
    retirement: Bandwidth,
    /// When each operation in the window retires.
    entries: Ring<Timestamp>,
    /// When the youngest does, not counting the pieces of a string operation.
    pub retired: Timestamp,
    queues: LoadStoreQueues,
    /// For each register whose value lacks its upper half until it retires, when that is. It is missing for all of a
    /// trace that has begun by then.
    upper_halves: Box<[u64; Reg::COUNT]>,
    trace_begun: u64,
    splits_stores: bool,
}

/// The first cycle in which an operation that enters the scheduler at `entered` may issue.
pub fn launched(entered: u64) -> Timestamp {
    Timestamp::new(entered + 1, Cause::Launch)
}

/// The source that is ready last. An operation waits for all of them, and for its guard, whatever that will say.
pub fn last_source(scoreboard: &Scoreboard, step: &Step) -> Timestamp {
    step.awaited().map(|source| scoreboard.ready(source)).max().unwrap_or_default()
}

pub fn last_source_but(scoreboard: &Scoreboard, step: &Step, spared: Operand) -> Timestamp {
    let others = step.awaited().filter(|source| source.index() != spared.index());
    others.map(|source| scoreboard.ready(source)).max().unwrap_or_default()
}

impl Window {
    pub fn new(Design { setup, backend, .. }: &Design) -> Window {
        Window {
            front: Bandwidth::new(setup.issue_width.into()),
            retirement: Bandwidth::new(setup.issue_width.into()),
            entries: Ring::new(backend.sizes.window),
            retired: Timestamp::default(),
            queues: LoadStoreQueues::new(&backend.sizes),
            upper_halves: Box::new([0; Reg::COUNT]),
            trace_begun: 0,
            splits_stores: backend.sizes.splits_stores,
        }
    }

    /// The cycle in which the operation has been fetched, and has room in the window and the queues.
    pub fn fetch(&mut self, pipeline: &mut Pipeline, op: &PredictedOp, step: &Step) -> u64 {
        let room = self.entries.oldest().max(self.queues.room_for(step));
        let fetched = pipeline.fetch(op, step, Timestamp::new(self.front.cycle(), Cause::Launch).max(room));
        self.front.pass(fetched, 1)
    }

    /// Issues and retires an operation that entered the scheduler at `entered`, and is woken at `ready`, on one of `units`.
    pub fn execute(
        &mut self,
        pipeline: &mut Pipeline,
        op: &PredictedOp,
        step: &Step,
        units: u32,
        entered: u64,
        mut ready: Timestamp,
    ) -> Issued {
        if step.position == 0 {
            self.trace_begun = entered;
        }
        let lacks_upper_half = || step.awaited().any(|source| self.upper_halves[source.index()] > self.trace_begun);
        let (needs_upper_half, leaves_upper_half) = match step.in_window.upper_half {
            UpperHalfUse::Unused => (false, false),
            UpperHalfUse::Kept => (false, true),
            UpperHalfUse::Copied => (false, lacks_upper_half()),
            UpperHalfUse::Needed => (lacks_upper_half(), false),
        };
        if needs_upper_half || waits_to_be_oldest(op, step) {
            ready = ready.max(self.retired);
        }
        if step.loads && op.outcome == OpOutcome::Done && step.role != Role::Prefetch {
            ready = self.order_load(pipeline, op, step, ready, units);
        }
        let issued = pipeline.issue(op, step, ready, units);
        // One that is skipped passes on the old values.
        if op.outcome == OpOutcome::Skipped {
            pipeline.scoreboard.place(step, issued.done);
        }

        self.front.hold_latest(entered);
        if step.in_window.starts == Start::AsBarrier {
            pipeline.hold_front(issued.done, step);
        }
        if op.outcome == OpOutcome::Taken {
            self.front.end_cycle();
        }
        self.retire(pipeline, op, step, entered, issued);
        if op.outcome != OpOutcome::Skipped {
            let whole_at = if leaves_upper_half { self.retired.cycle() } else { 0 };
            step.destinations.each(|destination| self.upper_halves[destination.index()] = whole_at);
        }
        issued
    }

    /// When a load issues for the last time. If it has passed a store to its bytes, that is found as it comes to retire,
    /// and it is fetched again with all that follows.
    fn order_load(
        &mut self,
        pipeline: &mut Pipeline,
        op: &PredictedOp,
        step: &Step,
        ready: Timestamp,
        units: u32,
    ) -> Timestamp {
        let ready = ready.max(Timestamp::new(self.queues.predicted_wait(step), Cause::StoreSet));
        pipeline.slots.wait(ready, step.centre);
        let cycle = pipeline.slots.first_free(ready.cycle(), units);
        let Some(store) = self.queues.passed_by(step, op.address, cycle) else { return ready };
        if store.addressed <= cycle {
            return Timestamp::new(store.known, Cause::StoreSet);
        }
        pipeline.slots.reserve(cycle, units, step.port, step.centre);
        pipeline.count(Event::Replays);
        self.queues.learn(step, &store);
        let found = self.retired.cycle().max(store.known).max(cycle + pipeline.memory.hit_latency());
        launched(pipeline.hold_front(Timestamp::new(found + 1 + pipeline.flush_penalty(step), Cause::Replay), step))
    }

    fn retire(&mut self, pipeline: &mut Pipeline, op: &PredictedOp, step: &Step, entered: u64, issued: Issued) {
        let cycle = self.retirement.pass(issued.done.cycle(), 1);
        let retired = Timestamp::new(cycle, self.retired.max(issued.done).cause());
        self.entries.push(retired);
        pipeline.latest.retired = cycle;
        if step.position != Step::PIECE {
            self.retired = retired;
        }
        let memory = &mut pipeline.memory;
        memory.events.add(Event::WindowCycles, cycle - entered);
        if step.loads {
            self.queues.add_load(retired);
            memory.events.add(Event::LoadQueueCycles, cycle - entered);
        }
        if step.stores {
            let address = (op.outcome == OpOutcome::Done).then_some(op.address);
            let line = address.and_then(|address| memory.arrival(address)).unwrap_or_default();
            let known = issued.done.cycle();
            let addressed = match step.detail.renaming {
                _ if !self.splits_stores => known,
                Renaming::StoredValue(value) => {
                    (last_source_but(&pipeline.scoreboard, step, value).max(launched(entered)).cycle() + 1).min(known)
                }
                _ => issued.cycle + 1,
            };
            let written = self.queues.add_store(step, address, [addressed, known], retired.max(line));
            memory.events.add(Event::StoreQueueCycles, written - entered);
        }
    }
}

/// A fault, like a call on the runtime, is raised at retirement.
fn waits_to_be_oldest(op: &PredictedOp, step: &Step) -> bool {
    match step.in_window.starts {
        Start::AtIssue => {
            matches!(op.outcome, OpOutcome::Faulted | OpOutcome::Deferred) || op.flush == Some(Cause::Exception)
        }
        // A branch or a check that comes out as predicted has no result for anything to wait for.
        Start::AtRetirement if step.branch.is_some() || step.role != Role::Plain => {
            op.flush.is_some() || !step.destinations.is_empty()
        }
        Start::AtRetirement | Start::AsBarrier => true,
    }
}
