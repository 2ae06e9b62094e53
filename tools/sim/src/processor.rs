//! One processor: a branch unit, and any number of cores that each time the same operations.

use crate::cause::Cycles;
use crate::cores::{Core, CoreKind};
use crate::design::Design;
use crate::events::Events;
use crate::measurement::Measurement;
use crate::parts::{BranchUnit, PredictedOp};
use crate::pipeline::Pipeline;
use crate::program::Program;
use crate::stream::{Executed, Step};
use crate::timeline::{TimelineChoice, TimelineRecorder};

/// Few enough operations to stay in the host's cache from one pass over them to the next.
const TIMED_TOGETHER: usize = 1024;

struct TimedCore {
    core: Box<dyn Core>,
    pipeline: Pipeline,
    timeline: TimelineRecorder,
}

impl TimedCore {
    fn run(&mut self, steps: &[Step], ops: &[PredictedOp], count: usize, is_counted: bool) {
        let mut timed = 0;
        while is_counted && timed < count && self.timeline.is_recording() {
            let step = &steps[ops[timed].step as usize];
            let before = self.pipeline.slots.charged_to(step.centre as usize);
            self.core.time(&mut self.pipeline, steps, &ops[timed..]);
            let after = self.pipeline.slots.charged_to(step.centre as usize);
            let charged: Cycles = std::array::from_fn(|cause| after[cause].saturating_sub(before[cause]));
            self.timeline.record(&ops[timed], step, self.pipeline.latest, charged);
            timed += 1;
        }
        self.core.run(&mut self.pipeline, steps, &ops[timed..], count - timed);
        self.timeline.pass(if is_counted { count - timed } else { 0 });
    }
}

pub struct Processor {
    branch_unit: BranchUnit,
    cores: Vec<TimedCore>,
    /// What has not been timed yet. Enough is held back for a core to look ahead, so batches may end anywhere.
    waiting: Vec<PredictedOp>,
    lookahead: usize,
    /// While nothing counts, the events that have: the branch unit's, and then each core's.
    counted_events: Option<Vec<Events>>,
}

impl Processor {
    pub fn new(design: &Design, cores: &[CoreKind], choice: TimelineChoice) -> Processor {
        let build = |kind: &CoreKind| {
            let mut pipeline = Pipeline::new(design);
            TimedCore { core: (kind.build)(design, &mut pipeline), pipeline, timeline: TimelineRecorder::new(choice) }
        };
        Processor {
            branch_unit: BranchUnit::new(design),
            cores: cores.iter().map(build).collect(),
            waiting: Vec::new(),
            lookahead: design.setup.parts.advance_queue as usize,
            counted_events: None,
        }
    }

    /// The first core's.
    pub fn pipeline(&mut self) -> &mut Pipeline {
        &mut self.cores[0].pipeline
    }

    pub fn clock(&self) -> u64 {
        self.cores[0].pipeline.slots.elapsed()
    }

    pub fn is_counting(&self) -> bool {
        self.counted_events.is_none()
    }

    fn events(&mut self) -> impl Iterator<Item = &mut Events> {
        [&mut self.branch_unit.events].into_iter().chain(self.cores.iter_mut().map(|it| &mut it.pipeline.memory.events))
    }

    /// Says whether what follows is counted, and how many cost centres it may name.
    pub fn prepare(&mut self, steps: &[Step], centres: usize, is_counted: bool) {
        if is_counted != self.is_counting() {
            self.drain(steps);
            match self.counted_events.take() {
                Some(counted) => self.events().zip(counted).for_each(|(events, counted)| *events = counted),
                None => self.counted_events = Some(self.events().map(|events| events.clone()).collect()),
            }
        }
        for TimedCore { pipeline, .. } in &mut self.cores {
            pipeline.slots.make_room(centres);
            pipeline.slots.set_counting(is_counted);
        }
    }

    pub fn feed(&mut self, steps: &[Step], ops: &[Executed]) {
        for ops in ops.chunks(TIMED_TOGETHER) {
            self.branch_unit.predict(ops, steps, &mut self.waiting);
            self.time_all_but(steps, self.lookahead);
        }
    }

    /// Times all that it has been given.
    pub fn drain(&mut self, steps: &[Step]) {
        self.time_all_but(steps, 0);
    }

    /// The same, and what follows has other steps.
    pub fn forget_code(&mut self, steps: &[Step]) {
        self.drain(steps);
        for TimedCore { core, pipeline, .. } in &mut self.cores {
            core.forget_code(pipeline);
        }
    }

    fn time_all_but(&mut self, steps: &[Step], held_back: usize) {
        let count = self.waiting.len().saturating_sub(held_back);
        for core in &mut self.cores {
            core.run(steps, &self.waiting, count, self.counted_events.is_none());
        }
        self.waiting.drain(..count);
    }

    /// Its cores are those of `measurement` from `first_core` on.
    pub fn add_to(&self, measurement: &mut Measurement, program: &Program, first_core: usize) {
        for (index, TimedCore { pipeline, timeline, .. }) in self.cores.iter().enumerate() {
            let core = first_core + index;
            for (centre, (thread, place)) in program.centres.iter().enumerate() {
                measurement.charge(*thread, place, 0, core, pipeline.slots.charged_to(centre));
            }
            debug_assert!(pipeline.slots.is_balanced(), "the causes add up to the clock");
            let counted = self.counted_events.as_ref().map(|counted| [&counted[0], &counted[1 + index]]);
            for events in counted.unwrap_or([&self.branch_unit.events, &pipeline.memory.events]) {
                measurement.events[core] += events;
            }
            timeline.add_to(&mut measurement.timelines[core], |centre| program.centres[centre as usize].1.clone());
        }
    }
}
