//! What is known of the threads that processors run: their code, their cost centres, and the instructions at each.

use std::ops::Range;

use crate::cause::Cycles;
use crate::design::Design;
use crate::events::Events;
use crate::measurement::Measurement;
use crate::parts::SlotLayout;
use crate::stream::{Batch, CostCentre, Step};

#[derive(Default)]
pub struct Program {
    /// Each with the number of its thread.
    pub centres: Vec<(u32, CostCentre)>,
    instructions: Vec<u64>,
    /// The size of all the code, which counts even if it was made while nothing else did.
    events: Events,
}

/// One thread's.
pub struct Code {
    thread: u32,
    pub steps: Vec<Step>,
    /// The program's index for each of the thread's cost centres.
    centres: Vec<u32>,
    layout: SlotLayout,
}

impl Code {
    /// It lies `shift` bytes above where it was described.
    pub fn new(design: &Design, thread: u32, shift: u64) -> Code {
        Code { thread, steps: Vec::new(), centres: Vec::new(), layout: SlotLayout::new(design, shift) }
    }
}

impl Program {
    /// Takes all of a batch but its operations.
    pub fn extend(&mut self, code: &mut Code, batch: &Batch) {
        for centre in &batch.centres {
            code.centres.push(self.centres.len() as u32);
            self.centres.push((code.thread, centre.clone()));
            self.instructions.push(0);
        }
        let first = code.steps.len();
        code.steps
            .extend(batch.steps.iter().map(|step| Step { centre: code.centres[step.centre as usize], ..step.clone() }));
        code.layout.place(&mut code.steps[first..], &mut self.events);
        for &(centre, count) in batch.retired.iter().filter(|_| !batch.is_uncounted) {
            self.instructions[code.centres[centre as usize] as usize] += count;
        }
    }

    pub fn add_to(&self, measurement: &mut Measurement, cores: Range<usize>) {
        for ((thread, centre), &instructions) in self.centres.iter().zip(&self.instructions) {
            measurement.charge(*thread, centre, instructions, cores.start, Cycles::default());
        }
        for events in &mut measurement.events[cores] {
            *events += &self.events;
        }
    }
}
