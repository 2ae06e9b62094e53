//! `plait fuzz`.

use std::io::Write;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicU64, Ordering};

use clap::Args;
use plait_frontend::features::Feature;
use plait_testing::fuzz::{Fuzzer, Summary};

use super::Failure;
use plait_tool::command_line::{EngineOptions, STDERR, STDOUT, number, number_in, print};

const DIVERGED: i32 = 1;

/// Runs random instruction sequences on the real CPU and on an engine; exits 0 if they agree and 1 if not
#[derive(Args)]
#[command(after_help = "Example:\n  plait fuzz --engine epic --machine itanium2 --cpu max --seed 7 --cases 100000")]
pub struct Fuzz {
    /// How many programs to try
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = number_in(1..=u64::MAX))]
    cases: u64,
    /// The number of the first; with the seed, a case's number decides all of it
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = number::<u64>)]
    first: u64,
    #[command(flatten)]
    engine: EngineOptions,
}

impl Fuzz {
    pub fn execute(self) -> Result<i32, Failure> {
        static CURRENT_CASE: AtomicU64 = AtomicU64::new(0);
        let end = self.first.checked_add(self.cases).ok_or_else(|| Failure::own("case numbers have 64 bits"))?;
        self.engine.files().output(STDOUT)?;
        let fuzzer = Fuzzer::new(self.engine.resolve()?).map_err(Failure::own)?;
        let unchecked: Vec<_> = fuzzer.unchecked().iter().map(Feature::title).collect();
        if !unchecked.is_empty() {
            let (list, instead) = (unchecked.join(", "), "cases that use those are compared with another engine");
            print(STDERR, &format!("plait: NOT CHECKED against this CPU, which lacks them: {list}; {instead}\n"));
        }
        let options: Vec<String> = self.engine.to_args().iter().map(|arg| quoted(&arg.to_string_lossy())).collect();
        let options = options.join(" ");

        let report_panic = std::panic::take_hook();
        let options_for_panic = options.clone();
        std::panic::set_hook(Box::new(move |panic| {
            let case = CURRENT_CASE.load(Ordering::Relaxed);
            _ = writeln!(std::io::stderr(), "plait: failed in {}", command(&options_for_panic, case..=case));
            report_panic(panic);
        }));

        let outcome = fuzzer.run(self.first..end, |case| CURRENT_CASE.store(case, Ordering::Relaxed));
        let (report, status) = match outcome.map_err(Failure::own)? {
            Ok(summary) => (describe(&summary), 0),
            Err(found) => (format!("{found}\nto reproduce\n  {}", command(&options, found.cases.clone())), DIVERGED),
        };
        print(STDOUT, &(report + "\n"));
        Ok(status)
    }
}

fn command(options: &str, cases: RangeInclusive<u64>) -> String {
    format!("plait fuzz {options} --first={} --cases={}", cases.start(), cases.end() - cases.start() + 1)
}

/// As one word for a shell.
fn quoted(word: &str) -> String {
    let is_plain = word.chars().all(|letter| letter.is_ascii_alphanumeric() || "-_=/.:,+".contains(letter));
    if is_plain { word.to_owned() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

fn describe(summary: &Summary) -> String {
    let Summary { cases, runs, cut_short, instructions, optimised_regions, nat_recoveries, alat_misses } = summary;
    format!(
        "{cases} cases agree with the CPU\n\
         {instructions} instructions drawn, {optimised_regions} optimised regions\n\
         {runs} runs, {cut_short} ended by a trap, {nat_recoveries} NaT recoveries, {alat_misses} ALAT misses"
    )
}
