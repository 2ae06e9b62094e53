//! Times each thread's stream on any number of cores, for one design.

use std::collections::{BTreeMap, BTreeSet};

use crate::cores::CoreKind;
use crate::design::Design;
use crate::measurement::Measurement;
use crate::multiprocessor::Multiprocessor;
use crate::processor::Processor;
use crate::program::{Code, Program};
use crate::stream::{Batch, BatchEnd};
use crate::timeline::TimelineChoice;

pub struct Simulator {
    design: Design,
    cores: Vec<CoreKind>,
    choice: TimelineChoice,
    /// If the design has a number of processors, there is one of these for each core.
    multiprocessors: Vec<Multiprocessor>,
    /// Otherwise each thread has a processor to itself.
    lone_threads: BTreeMap<u32, LoneThread>,
    running: BTreeSet<u32>,
    /// The lone threads that have ended, and the programs before this one.
    ended: Measurement,
}

struct LoneThread {
    program: Program,
    code: Code,
    processor: Processor,
}

impl LoneThread {
    fn feed(&mut self, batch: &Batch) {
        let LoneThread { program, code, processor } = self;
        program.extend(code, batch);
        processor.prepare(&code.steps, program.centres.len(), !batch.is_uncounted);
        processor.feed(&code.steps, &batch.ops);
        match batch.then {
            BatchEnd::More | BatchEnd::Calls | BatchEnd::Sleeps | BatchEnd::Wakes => {}
            BatchEnd::Pause | BatchEnd::End => processor.drain(&code.steps),
            BatchEnd::NewCode => {
                processor.forget_code(&code.steps);
                code.steps.clear();
            }
        }
    }

    fn add_to(&self, measurement: &mut Measurement) {
        self.program.add_to(measurement, 0..measurement.events.len());
        self.processor.add_to(measurement, &self.program, 0);
    }
}

impl Simulator {
    pub fn new(design: Design, cores: &[CoreKind], choice: TimelineChoice, earlier: Option<Measurement>) -> Simulator {
        let shared = cores.iter().filter(|_| design.memory_system.processors > 0);
        Simulator {
            multiprocessors: shared.map(|&core| Multiprocessor::new(&design, core, choice)).collect(),
            design,
            cores: cores.to_vec(),
            choice,
            lone_threads: BTreeMap::new(),
            running: BTreeSet::new(),
            ended: earlier.unwrap_or_else(|| Measurement::new(cores.len())),
        }
    }

    pub fn feed(&mut self, number: u32, batch: &Batch) {
        self.running.insert(number);
        for multiprocessor in &mut self.multiprocessors {
            multiprocessor.feed(number, batch);
        }
        if self.multiprocessors.is_empty() {
            let thread = self.lone_threads.entry(number).or_insert_with(|| LoneThread {
                program: Program::default(),
                code: Code::new(&self.design, number, 0),
                processor: Processor::new(&self.design, &self.cores, self.choice),
            });
            thread.feed(batch);
        }
        if batch.then == BatchEnd::End {
            self.running.remove(&number);
            if let Some(thread) = self.lone_threads.remove(&number) {
                thread.add_to(&mut self.ended);
            }
        }
    }

    /// The threads that have begun and not ended.
    pub fn threads(&self) -> Vec<u32> {
        self.running.iter().copied().collect()
    }

    /// Whether the thread should let another catch up, since it has run far ahead of that in the modelled time.
    pub fn is_ahead(&self, thread: u32) -> bool {
        self.multiprocessors.first().is_some_and(|multiprocessor| multiprocessor.is_ahead(thread))
    }

    /// All that it has been given so far, apart from what lone threads have since their last pause.
    pub fn measurement(&mut self) -> Measurement {
        let mut measurement = self.ended.clone();
        for thread in self.lone_threads.values() {
            thread.add_to(&mut measurement);
        }
        for (core, multiprocessor) in self.multiprocessors.iter_mut().enumerate() {
            multiprocessor.add_to(&mut measurement, core);
        }
        measurement
    }
}
