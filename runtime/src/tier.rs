//! The choices about a translation that every engine heeds.

/// How much work goes into a translation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tier {
    /// One instruction, which nothing is chained to.
    Step,
    /// One block, which counts how often it runs.
    Cold,
    /// An optimised region.
    Hot,
}

/// Whether a region goes straight on to others, or returns to the dispatcher at every exit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Chaining {
    On,
    Off,
}
