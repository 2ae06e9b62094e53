//! Times one run under each design of a plan.

use crate::cores::CoreKind;
use crate::measurement::Measurement;
use crate::plan::{Plan, Point};
use crate::progress::Progress;
use crate::simulator::Simulator;
use crate::stream::Batch;

pub struct Simulation {
    /// There is at least one.
    simulators: Vec<Simulator>,
    pub progress: Progress,
}

impl Simulation {
    /// `earlier` is what the programs before this one have left for each point, if there were any.
    pub fn new(points: &[Point], cores: &[CoreKind], plan: &Plan, earlier: Vec<Measurement>) -> Simulation {
        let mut earlier = earlier.into_iter();
        let simulator = |point: &Point| Simulator::new(point.design.clone(), cores, plan.timelines(), earlier.next());
        Simulation { simulators: points.iter().map(simulator).collect(), progress: Progress::new() }
    }

    pub fn feed(&mut self, thread: u32, batch: &Batch) {
        self.progress.advance(batch.instructions());
        for simulator in &mut self.simulators {
            simulator.feed(thread, batch);
        }
    }

    /// The threads that have begun and not ended.
    pub fn threads(&self) -> Vec<u32> {
        self.simulators[0].threads()
    }

    /// As [`Simulator::is_ahead`].
    pub fn is_ahead(&self, thread: u32) -> bool {
        self.simulators.iter().any(|simulator| simulator.is_ahead(thread))
    }

    pub fn measurements(&mut self) -> Vec<Measurement> {
        self.progress.wipe();
        self.simulators.iter_mut().map(Simulator::measurement).collect()
    }
}
