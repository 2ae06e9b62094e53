//! `plait run`: becomes the guest.

use std::path::PathBuf;

use clap::Args;
use plait_runtime::linux::{Observer, StatsFile, Strace};

use super::Failure;
use super::options::{EngineOptions, GuestOptions};

/// Runs a program under translation
#[derive(Args)]
#[command(after_help = "Example:\n  plait run --stats stats.json -- gzip -k notes.txt")]
pub struct Run {
    /// Writes counts of what was translated and run to FILE, as JSON
    #[arg(long, value_name = "FILE")]
    stats: Option<PathBuf>,
    /// Logs system calls and signals to stderr
    #[arg(long)]
    strace: bool,
    #[command(flatten)]
    guest: GuestOptions,
    #[command(flatten)]
    engine: EngineOptions,
}

impl Run {
    pub fn execute(self) -> Result<i32, Failure> {
        let mut launch = self.guest.launch("run", &self.engine)?;
        launch.engine.measures = self.stats.is_some();
        let mut observers: Vec<Box<dyn Observer>> = Vec::new();
        if let Some(path) = &self.stats {
            observers.push(Box::new(StatsFile::new(self.guest.output_file(path)?)));
        }
        if self.strace {
            observers.push(Box::new(Strace));
        }
        Err(launch.run(observers).into())
    }
}
