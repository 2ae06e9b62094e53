//! `plait run`: becomes the guest.

use std::path::PathBuf;
use std::sync::Arc;

use clap::Args;
use plait_debug::Debugger;
use plait_perf_map::PerfMap;
use plait_runtime::dispatcher::EngineKind;
use plait_runtime::linux::{StatsFile, Strace, Tools};

use super::Failure;
use super::cache::CacheOptions;
use plait_tool::command_line::{EngineOptions, GuestOptions, STDERR, number};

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
    #[arg(short = 'g', long = "gdb", value_name = "PORT", value_parser = number::<u16>)]
    gdb_port: Option<u16>,
    /// Names the JIT's code for perf, in /tmp/perf-PID.map
    #[arg(long)]
    perf_map: bool,
    #[command(flatten)]
    cache: CacheOptions,
    #[command(flatten)]
    guest: GuestOptions,
    #[command(flatten)]
    engine: EngineOptions,
}

impl Run {
    pub fn execute(self) -> Result<i32, Failure> {
        let mut launch = self.guest.launch_as("run", &self.engine)?;
        launch.engine.measures = self.stats.is_some();
        let cache = self.cache.for_guest(&self.guest, &mut launch)?;
        let files = || self.guest.files(&launch, &self.engine);
        if self.strace {
            files()?.output(STDERR)?;
        }
        // This may fork, so it comes before the debugger's thread.
        let stats = self.stats.as_deref().map(|path| files()?.output_of_guest(path)).transpose()?;
        let mut tools = match self.gdb_port {
            Some(port) => {
                let refusal = |error| Failure::own(format!("cannot serve gdb on port {port}: {error}"));
                Tools::driven_by(Arc::new(Debugger::bind(port).map_err(refusal)?))
            }
            None => Tools::default(),
        };
        if let Some(output) = stats {
            tools = tools.with(Arc::new(StatsFile::new(output)));
        }
        if self.strace {
            tools = tools.with(Arc::new(Strace));
        }
        if self.perf_map {
            if launch.engine.kind != EngineKind::Jit {
                return Err(Failure::own("--perf-map needs --engine jit, since the others make no host code"));
            }
            tools = tools.with(Arc::new(PerfMap::create(&launch).map_err(Failure::own)?));
        }
        Err(launch.start_cached(tools, cache).into())
    }
}
