//! What is certain to have issued, at some moment in a trace's run.

use super::MAX_STRANDS;

/// A vector clock: for each strand, one more than the index of its last operation that has surely issued.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Progress([u32; MAX_STRANDS]);

/// What is certain once each operation of a trace has issued.
#[derive(Clone, Default)]
pub(super) struct Timeline {
    after: Vec<(u8, Progress)>,
    strands: [Progress; MAX_STRANDS],
}

impl Timeline {
    pub fn clear(&mut self) {
        self.after.clear();
        self.strands.fill(Progress::default());
    }

    /// What the next operation of a strand knows from being in it.
    pub fn start(&self, strand: u8) -> Progress {
        self.strands[usize::from(strand)]
    }

    /// Records the trace's next operation.
    pub fn push(&mut self, strand: u8, mut known: Progress) {
        known.0[usize::from(strand)] = self.after.len() as u32 + 1;
        self.strands[usize::from(strand)] = known;
        self.after.push((strand, known));
    }

    pub fn after(&self, op: u32) -> &Progress {
        &self.after[op as usize].1
    }

    pub fn has_issued(&self, known: &Progress, op: u32) -> bool {
        known.0[usize::from(self.after[op as usize].0)] > op
    }

    /// Adds to `known` that `op` has issued, with all that follows from that.
    pub fn learn(&self, known: &mut Progress, op: u32) {
        known.0.iter_mut().zip(self.after(op).0).for_each(|(known, more)| *known = more.max(*known));
    }
}
