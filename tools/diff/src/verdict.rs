//! What a comparison found, in brief, and the ways to run one that give only that.

use std::fmt::{self, Display, Formatter};

use plait_runtime::linux::Ending;
use plait_tool::command_line::Failure;

use crate::{Lockstep, Outcome, Settings, Ticket};

#[derive(Debug)]
pub enum Verdict {
    /// Nothing differed. That is agreement only if there are no [gaps](Summary::gaps).
    Finished(Summary),
    /// With the report.
    Diverged(String),
    /// The program could not be started, or not be compared.
    Failed { message: String, status: i32 },
}

impl Lockstep {
    /// [Compares](Self::compare) the program, and counts its instructions.
    pub fn run(self) -> Verdict {
        Verdict::of(self.compare(counting()))
    }

    /// The same, [in the foreground](Settings::is_in_foreground).
    pub fn run_in_foreground(self) -> Verdict {
        Verdict::of(self.compare(Settings { is_in_foreground: true, ..counting() }))
    }

    /// [Rejoins](Self::rejoin) a comparison that one of those has begun.
    pub fn resume(self, ticket: Ticket) -> Verdict {
        Verdict::of(Err(self.rejoin(ticket, counting())))
    }
}

fn counting() -> Settings {
    Settings { counts_instructions: true, ..Settings::default() }
}

impl Verdict {
    fn of(outcome: Result<Outcome, Failure>) -> Verdict {
        match outcome {
            Err(Failure { message, status }) => Verdict::Failed { message, status },
            Ok(Outcome { divergence: Some(divergence), .. }) => Verdict::Diverged(divergence.report),
            // A summary cannot say so, and would pass for agreement.
            Ok(outcome) if outcome.has_failed_after_departure => {
                Verdict::Failed { message: outcome.to_string(), status: outcome.exit_status() }
            }
            Ok(outcome) => Verdict::Finished(outcome.summary),
        }
    }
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

    pub(crate) fn describe(self) -> &'static str {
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
    /// How often the engine was set running. Each time, it may have gone through many chained regions.
    pub region_runs: u64,
    /// Those that began in an optimised region.
    pub optimised_runs: u64,
    /// Instructions whose results the real CPU was given, not counting system calls.
    pub adopted: u64,
    pub gaps: Vec<(Gap, u64)>,
}

impl Summary {
    pub(crate) fn write_ending(&self, out: &mut Formatter) -> fmt::Result {
        match self.ending {
            Ending::Exit(status) => write!(out, "the program exited with {status}"),
            Ending::Signal(signal) => write!(out, "the program was killed by signal {signal}"),
        }
    }

    /// The lines that follow the first.
    pub(crate) fn write_totals(&self, out: &mut Formatter) -> fmt::Result {
        let Summary { processes, comparisons, region_runs, optimised_runs, adopted, .. } = self;
        let plural = if *processes == 1 { "" } else { "es" };
        write!(out, "\n  {comparisons} comparisons over {region_runs} runs of regions ({optimised_runs} optimised)")?;
        write!(out, " in {processes} process{plural}")?;
        write!(out, "\n  taken from plait: system calls, and {adopted} instructions such as cpuid and rdtsc")?;
        self.gaps.iter().try_for_each(|(gap, count)| write!(out, "\n  NOT COMPARED: {count} {}", gap.describe()))
    }
}

pub(crate) const AGREES: &str = "agrees with the real CPU";
pub(crate) const INCONCLUSIVE: &str = "inconclusive";

impl Display for Summary {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        write!(out, "{}; ", if self.gaps.is_empty() { AGREES } else { INCONCLUSIVE })?;
        self.write_ending(out)?;
        self.write_totals(out)
    }
}
