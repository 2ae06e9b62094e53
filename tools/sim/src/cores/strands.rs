//! The multi-strand core of US patent 9,529,596, with program order kept at retirement.
//!
//! Operations enter the window in program order, and queue behind the others of their strand. Only the first of each
//! queue is in the scheduler, as its *head*. A strand takes a head when an operation finds its queue empty, and gives
//! the head back when the queue is empty again.

use plait_frontend::ir::Reg;
use plait_translator::strand::MAX_STRANDS;

use super::strand_tokens::TokenStrands;
use super::window::{Window, last_source, launched};
use super::{Core, CoreKind};
use crate::cause::Cause;
use crate::design::Design;
use crate::events::{Event, Events};
use crate::parts::{Bandwidth, Entry, PredictedOp, Ring, Scheduler, TagBus};
use crate::pipeline::{Issued, Pipeline};
use crate::scoreboard::Scoreboard;
use crate::stream::{Operand, Start, Step};
use crate::timestamp::Timestamp;

pub const KIND: CoreKind = CoreKind {
    name: "strands",
    summary: "Issues from the heads of independent strands, ordered by synchronization bits",
    machine: "strands",
    build: |design, pipeline| {
        pipeline.slots.allow_reordering();
        if design.backend.retires_in_order {
            Box::new(Strands::new(design))
        } else {
            Box::new(TokenStrands::new(&design.setup))
        }
    },
};

/// The latest operation of a strand.
#[derive(Clone, Copy, Default)]
struct Tail {
    head: Entry,
    issued: u64,
    private_destinations: u32,
    freed_sources: u32,
}

struct Strands {
    window: Window,
    /// The units of each.
    clusters: Vec<u32>,
    heads: Scheduler,
    launches: Bandwidth,
    renames: Bandwidth,
    /// When each trace in flight gives back its registers.
    traces: Ring<Timestamp>,
    tails: [Tail; MAX_STRANDS],
    /// When a source with a sync bit cleared each register's two bits.
    freed: Box<[Timestamp; Reg::COUNT]>,
    results: TagBus,
    frees: TagBus,
}

fn sync_bits(operands: &[Operand]) -> impl Iterator<Item = usize> {
    operands.iter().filter(|operand| operand.has_sync_bit()).map(|operand| operand.index())
}

/// The cluster to follow: that of the last source, unless it will have reached them all in time.
fn producer(scoreboard: &Scoreboard, last_source: Timestamp, entered: u64) -> Option<u8> {
    (last_source.cycle() + scoreboard.crossing > launched(entered).cycle()).then_some(last_source.cluster())
}

/// When the sources have all reached `cluster`.
fn sources_on(pipeline: &mut Pipeline, step: &Step, cluster: u8, entered: u64) -> Timestamp {
    let Pipeline { scoreboard, memory, .. } = pipeline;
    let mut latest = launched(entered);
    for ready in step.awaited().map(|source| scoreboard.ready(source)) {
        memory.events.count_if(Event::Crossings, ready.cluster() != cluster && ready.cycle() > entered);
        latest = latest.max(ready.seen_from(cluster, scoreboard.crossing));
    }
    latest
}

impl Strands {
    fn new(design: &Design) -> Strands {
        let sizes = &design.backend.sizes;
        Strands {
            window: Window::new(design),
            clusters: design.backend.clusters.clone(),
            heads: Scheduler::new(sizes.heads, design.backend.clusters.len()),
            launches: Bandwidth::new(sizes.launches),
            renames: Bandwidth::new(sizes.renames),
            traces: Ring::new(design.setup.parts.traces_in_flight),
            tails: Default::default(),
            freed: Box::new([Timestamp::default(); Reg::COUNT]),
            results: TagBus::default(),
            frees: TagBus::default(),
        }
    }

    /// A trace starts in a cycle of its own, once it can have a bank of accumulators and common registers.
    fn begin_trace(&mut self, pipeline: &mut Pipeline, step: &Step) {
        self.traces.push(self.window.retired);
        pipeline.slots.wait(self.traces.oldest(), step.centre);
        self.window.front.end_cycle();
        self.window.front.wait(self.traces.oldest().cycle());
        self.tails = Default::default();
    }

