//! Keeps the times of single operations: a window of them from where measuring begins, and short samples for the page.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use crate::cause::{Cause, Cycles};
use crate::parts::PredictedOp;
use crate::pipeline::OpTimes;
use crate::stream::{CostCentre, OpOutcome, Step};

const SAMPLE_LENGTH: usize = 64;
/// Samples begin this many operations apart, and then ever further.
const FIRST_GAP: u64 = 1 << 10;
const WIDEST_GAP: u64 = 1 << 18;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TimedOp {
    pub address: u64,
    pub text: String,
    pub fetched: u64,
    pub issued: u64,
    pub done: u64,
    pub retired: u64,
    /// What became of it, and the idle cycles that it was charged, in words.
    pub remarks: Vec<String>,
    /// The earlier operations of the same timeline whose results it reads.
    pub producers: Vec<usize>,
}

/// Those of one core.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Timelines {
    pub window: Vec<TimedOp>,
    /// The latest sample that began at each cost centre.
    pub samples: BTreeMap<CostCentre, Vec<TimedOp>>,
}

/// Which of them to keep.
#[derive(Clone, Copy, Debug, Default)]
pub struct TimelineChoice {
    pub window: usize,
    pub samples: bool,
}

#[derive(Default)]
struct Timeline {
    ops: Vec<TimedOp>,
    /// By register.
    producers: FxHashMap<usize, usize>,
}

impl Timeline {
    fn push(&mut self, op: &PredictedOp, step: &Step, times: OpTimes, charged: Cycles) {
        let sources = step.sources.iter().chain(&*step.detail.late_sources);
        let mut producers: Vec<usize> = sources.filter_map(|it| self.producers.get(&it.index()).copied()).collect();
        producers.sort_unstable();
        producers.dedup();
        if op.outcome != OpOutcome::Skipped {
            self.producers.extend(step.destinations.iter().map(|it| (it.index(), self.ops.len())));
        }
        for run in &step.rotates {
            let run = usize::from(run.start)..usize::from(run.end);
            let rotated = |index: usize| {
                if run.contains(&index) { run.start + (index + 1 - run.start) % run.len() } else { index }
            };
            self.producers = self.producers.drain().map(|(index, producer)| (rotated(index), producer)).collect();
        }
        let outcome = match op.outcome {
            OpOutcome::Done if step.loads || step.stores => Some(format!("at {:#x}", op.address)),
            OpOutcome::Done => None,
            other => Some(format!("{other:?}").to_lowercase()),
        };
        let stalls = Cause::ALL.iter().zip(charged).filter(|&(&cause, cycles)| cause != Cause::Issuing && cycles > 0);
        let done = times.issued.done.cycle().max(times.issued.cycle + 1);
        self.ops.push(TimedOp {
            address: step.detail.guest,
            text: step.detail.text.to_string(),
            fetched: times.fetched.min(times.issued.cycle),
            issued: times.issued.cycle,
            done,
            retired: times.retired.max(done),
            remarks: outcome
                .into_iter()
                .chain(stalls.map(|(cause, cycles)| format!("{cycles} idle for {}", cause.name())))
                .collect(),
            producers,
        });
    }
}

pub struct TimelineRecorder {
    choice: TimelineChoice,
    window: Timeline,
    sample: Timeline,
    /// The index of the cost centre at which it began.
    sampled_centre: u32,
    samples: FxHashMap<u32, Vec<TimedOp>>,
    /// How many operations are left before the next sample, and how many there were.
    until_sample: u64,
    gap: u64,
}

impl TimelineRecorder {
    pub fn new(choice: TimelineChoice) -> TimelineRecorder {
        let (window, sample, samples) = Default::default();
        TimelineRecorder { choice, window, sample, sampled_centre: 0, samples, until_sample: 0, gap: FIRST_GAP }
    }

    fn is_sampling(&self) -> bool {
        self.choice.samples && self.until_sample == 0
    }

    /// Whether it should be told of the next operation.
    pub fn is_recording(&self) -> bool {
        self.window.ops.len() < self.choice.window || self.is_sampling()
    }

    /// So many have been timed without it.
    pub fn pass(&mut self, operations: usize) {
        self.until_sample = self.until_sample.saturating_sub(operations as u64);
    }

    pub fn record(&mut self, op: &PredictedOp, step: &Step, times: OpTimes, charged: Cycles) {
        if self.window.ops.len() < self.choice.window {
            self.window.push(op, step, times, charged);
        }
        if !self.is_sampling() {
            return self.pass(1);
        }
        if self.sample.ops.is_empty() {
            self.sampled_centre = step.centre;
        }
        self.sample.push(op, step, times, charged);
        if self.sample.ops.len() == SAMPLE_LENGTH {
            self.samples.insert(self.sampled_centre, std::mem::take(&mut self.sample).ops);
            self.gap = WIDEST_GAP.min(self.gap + self.gap / 16);
            self.until_sample = self.gap;
        }
    }

    /// A window that is there already stays, unless this one is longer.
    pub fn add_to(&self, timelines: &mut Timelines, centre: impl Fn(u32) -> CostCentre) {
        if self.window.ops.len() > timelines.window.len() {
            timelines.window.clone_from(&self.window.ops);
        }
        timelines.samples.extend(self.samples.iter().map(|(&index, ops)| (centre(index), ops.clone())));
    }
}
