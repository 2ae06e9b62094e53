//! All that a comparison found.

use std::fmt::{self, Display, Formatter};

use serde::{Deserialize, Serialize};

use crate::Summary;
use crate::verdict::{AGREES, INCONCLUSIVE};

#[derive(Debug)]
#[non_exhaustive]
pub struct Outcome {
    pub summary: Summary,
    pub divergence: Option<Divergence>,
    /// Why the program was ended, if it neither diverged nor ended by itself.
    pub stop: Option<Stop>,
    pub coverage: Coverage,
    /// How many were compared, if they were counted.
    pub instructions: Option<u64>,
    /// The first few.
    pub departures: Vec<Departure>,
    /// A process that departed from its native run then failed, or could not be followed.
    pub has_failed_after_departure: bool,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
#[non_exhaustive]
pub struct Divergence {
    /// Of the instruction to blame, or else of one that came before it.
    pub address: u64,
    pub is_located: bool,
    /// Its function and file.
    pub place: String,
    pub instruction: String,
    pub report: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stop {
    Limit,
    Signal(i32),
}

/// Counts of regions, over all processes.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Coverage {
    pub translated: u64,
    /// All that came with images from the cache on disk, whether they ran or not. Each image counts once.
    pub cached: u64,
    /// Those of either kind that were run by themselves at least once, and compared at the exit.
    pub compared: u64,
}

/// A way in which the guest has run otherwise than it would natively, through no fault in a translation.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[non_exhaustive]
pub struct Departure {
    pub kind: DepartureKind,
    pub description: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum DepartureKind {
    /// It got SIGILL for an instruction that the real CPU has and its own lacks.
    BeyondCpu,
    /// The same, for one that plait does not implement.
    UnsupportedInstruction,
    /// It made a system call that cannot work during a comparison.
    UnsupportedCall,
    /// It used or asked for addresses where plait has memory.
    OwnMemory,
    /// It or plait ran into a limit that they share.
    OutOfMemory,
}

impl Coverage {
    /// From 0 to 1.
    pub fn share(&self) -> f64 {
        self.compared as f64 / (self.translated + self.cached).max(1) as f64
    }
}

impl Outcome {
    /// Whether all that ran was compared, ran as it would natively, and agreed.
    pub fn agrees(&self) -> bool {
        self.divergence.is_none() && self.summary.gaps.is_empty() && !self.has_failed_after_departure
    }

    /// That of `plait diff`.
    pub fn exit_status(&self) -> i32 {
        match self.divergence {
            Some(_) => 1,
            None if self.agrees() => 0,
            None => 2,
        }
    }
}

impl Display for Outcome {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        if let Some(divergence) = &self.divergence {
            return out.write_str(&divergence.report);
        }
        out.write_str(if self.agrees() { AGREES } else { INCONCLUSIVE })?;
        match self.stop {
            Some(Stop::Limit) => out.write_str(" so far; the program was ended at the limit")?,
            Some(Stop::Signal(signal)) => write!(out, " so far; the program was ended on signal {signal}")?,
            None => out.write_str("; ").and_then(|()| self.summary.write_ending(out))?,
        }
        self.summary.write_totals(out)?;
        let Coverage { translated, cached, compared } = self.coverage;
        let (regions, percentage) = (translated + cached, 100.0 * self.coverage.share());
        write!(out, "\n  exits compared: {percentage:.1}% of regions ({compared} of {regions}")?;
        write!(out, ", of which {cached} came from the cache on disk)")?;
        self.instructions.iter().try_for_each(|count| write!(out, "\n  instructions compared: {count}"))?;
        self.departures.iter().try_for_each(|departure| write!(out, "\n  NOT AS NATIVE: {}", departure.description))
    }
}
