//! `plait compare`: lists what changed between two profiles, and can fail if that is too much.

use std::path::PathBuf;

use clap::Args;
use clap::builder::TypedValueParser;
use plait_profile::compare::{Format, FunctionLimit, Gate, Limit, Pair};
use plait_profile::schema::Measure;

use super::Failure;
use plait_tool::command_line::{Files, STDOUT, number, one_of, write};

/// How many of the reasons for a failure are repeated on stderr.
const REASONS: usize = 5;

/// Lists the functions whose counts differ between two saved profiles, or two directories of them
#[derive(Args)]
#[command(after_help = "With a limit it also exits with 1 if the runs ended differently, lost a process or counted \
    different things.\n\n\
    Examples:\n  plait compare main.json branch.json --fail-above 1%\n  \
    plait compare main/ branch/ --fail-function-above parse=5% -o comment.md")]
pub struct Compare {
    #[arg(value_name = "OLD.json")]
    old: PathBuf,
    #[arg(value_name = "NEW.json")]
    new: PathBuf,
    /// Exits with 1 if the total grew by more than this
    #[arg(long, value_name = "PERCENT")]
    fail_above: Option<Limit>,
    /// Exits with 1 if the functions that match NAME grew by more than this, or without NAME if any function did,
    /// and by at least 0.1% of the total. May be repeated
    #[arg(long, value_name = "[NAME=]PERCENT")]
    fail_function_above: Vec<FunctionLimit>,
    /// What to compare
    #[arg(long, value_name = "NAME", ignore_case = true, default_value = Measure::default().name(),
        value_parser = one_of(Measure::all().map(Measure::name)).try_map(|name| name.parse::<Measure>()))]
    event: Measure,
    /// How many functions to list [default: 30, or in JSON all]
    #[arg(long, value_name = "N", value_parser = number::<usize>)]
    top: Option<usize>,
    /// Writes to FILE, and not to stdout
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// [default: the one that FILE's extension names, or else text]
    #[arg(long, ignore_case = true,
        value_parser = one_of(Format::all().map(Format::name)).try_map(|name| name.parse::<Format>()))]
    format: Option<Format>,
}

impl Compare {
    pub fn execute(self) -> Result<i32, Failure> {
        let format = self.format.or(self.output.as_deref().map(Format::for_file)).unwrap_or(Format::Text);
        let mut files = Files::default();
        for path in [&self.old, &self.new] {
            files = Pair::files(path).map_err(Failure::own)?.into_iter().fold(files, Files::reading);
        }
        let output = files.output_or(self.output.as_deref(), STDOUT)?;

        let mut gate = Gate::default();
        (gate.measure, gate.limit, gate.function_limits) = (self.event, self.fail_above, self.fail_function_above);
        let judgement = Pair::read(&self.old, &self.new).and_then(|pairs| gate.judge(&pairs)).map_err(Failure::own)?;
        for warning in &judgement.warnings {
            log::warn!("{warning}");
        }
        write(&output, judgement.render(format, self.top));
        let mut reasons = judgement.reasons;
        if reasons.len() > REASONS {
            let more = reasons.split_off(REASONS).len();
            reasons.push(format!("and {more} more"));
        }
        if reasons.is_empty() { Ok(0) } else { Err(Failure { message: reasons.join("; "), status: 1 }) }
    }
}
