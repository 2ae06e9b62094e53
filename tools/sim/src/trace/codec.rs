//! Packs one thread's batches: operations as runs of consecutive steps, and addresses as differences.

use serde::{Deserialize, Serialize};

use crate::stream::{Batch, BatchEnd, CostCentre, Executed, OpOutcome, Step};

const OUTCOMES: [OpOutcome; 5] =
    [OpOutcome::Done, OpOutcome::Taken, OpOutcome::Skipped, OpOutcome::Deferred, OpOutcome::Faulted];
/// No batch that plait writes comes near this.
const MAX_OPERATIONS: usize = 1 << 20;
const MAX_RETIRED: u64 = 1 << 32;

#[derive(Serialize, Deserialize)]
pub struct PackedBatch {
    centres: Vec<CostCentre>,
    steps: Vec<Step>,
    runs: Vec<StepRun>,
    /// For each operation that has an address, how far it is from the last of the same step.
    strides: Vec<i64>,
    retired: Vec<(u32, u64)>,
    then: BatchEnd,
}

/// All but the last of its operations are [`OpOutcome::Done`].
#[derive(Clone, Copy, Serialize, Deserialize)]
struct StepRun {
    /// From the step after the previous run.
    jump: i32,
    length: u32,
    last_outcome: u8,
}

#[derive(Clone, Copy)]
struct StepState {
    /// One bit for each outcome that comes with an address.
    addressed: u8,
    address: u64,
}

/// The state that both ends keep in step.
#[derive(Default)]
pub struct Codec {
    centres: usize,
    steps: Vec<StepState>,
    next: u32,
}

impl Codec {
    fn add_steps(&mut self, steps: &[Step]) {
        let addressed = |step: &Step| OUTCOMES.iter().map(|&it| u8::from(step.has_address(it)) << it as u8).sum();
        self.steps.extend(steps.iter().map(|step| StepState { addressed: addressed(step), address: 0 }));
    }

    fn address_of(&mut self, step: u32, outcome: OpOutcome) -> Option<&mut u64> {
        let state = &mut self.steps[step as usize];
        (state.addressed >> outcome as u8 & 1 == 1).then_some(&mut state.address)
    }

    fn close(&mut self, then: BatchEnd) {
        if then == BatchEnd::NewCode {
            self.steps.clear();
        }
    }

    pub fn pack(&mut self, batch: &Batch) -> PackedBatch {
        self.add_steps(&batch.steps);
        let mut runs = Vec::new();
        let mut strides = Vec::new();
        for run in batch.ops.chunk_by(|op, next| op.outcome == OpOutcome::Done && next.step == op.step + 1) {
            let first = run[0];
            let last = run[run.len() - 1];
            let jump = first.step.wrapping_sub(self.next) as i32;
            self.next = last.step + 1;
            runs.push(StepRun { jump, length: run.len() as u32, last_outcome: last.outcome as u8 });
        }
        for op in &batch.ops {
            if let Some(previous) = self.address_of(op.step, op.outcome) {
                strides.push(op.address.wrapping_sub(*previous) as i64);
                *previous = op.address;
            }
        }
        self.close(batch.then);
        let (centres, steps, retired) = (batch.centres.clone(), batch.steps.clone(), batch.retired.clone());
        PackedBatch { centres, steps, runs, strides, retired, then: batch.then }
    }

    /// Refuses anything that the models could not take. `complete` gives the steps what other frames have.
    pub fn unpack(
        &mut self,
        PackedBatch { centres, mut steps, runs, strides, retired, then }: PackedBatch,
        complete: impl FnOnce(&mut [Step]) -> Option<()>,
    ) -> Option<Batch> {
        self.centres += centres.len();
        complete(&mut steps).filter(|()| steps.iter().all(|step| step.is_sound(self.centres)))?;
        self.add_steps(&steps);
        let is_sound = retired.iter().all(|&(centre, count)| (centre as usize) < self.centres && count <= MAX_RETIRED);
        let mut ops = Vec::new();
        let mut strides = strides.into_iter();
        for StepRun { jump, length, last_outcome } in runs {
            let first = self.next.wrapping_add_signed(jump);
            self.next = first.checked_add(length).filter(|&end| end as usize <= self.steps.len())?;
            for step in first..self.next {
                let outcome =
                    if step + 1 == self.next { *OUTCOMES.get(usize::from(last_outcome))? } else { OpOutcome::Done };
                let mut op = Executed { step, outcome, address: 0 };
                if let Some(address) = self.address_of(step, outcome) {
                    op.address = address.wrapping_add_signed(strides.next()?);
                    *address = op.address;
                }
                ops.push(op);
            }
            if ops.len() > MAX_OPERATIONS {
                return None;
            }
        }
        self.close(then);
        is_sound.then_some(Batch { centres, steps, ops, retired, is_uncounted: false, then })
    }
}
