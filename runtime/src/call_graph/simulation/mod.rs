//! Simulates caches and a branch predictor, from the log of every block and every access.
//!
//! The models are Cachegrind's, so that their counts can be compared. Each thread has caches and a predictor of its own, and
//! so the order in which threads run changes nothing.

mod cache;
mod geometry;
mod hierarchy;
mod instruction_cache;
mod predictor;
mod sites;
mod tracer;

pub use geometry::CacheGeometry;
pub use predictor::PredictorGeometry;
pub(super) use sites::Sites;
pub(super) use tracer::Tracer;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Simulation {
    /// The first level for instructions, that for data, and the last level, which has both.
    pub caches: Option<[CacheGeometry; 3]>,
    pub predictor: Option<PredictorGeometry>,
    /// Whether an instruction that changes a value in memory counts as a read, and not as a write.
    pub changes_are_reads: bool,
    /// Whether to count the events under each call too, which is slower.
    pub is_inclusive: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Activity {
    Fetch,
    Read,
    Write,
    Branch,
    IndirectBranch,
}

/// How often an [`Activity`] happened, missed the first level or was mispredicted, and missed the last level. Fetches that
/// hit are not counted.
pub type Outcomes = [u64; 3];

/// By [`Activity`].
pub type AllOutcomes = [Outcomes; 5];

impl Simulation {
    pub fn is_on(&self) -> bool {
        self.caches.is_some() || self.predictor.is_some()
    }
}

impl Activity {
    pub const ALL: [Activity; 5] =
        [Activity::Fetch, Activity::Read, Activity::Write, Activity::Branch, Activity::IndirectBranch];
}

pub(super) fn add_up(totals: &mut [u64], more: &[u64]) {
    for (total, more) in totals.iter_mut().zip(more) {
        *total = total.wrapping_add(*more);
    }
}
