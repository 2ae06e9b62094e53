//! Times each thread's stream on any number of cores. A thread has each of them to itself, with caches of its own.

use std::collections::BTreeMap;

use crate::cause::Cycles;
use crate::cores::{Core, CoreKind};
use crate::measurement::{Account, Measurement, Scope};
use crate::parts::{Steered, Steering};
use crate::pipeline::Pipeline;
use crate::progress::Progress;
use crate::report::Report;
use crate::setup::Setup;
use crate::stream::{Batch, Place, Sequel, Step};

/// Few enough operations to stay in the host's cache from one pass over them to the next.
const TIMED_TOGETHER: usize = 1024;

pub struct Simulator {
    setup: Setup,
    cores: Vec<CoreKind>,
    threads: BTreeMap<u32, Thread>,
    /// The threads that have ended.
    ended: Measurement,
    pub progress: Progress,
}

impl Simulator {
    pub fn new(setup: Setup, cores: &[CoreKind], earlier: Measurement) -> Simulator {
        Simulator { setup, cores: cores.to_vec(), threads: BTreeMap::new(), ended: earlier, progress: Progress::new() }
    }

    /// Leaves the batch empty.
    pub fn feed(&mut self, number: u32, batch: &mut Batch) {
        self.progress.advance(batch.retired.iter().map(|&(_, count)| count).sum());
        let ends = batch.then == Sequel::End;
        let thread = self.threads.entry(number).or_insert_with(|| Thread::new(&self.setup, &self.cores));
        thread.feed(batch);
        if ends {
            thread.add_to(number, &mut self.ended);
            self.threads.remove(&number);
        }
    }

    /// The threads that have begun and not ended.
    pub fn threads(&self) -> Vec<u32> {
        self.threads.keys().copied().collect()
    }

    /// All that has been timed so far.
    pub fn measurement(&self) -> Measurement {
        let mut measurement = self.ended.clone();
        self.threads.iter().for_each(|(&number, thread)| thread.add_to(number, &mut measurement));
        measurement
    }

    pub fn report(&mut self, scope: Scope) -> Report {
        self.progress.wipe();
        Report::new(&self.setup, &self.cores, &self.measurement(), scope)
    }
}

struct Thread {
    steering: Steering,
    cores: Vec<(Box<dyn Core>, Pipeline)>,
    places: Vec<Place>,
    /// One for each place.
    instructions: Vec<u64>,
    steps: Vec<Step>,
    /// What has not been timed yet. Enough is held back for a core to look ahead, so batches may end anywhere.
    waiting: Vec<Steered>,
    lookahead: usize,
}

impl Thread {
    fn new(setup: &Setup, cores: &[CoreKind]) -> Thread {
        let build = |kind: &CoreKind| {
            let mut pipeline = Pipeline::new(setup);
            ((kind.build)(setup, &mut pipeline), pipeline)
        };
        Thread {
            steering: Steering::new(&setup.parts),
            cores: cores.iter().map(build).collect(),
            places: Vec::new(),
            instructions: Vec::new(),
            steps: Vec::new(),
            waiting: Vec::new(),
            lookahead: setup.parts.advance_queue as usize,
        }
    }

    fn feed(&mut self, batch: &mut Batch) {
        self.places.append(&mut batch.places);
        self.steps.append(&mut batch.steps);
        self.instructions.resize(self.places.len(), 0);
        batch.retired.drain(..).for_each(|(place, count)| self.instructions[place as usize] += count);
        for (_, pipeline) in &mut self.cores {
            pipeline.calendar.accounts.resize(self.places.len(), Cycles::default());
        }
        for ops in batch.ops.chunks(TIMED_TOGETHER) {
            self.steering.follow(ops, &self.steps, &mut self.waiting);
            self.time_all_but(self.lookahead);
        }
        batch.ops.clear();
        match std::mem::take(&mut batch.then) {
            Sequel::More => {}
            Sequel::Pause | Sequel::End => self.time_all_but(0),
            Sequel::NewCode => {
                self.time_all_but(0);
                self.steps.clear();
            }
        }
    }

    fn time_all_but(&mut self, held_back: usize) {
        let count = self.waiting.len().saturating_sub(held_back);
        for (core, pipeline) in &mut self.cores {
            core.run(pipeline, &self.steps, &self.waiting, count);
        }
        self.waiting.drain(..count);
    }

    fn add_to(&self, number: u32, measurement: &mut Measurement) {
        let pipelines = || self.cores.iter().map(|(_, pipeline)| pipeline);
        for (index, (place, &instructions)) in self.places.iter().zip(&self.instructions).enumerate() {
            let cycles = pipelines().map(|pipeline| pipeline.calendar.accounts[index]).collect();
            *measurement.places.entry(place.clone()).or_default() += &Account { instructions, cycles };
        }
        measurement.events.resize(self.cores.len(), Default::default());
        for (events, pipeline) in measurement.events.iter_mut().zip(pipelines()) {
            *events += &self.steering.events;
            *events += &pipeline.memory.events;
        }
        let cycles = pipelines().map(|pipeline| pipeline.calendar.elapsed()).collect();
        measurement.threads.insert(number, (self.instructions.iter().sum(), cycles));
    }
}
