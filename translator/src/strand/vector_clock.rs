//! Vector clocks, which say what is certain to have issued at some point in a trace's run.

use super::MAX_STRANDS;

/// For each strand, one more than the index of its last operation that has surely issued.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct VectorClock([u32; MAX_STRANDS]);

/// What is certain once each operation of a trace has issued.
#[derive(Clone, Default)]
pub(super) struct VectorClocks {
    after: Vec<(u8, VectorClock)>,
    strands: [VectorClock; MAX_STRANDS],
}

impl VectorClocks {
    pub fn clear(&mut self) {
        self.after.clear();
        self.strands.fill(VectorClock::default());
    }

    /// What the next operation of a strand knows from being in it.
    pub fn start(&self, strand: u8) -> VectorClock {
        self.strands[usize::from(strand)]
    }

    /// Records the trace's next operation.
    pub fn push(&mut self, strand: u8, mut known: VectorClock) {
        known.0[usize::from(strand)] = self.after.len() as u32 + 1;
        self.strands[usize::from(strand)] = known;
        self.after.push((strand, known));
    }

    pub fn after(&self, op: u32) -> &VectorClock {
        &self.after[op as usize].1
    }

    pub fn has_issued(&self, known: &VectorClock, op: u32) -> bool {
        known.0[usize::from(self.after[op as usize].0)] > op
    }

    /// Adds to `known` that `op` has issued, with all that follows from that.
    pub fn join(&self, known: &mut VectorClock, op: u32) {
        for (known, more) in known.0.iter_mut().zip(self.after(op).0) {
            *known = more.max(*known);
        }
    }
}