    /// Finds a head for an operation whose strand has none. Gives the cycle in which it has it.
    fn launch(&mut self, pipeline: &mut Pipeline, step: &Step, renamed: u64) -> (Entry, u64) {
        let free = self.heads.first_free(renamed);
        let last = last_source(&pipeline.scoreboard, step);
        let held = Timestamp::new(launched(free).cycle(), Cause::FullHeads);
        pipeline.slots.hold(last.max(launched(renamed)), held, step.centre);
        pipeline.count(Event::LaunchedStrands);
        let entered = self.launches.pass(free, 1);
        (self.heads.choose(entered, producer(&pipeline.scoreboard, last, entered)), entered)
    }

    /// Counts the tag comparisons of an operation that was at the head from `at_head`, behind `previous`.
    fn compare_tags(&mut self, events: &mut Events, step: &Step, previous: &Tail, at_head: u64, issued: Issued) {
        let sources = step.source_count();
        let accumulators = step.awaited().filter(|source| source.is_accumulator()).count() as u32;
        let [frees, claims] = [&step.sources[..], &step.destinations[..]].map(|it| sync_bits(it).count() as u32);
        let across = |bus: &mut TagBus, waiting, broadcast_at, broadcast| {
            bus.wait(at_head, issued.cycle, waiting) + bus.broadcast(broadcast_at, broadcast)
        };
        let is_broadcast = step.in_window.is_broadcast.into();
        let results = across(&mut self.results, sources - accumulators, issued.done.cycle(), is_broadcast);
        let destinations = u32::from(step.in_window.private_destinations);
        events.add(Event::DestinationToSource, results + u64::from(accumulators));
        events.add(Event::FreedToClaimed, across(&mut self.frees, claims, issued.cycle + 1, frees));
        events.add(Event::DestinationToDestination, (previous.private_destinations * destinations).into());
        events.add(Event::FreedToSource, (previous.freed_sources * sources).into());
    }
}

impl Core for Strands {
    fn time(&mut self, pipeline: &mut Pipeline, steps: &[Step], ops: &[PredictedOp]) {
        let op = &ops[0];
        let step = &steps[op.step as usize];
        if step.position == 0 {
            self.begin_trace(pipeline, step);
        }
        let fetched = self.window.fetch(pipeline, op, step);
        let renamed = self.renames.pass(fetched, step.in_window.renames.into());
        let previous = self.tails[usize::from(step.strand)];
        let (head, entered) =
            if previous.issued > renamed { (previous.head, renamed) } else { self.launch(pipeline, step, renamed) };

        let at_head = launched(entered.max(previous.issued));
        let ready = sources_on(pipeline, step, head.cluster, entered).max(at_head);
        let arrival = |reg: usize| self.freed[reg].seen_from(head.cluster, pipeline.scoreboard.crossing).cycle();
        let freed = Timestamp::new(sync_bits(&step.destinations).map(arrival).max().unwrap_or(0), Cause::SyncBit);
        let ready = pipeline.slots.hold(ready, freed, step.centre);
        let local = step.units & self.clusters[usize::from(head.cluster)];
        let issued =
            self.window.execute(pipeline, op, step, if local == 0 { step.units } else { local }, entered, ready);
        if step.rotates.is_empty() {
            pipeline.scoreboard.place(step, issued.done.on(head.cluster));
        }

        self.heads.occupy(head, issued.cycle);
        let next = Timestamp::at(issued.cycle + 1).on(head.cluster);
        for reg in sync_bits(&step.sources) {
            self.freed[reg] = next;
        }
        if step.in_window.starts == Start::AsBarrier {
            pipeline.slots.hold(next, Timestamp::new(issued.done.cycle(), Cause::Token), step.centre);
        }
        self.tails[usize::from(step.strand)] = Tail {
            head,
            issued: issued.cycle,
            private_destinations: step.in_window.private_destinations.into(),
            freed_sources: sync_bits(&step.sources).count() as u32,
        };

        let events = &mut pipeline.memory.events;
        events.add(Event::RenamedRegisters, step.in_window.renames.into());
        events.add(Event::HeadCycles, issued.cycle + 1 - at_head.cycle());
        self.results.forget_before(entered);
        self.frees.forget_before(entered);
        self.compare_tags(events, step, &previous, at_head.cycle(), issued);
    }
}
