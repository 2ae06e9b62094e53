//! The subcommands, one to a file, and how they fail.

mod explain;
mod fuzz;
mod options;
mod run;

use std::fmt::Display;

use clap::{Parser, Subcommand};
use plait_runtime::linux::{LoadError, OWN_FAILURE};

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
    Explain(explain::Explain),
    Fuzz(fuzz::Fuzz),
}

impl Cli {
    /// Returns the exit status.
    pub fn execute(self) -> Result<i32, Failure> {
        match self.command {
            Command::Run(command) => command.execute(),
            Command::Explain(command) => command.execute(),
            Command::Fuzz(command) => command.execute(),
        }
    }
}

/// One line for stderr, and the status to exit with.
pub struct Failure {
    pub message: String,
    pub status: i32,
}

impl Failure {
    fn own(message: impl Display) -> Failure {
        Failure { message: message.to_string(), status: OWN_FAILURE }
    }
}

impl From<LoadError> for Failure {
    fn from(error: LoadError) -> Failure {
        Failure { message: error.to_string(), status: error.exit_status() }
    }
}
