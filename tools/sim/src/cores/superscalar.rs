//! A conventional out-of-order core. Every operation is renamed, and waits in a scheduler entry of its own.
//! There is one scheduler for all the units, so no value pays to cross clusters.

use super::window::{Window, last_source, launched};
use super::{Core, CoreKind};
use crate::cause::Cause;
use crate::events::Event;
use crate::parts::{PredictedOp, Scheduler, TagBus};
use crate::pipeline::Pipeline;
use crate::stream::Step;
use crate::timestamp::Timestamp;

pub const KIND: CoreKind = CoreKind {
    name: "superscalar",
    summary: "A conventional out-of-order core, with a finite scheduler and queues",
    machine: "strands",
    build: |design, pipeline| {
        pipeline.slots.allow_reordering();
        let scheduler = Scheduler::new(design.backend.sizes.scheduler, 1);
        Box::new(Superscalar { window: Window::new(design), scheduler, results: TagBus::default() })
    },
};

struct Superscalar {
    window: Window,
    scheduler: Scheduler,
    results: TagBus,
}

impl Core for Superscalar {
    fn time(&mut self, pipeline: &mut Pipeline, steps: &[Step], ops: &[PredictedOp]) {
        let op = &ops[0];
        let step = &steps[op.step as usize];
        let fetched = self.window.fetch(pipeline, op, step);
        let entered = self.scheduler.first_free(fetched);
        let last = last_source(&pipeline.scoreboard, step);
        let held = Timestamp::new(launched(entered).cycle(), Cause::FullScheduler);
        let ready = pipeline.slots.hold(last.max(launched(fetched)), held, step.centre);
        let entry = self.scheduler.choose(entered, None);
        let issued = self.window.execute(pipeline, op, step, step.units, entered, ready);
        self.scheduler.occupy(entry, issued.cycle);

        let sources = (step.awaited().count() + step.detail.late_sources.len()) as u32;
        self.results.forget_before(entered);
        let comparisons = self.results.wait(launched(entered).cycle(), issued.cycle, sources)
            + self.results.broadcast(issued.done.cycle(), (!step.destinations.is_empty()).into());
        let events = &mut pipeline.memory.events;
        events.add(Event::DestinationToSource, comparisons);
        events.add(Event::RenamedRegisters, u64::from(sources) + step.destinations.len() as u64);
        events.add(Event::SchedulerCycles, issued.cycle - entered);
    }
}
