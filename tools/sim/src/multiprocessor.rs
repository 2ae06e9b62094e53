//! Runs threads on several processors at once, which share a bus.
//!
//! Batches come in the order that the host ran them, and wait in a queue for each thread. The processor whose clock is
//! furthest behind goes next, a few operations at a time. A thread that was woken starts no sooner than its waker called.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, OnceLock};

use crate::cores::CoreKind;
use crate::design::Design;
use crate::measurement::Measurement;
use crate::parts::Bus;
use crate::processor::Processor;
use crate::program::{Code, Program};
use crate::stream::{Batch, BatchEnd};
use crate::timeline::TimelineChoice;

/// How many operations a processor takes in one turn.
const TURN: usize = 32;
/// With more than this many queued, a thread that has none loses its processor.
const MOST_QUEUED: usize = 1 << 19;
/// Each thread has its own copy of the code, this many bytes from the next.
const CODE_SPACING: u64 = 1 << 32 | 0x1_1140;

/// The cycle of a call that wakes threads, once it has been timed.
type Wake = Arc<OnceLock<u64>>;

struct QueuedBatch {
    batch: Batch,
    /// How many of its operations have been timed.
    timed: usize,
    follows: Option<Wake>,
    wakes: Option<Wake>,
}

struct Thread {
    code: Code,
    queue: VecDeque<QueuedBatch>,
    queued_operations: usize,
    /// How the latest batch to come ended.
    latest_end: BatchEnd,
    /// It goes on no sooner than this.
    clock: u64,
    /// The one that it ran on last.
    processor: Option<usize>,
}

impl Thread {
    /// The cycle from which its next operations may run, if it has some and they have been woken.
    fn ready_at(&self) -> Option<u64> {
        let woken = self.queue.front()?.follows.as_ref().map_or(Some(&0), |wake| wake.get())?;
        Some(self.clock.max(*woken))
    }

    /// Whether it is only that the host has not got that far.
    fn is_awaited(&self) -> bool {
        self.queue.is_empty() && self.latest_end != BatchEnd::Sleeps
    }
}

pub struct Multiprocessor {
    design: Design,
    program: Program,
    /// Each with the thread that it is running.
    processors: Vec<(Processor, Option<u32>)>,
    /// It is lent to a processor for each turn.
    bus: Option<Box<Bus>>,
    threads: BTreeMap<u32, Thread>,
    latest_wake: Option<Wake>,
    queued_operations: usize,
    /// The latest cycle that any processor has reached, and how many of those were counted.
    now: u64,
    elapsed: u64,
}

impl Multiprocessor {
    pub fn new(design: &Design, core: CoreKind, choice: TimelineChoice) -> Multiprocessor {
        let processors = (0..design.memory_system.processors).map(|_| (Processor::new(design, &[core], choice), None));
        Multiprocessor {
            design: design.clone(),
            program: Program::default(),
            processors: processors.collect(),
            bus: Some(Box::new(Bus::new(&design.setup.parts, &design.memory_system))),
            threads: BTreeMap::new(),
            latest_wake: None,
            queued_operations: 0,
            now: 0,
            elapsed: 0,
        }
    }

    pub fn feed(&mut self, number: u32, batch: &Batch) {
        let thread = self.threads.entry(number).or_insert_with(|| Thread {
            code: Code::new(&self.design, number, u64::from(number % (1 << 16)) * CODE_SPACING),
            queue: VecDeque::new(),
            queued_operations: 0,
            // Whoever started it has woken it.
            latest_end: BatchEnd::Sleeps,
            clock: 0,
            processor: None,
        });
        let has_slept = std::mem::replace(&mut thread.latest_end, batch.then) == BatchEnd::Sleeps;
        let follows = self.latest_wake.clone().filter(|_| has_slept);
        let wakes = matches!(batch.then, BatchEnd::Wakes | BatchEnd::End)
            .then(|| self.latest_wake.insert(Wake::default()).clone());
        thread.queue.push_back(QueuedBatch { batch: batch.clone(), timed: 0, follows, wakes });
        // A batch takes memory even if it is empty.
        thread.queued_operations += 1 + batch.ops.len();
        self.queued_operations += 1 + batch.ops.len();
        self.run(MOST_QUEUED);
    }

    /// Whether the thread has much queued, because another that is running on the host has nothing.
    pub fn is_ahead(&self, number: u32) -> bool {
        let is_running = |thread: &Thread| thread.queue.is_empty() && thread.latest_end == BatchEnd::More;
        self.processors.iter().any(|&(_, running)| running == Some(number))
            && self.threads[&number].queued_operations > MOST_QUEUED / 8
            && self.furthest_behind().is_some_and(|(_, other)| is_running(&self.threads[&other]))
    }

