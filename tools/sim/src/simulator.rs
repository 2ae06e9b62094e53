//! Times each thread's stream on any number of cores. A thread has each of them to itself, with caches of its own.

use std::collections::BTreeMap;

use crate::cause::Cycles;
use crate::cores::{Core, CoreKind};
use crate::design::Design;
use crate::measurement::{Cost, Measurement, Scope, ThreadCost};
use crate::parts::{BranchUnit, PredictedOp};
use crate::pipeline::Pipeline;
use crate::progress::Progress;
use crate::report::Report;
use crate::stream::{Batch, BatchEnd, CostCentre, Step};

/// Few enough operations to stay in the host's cache from one pass over them to the next.
const TIMED_TOGETHER: usize = 1024;

pub struct Simulator {
    design: Design,
    cores: Vec<CoreKind>,
    threads: BTreeMap<u32, Thread>,
    /// The threads that have ended.
    ended: Measurement,
    pub progress: Progress,
}

impl Simulator {
    pub fn new(design: Design, cores: &[CoreKind], earlier: Measurement) -> Simulator {
        Simulator { design, cores: cores.to_vec(), threads: BTreeMap::new(), ended: earlier, progress: Progress::new() }
    }

    /// Leaves the batch empty.
    pub fn feed(&mut self, number: u32, batch: &mut Batch) {
        self.progress.advance(batch.retired.iter().map(|&(_, count)| count).sum());
        let ends = batch.then == BatchEnd::End;
        let thread = self.threads.entry(number).or_insert_with(|| Thread::new(&self.design, &self.cores));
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
        for (&number, thread) in &self.threads {
            thread.add_to(number, &mut measurement);
        }
        measurement
    }

    pub fn report(&mut self, scope: Scope) -> Report {
        self.progress.wipe();
        Report::new(&self.design, &self.cores, &self.measurement(), scope)
    }
}

struct Thread {
    branch_unit: BranchUnit,
    cores: Vec<(Box<dyn Core>, Pipeline)>,
    centres: Vec<CostCentre>,
    /// One for each cost centre.
    instructions: Vec<u64>,
    steps: Vec<Step>,
    /// What has not been timed yet. Enough is held back for a core to look ahead, so batches may end anywhere.
    waiting: Vec<PredictedOp>,
    lookahead: usize,
}

impl Thread {
    fn new(design: &Design, cores: &[CoreKind]) -> Thread {
        let setup = &design.setup;
        let build = |kind: &CoreKind| {
            let mut pipeline = Pipeline::new(setup);
            ((kind.build)(design, &mut pipeline), pipeline)
        };
        Thread {
            branch_unit: BranchUnit::new(&setup.parts),
            cores: cores.iter().map(build).collect(),
            centres: Vec::new(),
            instructions: Vec::new(),
            steps: Vec::new(),
            waiting: Vec::new(),
            lookahead: setup.parts.advance_queue as usize,
        }
    }

    fn feed(&mut self, batch: &mut Batch) {
        self.centres.append(&mut batch.centres);
        self.steps.append(&mut batch.steps);
        self.instructions.resize(self.centres.len(), 0);
        for (centre, count) in batch.retired.drain(..) {
            self.instructions[centre as usize] += count;
        }
        for (_, pipeline) in &mut self.cores {
            pipeline.slots.charged.resize(self.centres.len(), Cycles::default());
        }
        for ops in batch.ops.chunks(TIMED_TOGETHER) {
            self.branch_unit.predict(ops, &self.steps, &mut self.waiting);
            self.time_all_but(self.lookahead);
        }
        batch.ops.clear();
        match std::mem::take(&mut batch.then) {
            BatchEnd::More => {}
            BatchEnd::Pause | BatchEnd::End => self.time_all_but(0),
            BatchEnd::NewCode => {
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
        for (index, (centre, &instructions)) in self.centres.iter().zip(&self.instructions).enumerate() {
            let cycles = pipelines().map(|pipeline| pipeline.slots.charged[index]).collect();
            *measurement.centres.entry(centre.clone()).or_default() += &Cost { instructions, cycles };
        }
        measurement.events.resize(self.cores.len(), Default::default());
        for (events, pipeline) in measurement.events.iter_mut().zip(pipelines()) {
            *events += &self.branch_unit.events;
            *events += &pipeline.memory.events;
        }
        let cycles = pipelines().map(|pipeline| pipeline.slots.elapsed()).collect();
        measurement.threads.insert(number, ThreadCost { instructions: self.instructions.iter().sum(), cycles });
    }
}
