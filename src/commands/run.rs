//! `plait run`: becomes the guest.

use std::path::PathBuf;

use clap::Args;
use plait_debug::{Debugger, PerfMap};
use plait_runtime::engine::EngineKind;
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
    /// Waits for gdb on this port of 127.0.0.1; 0 picks a free one
    #[arg(short = 'g', long = "gdb", value_name = "PORT")]
    gdb_port: Option<u16>,
    /// Names the JIT's code for perf, in /tmp/perf-PID.map
    #[arg(long)]
    perf_map: bool,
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
        if self.perf_map {
            if launch.engine.kind != EngineKind::Jit {
                return Err(Failure::own("--perf-map needs --engine jit, since the others make no host code"));
            }
            observers.push(Box::new(PerfMap::start(&mut launch).map_err(Failure::own)?));
        }
        if let Some(port) = self.gdb_port {
            let refusal = |error| Failure::own(format!("cannot serve gdb on port {port}: {error}"));
            observers.push(Box::new(Debugger::listen(port, &mut launch).map_err(refusal)?));
        }
        Err(launch.run(observers).into())
    }
}