    /// A processor, and its thread.
    fn furthest_behind(&self) -> Option<(usize, u32)> {
        let busy = self
            .processors
            .iter()
            .enumerate()
            .filter_map(|(index, (it, thread))| Some((it.clock(), index, (*thread)?)));
        busy.min().map(|(_, index, thread)| (index, thread))
    }

    /// Goes as far as it can without getting ahead of a thread, and further if more than `most_queued` would be left.
    fn run(&mut self, most_queued: usize) {
        self.assign();
        while let Some((processor, number)) = self.furthest_behind() {
            let thread = &self.threads[&number];
            if let Some(cycle) = thread.ready_at() {
                self.take_turn(processor, number, cycle);
            } else if thread.is_awaited() && self.queued_operations <= most_queued {
                return;
            } else {
                self.release(processor);
                self.assign();
            }
        }
    }

    /// Gives idle processors to the threads that have been ready longest. A thread goes back to its last if it can.
    fn assign(&mut self) {
        while let Some(idle) = self.processors.iter().position(|(_, thread)| thread.is_none()) {
            let is_running = |number: u32| self.processors.iter().any(|&(_, running)| running == Some(number));
            let waiting = self.threads.iter().filter(|(number, _)| !is_running(**number));
            let Some((_, number)) = waiting.filter_map(|(&number, thread)| Some((thread.ready_at()?, number))).min()
            else {
                return;
            };
            let last = self.threads[&number].processor.filter(|&last| self.processors[last].1.is_none());
            let has_run = |index: usize| self.threads.values().any(|thread| thread.processor == Some(index));
            let unclaimed =
                || (idle..self.processors.len()).find(|&index| self.processors[index].1.is_none() && !has_run(index));
            let chosen = last.or_else(unclaimed).unwrap_or(idle);
            self.processors[chosen].1 = Some(number);
            self.threads.entry(number).and_modify(|thread| thread.processor = Some(chosen));
        }
    }

    /// Lends the bus to a processor, which has a thread, for `work`.
    fn on_processor(&mut self, index: usize, work: impl FnOnce(&mut Processor, &mut Thread, &mut Program)) {
        let (processor, number) = &mut self.processors[index];
        let (Some(thread), Some(bus)) = (number.and_then(|number| self.threads.get_mut(&number)), self.bus.take())
        else {
            unreachable!("it has a thread, and only one has the bus")
        };
        processor.pipeline().memory.connect(bus, index);
        work(processor, thread, &mut self.program);
        self.bus = processor.pipeline().memory.disconnect();
        thread.clock = processor.clock();
        if processor.is_counting() {
            self.elapsed += thread.clock.saturating_sub(self.now);
        }
        self.now = self.now.max(thread.clock);
    }

    fn release(&mut self, index: usize) {
        self.on_processor(index, |processor, thread, _| processor.forget_code(&thread.code.steps));
        self.processors[index].1 = None;
    }

    fn take_turn(&mut self, index: usize, number: u32, ready_at: u64) {
        let mut finished = None;
        self.on_processor(index, |processor, Thread { code, queue, .. }, program| {
            let Some(QueuedBatch { batch, timed, wakes, .. }) = queue.front_mut() else { return };
            if *timed == 0 {
                program.extend(code, batch);
            }
            processor.prepare(&code.steps, program.centres.len(), !batch.is_uncounted);
            if ready_at > processor.clock() {
                processor.pipeline().idle_until(ready_at + 1);
            }
            let end = batch.ops.len().min(*timed + TURN);
            processor.feed(&code.steps, &batch.ops[std::mem::replace(timed, end)..end]);
            if end < batch.ops.len() {
                return;
            }
            if batch.then != BatchEnd::More {
                processor.drain(&code.steps);
            }
            if batch.then == BatchEnd::NewCode {
                processor.forget_code(&code.steps);
                code.steps.clear();
            }
            wakes.iter().for_each(|wake| _ = wake.set(processor.clock()));
            finished = queue.pop_front().map(|it| (1 + it.batch.ops.len(), it.batch.then));
        });
        let Some((operations, then)) = finished else { return };
        self.queued_operations -= operations;
        self.threads.entry(number).and_modify(|thread| thread.queued_operations -= operations);
        if matches!(then, BatchEnd::Sleeps | BatchEnd::End) {
            self.release(index);
        }
        if then == BatchEnd::End && self.threads[&number].queue.is_empty() {
            self.threads.remove(&number);
        }
        if then != BatchEnd::More {
            self.assign();
        }
    }

    /// Times all that is queued first.
    pub fn add_to(&mut self, measurement: &mut Measurement, core: usize) {
        self.run(0);
        for index in 0..self.processors.len() {
            if self.processors[index].1.is_some() {
                self.release(index);
            }
            self.processors[index].0.add_to(measurement, &self.program, core);
        }
        self.program.add_to(measurement, core..core + 1);
        measurement.elapsed[core] += self.elapsed;
    }
}
