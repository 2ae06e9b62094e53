//! Packs one thread's batches: operations as runs of consecutive steps, and addresses as differences.

use serde::{Deserialize, Serialize};

use crate::stream::{Batch, Executed, Outcome, Place, Sequel, Step};

const OUTCOMES: [Outcome; 5] = [Outcome::Done, Outcome::Taken, Outcome::Skipped, Outcome::Deferred, Outcome::Faulted];
/// No batch that plait writes comes near this.
const MOST_OPERATIONS: usize = 1 << 20;
const MOST_RETIRED: u64 = 1 << 32;

#[derive(Serialize, Deserialize)]
pub struct Packed {
    places: Vec<Place>,
    steps: Vec<Step>,
    runs: Vec<Run>,
    /// For each operation that has an address, how far it is from the last of the same step.
    strides: Vec<i64>,
    retired: Vec<(u32, u64)>,
    then: Sequel,
}

/// All but the last of its operations are [`Outcome::Done`].
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Run {
    /// From the step after the previous run.
    jump: i32,
    length: u32,
    last_outcome: u8,
}

#[derive(Clone, Copy)]
struct History {
    /// One bit for each outcome that comes with an address.
    addressed: u8,
    address: u64,
}

/// The state that both ends keep in step.
#[derive(Default)]
pub struct Codec {
    places: usize,
    steps: Vec<History>,
    next: u32,
}

impl Codec {
    fn learn(&mut self, steps: &[Step]) {
        let addressed = |step: &Step| OUTCOMES.iter().map(|&it| u8::from(step.has_address(it)) << it as u8).sum();
        self.steps.extend(steps.iter().map(|step| History { addressed: addressed(step), address: 0 }));
    }

    fn address_of(&mut self, step: u32, outcome: Outcome) -> Option<&mut u64> {
        let history = &mut self.steps[step as usize];
        (history.addressed >> outcome as u8 & 1 == 1).then_some(&mut history.address)
    }

    fn close(&mut self, then: Sequel) {
        if then == Sequel::NewCode {
            self.steps.clear();
        }
    }

    pub fn pack(&mut self, batch: &Batch) -> Packed {
        self.learn(&batch.steps);
        let (mut runs, mut strides) = (Vec::new(), Vec::new());
        for run in batch.ops.chunk_by(|op, next| op.outcome == Outcome::Done && next.step == op.step + 1) {
            let (first, last) = (run[0], run[run.len() - 1]);
            let jump = first.step.wrapping_sub(std::mem::replace(&mut self.next, last.step + 1)) as i32;
            runs.push(Run { jump, length: run.len() as u32, last_outcome: last.outcome as u8 });
        }
        for op in &batch.ops {
            let previous = self.address_of(op.step, op.outcome).map(|address| std::mem::replace(address, op.address));
            strides.extend(previous.map(|previous| op.address.wrapping_sub(previous) as i64));
        }
        self.close(batch.then);
        let (places, steps, retired) = (batch.places.clone(), batch.steps.clone(), batch.retired.clone());
        Packed { places, steps, runs, strides, retired, then: batch.then }
    }

    /// Refuses anything that the models could not take.
    pub fn unpack(&mut self, Packed { places, steps, runs, strides, retired, then }: Packed) -> Option<Batch> {
        self.places += places.len();
        self.learn(&steps);
        let is_sound = steps.iter().all(|step| step.is_sound(self.places))
            && retired.iter().all(|&(place, count)| (place as usize) < self.places && count <= MOST_RETIRED);
        let (mut ops, mut strides) = (Vec::new(), strides.into_iter());
        for Run { jump, length, last_outcome } in runs {
            let first = self.next.wrapping_add_signed(jump);
            self.next = first.checked_add(length).filter(|&end| end as usize <= self.steps.len())?;
            for step in first..self.next {
                let outcome =
                    if step + 1 == self.next { *OUTCOMES.get(usize::from(last_outcome))? } else { Outcome::Done };
                let mut op = Executed { step, outcome, address: 0 };
                if let Some(address) = self.address_of(step, outcome) {
                    op.address = address.wrapping_add_signed(strides.next()?);
                    *address = op.address;
                }
                ops.push(op);
            }
            (ops.len() <= MOST_OPERATIONS).then_some(())?;
        }
        self.close(then);
        is_sound.then_some(Batch { places, steps, ops, retired, then })
    }
}
