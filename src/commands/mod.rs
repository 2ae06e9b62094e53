//! The subcommands, one to a file.

mod asm;
mod cache;
mod compare;
mod counted;
mod cpus;
mod diff;
mod explain;
mod format;
mod fuzz;
mod isa;
mod machines;
mod manual;
mod profile;
mod report;
mod run;
mod sim;
mod simulation;
mod valgrind;

use clap::{Parser, Subcommand};
use plait_tool::command_line::Failure;

/// Runs, profiles and tests x86-64 Linux programs by translating them
#[derive(Parser)]
#[command(name = "plait", version)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Run(run::Run),
    Profile(profile::ProfileCommand),
    Report(report::Report),
    Compare(compare::Compare),
    Valgrind(valgrind::Valgrind),
    Isa(isa::Isa),
    Explain(explain::Explain),
    Diff(diff::Diff),
    Fuzz(fuzz::Fuzz),
    Sim(sim::Sim),
    Asm(asm::Asm),
    Machines(machines::Machines),
    Cpus(cpus::Cpus),
    Cache(cache::Cache),
    Completions(manual::Completions),
    Manual(manual::Manual),
}

/// [`Cli`] with its commonest subcommand alone.
#[derive(Parser)]
enum OnlyRun {
    Run(run::Run),
}

impl Cli {
    /// Every process of a guest parses a command line, and describing all the subcommands takes longer than that.
    pub fn parse_quickly() -> Result<Cli, clap::Error> {
        if let Some(words) = valgrind::words::given() {
            return Cli::try_parse_from(valgrind::words::translate(words)?);
        }
        let is_run = std::env::args_os().nth(1).is_some_and(|word| word == "run");
        match is_run.then(OnlyRun::try_parse) {
            Some(Ok(OnlyRun::Run(run))) => Ok(Cli { command: Command::Run(run) }),
            _ => Cli::try_parse(),
        }
    }

    /// Returns the exit status.
    pub fn execute(self) -> Result<i32, Failure> {
        match self.command {
            Command::Run(command) => command.execute(),
            other => other.execute(),
        }
    }
}

fn instruction_limit(text: &str) -> Result<u64, String> {
    match plait_tool::command_line::number(text)? {
        0 => Err("a limit of 0 would measure nothing".into()),
        count => Ok(count),
    }
}

impl Command {
    /// Inlined, it would make every process of a guest touch the large stack frames of the other commands.
    #[inline(never)]
    fn execute(self) -> Result<i32, Failure> {
        match self {
            Command::Run(command) => command.execute(),
            Command::Profile(command) => command.execute(),
            Command::Report(command) => command.execute(),
            Command::Compare(command) => command.execute(),
            Command::Valgrind(command) => command.execute(),
            Command::Isa(command) => command.execute(),
            Command::Explain(command) => command.execute(),
            Command::Diff(command) => command.execute(),
            Command::Fuzz(command) => command.execute(),
            Command::Sim(command) => command.execute(),
            Command::Asm(command) => command.execute(),
            Command::Machines(command) => command.execute(),
            Command::Cpus(command) => command.execute(),
            Command::Cache(command) => command.execute(),
            Command::Completions(command) => command.execute(),
            Command::Manual(command) => command.execute(),
        }
    }
}
