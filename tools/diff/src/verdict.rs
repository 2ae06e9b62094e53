//! What a comparison found.

use std::fmt::{self, Display, Formatter};

use plait_runtime::linux::Ending;

#[derive(Debug)]
pub enum Verdict {
    /// Nothing differed. That is agreement only if there are no [gaps](Summary::gaps).
    Finished(Summary),
    /// With the report.
    Diverged(String),
    /// The program could not be started, or not be compared.
    Failed { message: String, status: i32 },
}

/// Why part of a run was not compared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gap {
    ChangedFromOutside,
    VsyscallPage,
    Vanished,
}

impl Gap {
    pub(crate) const ALL: [Gap; 3] = [Gap::ChangedFromOutside, Gap::VsyscallPage, Gap::Vanished];

    fn describe(self) -> &'static str {
        match self {
            Gap::ChangedFromOutside => "stretches used memory that is shared, or that the kernel was writing",
            Gap::VsyscallPage => "stretches ended in the vsyscall page",
            Gap::Vanished => "processes were killed outright, crashed plait, or went on to run natively",
        }
    }
}

/// The totals of all processes.
#[derive(Debug)]
pub struct Summary {
    /// How the first process ended.
    pub ending: Ending,
    pub processes: u64,
    pub comparisons: u64,
    pub region_runs: u64,
    pub optimised_runs: u64,
    /// Instructions whose results the real CPU was given, not counting system calls.
    pub adopted: u64,
    pub gaps: Vec<(Gap, u64)>,
}

impl Display for Summary {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let Summary { processes, comparisons, region_runs, optimised_runs, adopted, .. } = self;
        let finding = if self.gaps.is_empty() { "agrees with the real CPU" } else { "inconclusive" };
        match self.ending {
            Ending::Exit(status) => writeln!(out, "{finding}; the program exited with {status}")?,
            Ending::Signal(signal) => writeln!(out, "{finding}; the program was killed by signal {signal}")?,
        }
        let plural = if *processes == 1 { "" } else { "es" };
        write!(out, "  {comparisons} comparisons over {region_runs} runs of regions ({optimised_runs} optimised)")?;
        write!(out, " in {processes} process{plural}")?;
        write!(out, "\n  taken from plait: system calls, and {adopted} instructions such as cpuid and rdtsc")?;
        self.gaps.iter().try_for_each(|(gap, count)| write!(out, "\n  NOT COMPARED: {count} {}", gap.describe()))
    }
}
