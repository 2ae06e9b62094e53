//! A conventional out-of-order core. Every operation is renamed, and waits in a scheduler entry of its own.
//! There is one scheduler for all the units, so no value pays to cross clusters.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use plait_translator::machine::CoreSizes;

use super::window::{Window, last_source, last_source_but, launched};
use super::{Core, CoreKind};
use crate::cause::Cause;
use crate::events::Event;
use crate::parts::{PredictedOp, TagBus};
use crate::pipeline::{ANY_PORT, Pipeline};
use crate::stream::{Renaming, Step};
use crate::timestamp::Timestamp;

pub const KIND: CoreKind = CoreKind {
    name: "superscalar",
    summary: "A conventional out-of-order core, with a finite scheduler and queues",
    machine: "strands",
    build: |design, pipeline| {
        pipeline.slots.allow_reordering();
        let CoreSizes { scheduler, removes_copies, splits_flags, .. } = design.backend.sizes;
        let scheduler = vec![Reverse(0); scheduler as usize].into();
        Box::new(Superscalar {
            window: Window::new(design),
            scheduler,
            results: TagBus::default(),
            removes_copies,
            splits_flags,
        })
    },
};

struct Superscalar {
    window: Window,
    /// When each of its entries is free.
    scheduler: BinaryHeap<Reverse<u64>>,
    results: TagBus,
    removes_copies: bool,
    splits_flags: bool,
}

impl Core for Superscalar {
    fn time(&mut self, pipeline: &mut Pipeline, steps: &[Step], ops: &[PredictedOp]) {
        let op = &ops[0];
        let step = &steps[op.step as usize];
        let fetched = self.window.fetch(pipeline, op, step);
        let mut entry = self.scheduler.peek_mut().expect("the scheduler has an entry");
        let entered = entry.0.max(fetched);
        let is_removed = self.removes_copies && step.detail.renaming == Renaming::Copy;
        let scoreboard = &pipeline.scoreboard;
        let last = match step.detail.renaming {
            Renaming::Copy if is_removed => {
                step.sources.last().map(|&source| scoreboard.ready(source)).unwrap_or_default()
            }
            Renaming::KeptFlags(flags) if self.splits_flags => last_source_but(scoreboard, step, flags),
            _ => last_source(scoreboard, step),
        };
        let held = Timestamp::new(launched(entered).cycle(), Cause::FullScheduler);
        let needed = if is_removed { Timestamp::default() } else { last };
        let ready = pipeline.slots.hold(needed.max(launched(fetched)), held, step.centre);
        let issued =
            self.window.execute(pipeline, op, step, if is_removed { ANY_PORT } else { step.units }, entered, ready);
        *entry = Reverse(issued.cycle);
        if is_removed {
            pipeline.scoreboard.place(step, last);
        }

        let sources = step.source_count();
        self.results.forget_before(entered);
        let comparisons = self.results.wait(launched(entered).cycle(), issued.cycle, sources)
            + self.results.broadcast(issued.done.cycle(), (!step.destinations.is_empty()).into());
        let events = &mut pipeline.memory.events;
        events.add(Event::DestinationToSource, comparisons);
        events.add(Event::RenamedRegisters, u64::from(sources) + step.destinations.len() as u64);
        events.add(Event::SchedulerCycles, issued.cycle - entered);
    }
}
