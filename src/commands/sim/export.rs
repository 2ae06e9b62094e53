//! `plait sim --bbv` and `--champsim`: input for other simulators, from a run on the JIT.

use std::path::PathBuf;
use std::sync::Arc;

use clap::Args;
use plait_profile::render::grouped;
use plait_runtime::linux::{Launch, Tools};
use plait_sim::{Export, ExportKind, ExportRequest, ExportSummary};
use plait_tool::Spool;
use plait_tool::command_line::{Failure, STDERR, number, option, print};

use super::{Finished, Sim, without_the_model};
use crate::commands::instruction_limit;

/// The options of timing.
const OF_MODELS: [&str; 14] = [
    "cores", "settings", "sweep", "keys", "warm_up", "only_in", "trace", "replay", "output", "format", "timeline",
    "machine", "enable", "disable",
];
const COMPRESSED: [&str; 4] = ["xz", "gz", "bz2", "zst"];

#[derive(Args)]
#[command(next_help_heading = "Export, in place of timing")]
pub struct ExportOptions {
    /// Writes basic-block vectors for SimPoint to FILE
    #[arg(long, value_name = "FILE", group = "exported", conflicts_with_all = OF_MODELS)]
    bbv: Option<PathBuf>,
    /// The instructions in each vector
    #[arg(long, value_name = "N", default_value = "100M", requires = "bbv", value_parser = instruction_limit)]
    interval: u64,
    /// Writes a trace for ChampSim to FILE, with 64 bytes for each instruction
    #[arg(long, value_name = "FILE", group = "exported", conflicts_with_all = OF_MODELS)]
    champsim: Option<PathBuf>,
    /// The thread to export, counted from 0 in the order that they start
    #[arg(long, value_name = "N", default_value = "0", requires = "exported", value_parser = number::<u32>)]
    thread: u32,
}

impl ExportOptions {
    pub fn is_wanted(&self) -> bool {
        self.bbv.is_some() || self.champsim.is_some()
    }
}

impl Sim {
    pub(super) fn run_export(self) -> Result<i32, Failure> {
        let ExportOptions { bbv, interval, champsim, thread } = &self.export;
        let (name, kind, path) = match (bbv, champsim) {
            (Some(path), _) => ("bbv", ExportKind::BlockVectors(*interval), path),
            (_, Some(path)) => ("champsim", ExportKind::ChampSim, path),
            _ => unreachable!("an export is wanted"),
        };
        if path.extension().is_some_and(|extension| COMPRESSED.iter().any(|known| extension == *known)) {
            return Err(Failure::own(format!(
                "{path:?} would not be compressed; write to a pipe, as in --{name} >(xz > FILE.xz)"
            )));
        }
        let mut launch = self.guest.launch_as("sim", &self.engine)?;
        let output = self.guest.files(&launch, &self.engine)?.output_of_guest(path)?.path().to_owned();
        let unmeasured_relaunch = without_the_model(&launch.relaunch);
        launch.relaunch = [&["sim".into()], &unmeasured_relaunch[1..], &self.window_args()].concat();
        launch.relaunch.extend([option(name, &output), option("thread", thread.to_string())]);
        launch.relaunch.extend(bbv.as_ref().map(|_| option("interval", interval.to_string())));

        let make_tools = |launch: &mut Launch, spool: Spool| {
            let mut request = ExportRequest::new(kind, output, spool.path().join("export"));
            request.thread = *thread;
            request.skip = self.skip;
            request.limit = self.limit;
            request.exits_at_limit = self.exit_at_limit;
            request.unmeasured_relaunch = unmeasured_relaunch;
            let export =
                Export::new(launch, request).map_err(|error| Failure::own(format!("cannot begin: {error}")))?;
            Ok(Tools::driven_by(Arc::new(export)))
        };
        self.counted.run_tools(launch, make_tools, |Finished { parts, .. }| {
            let summary = ExportSummary::of_run(&parts.finished[0])
                .map_err(|error| Failure::own(format!("the figures are damaged: {error}")))?;
            if summary.threads <= *thread {
                return Err(Failure::own(format!(
                    "there was no thread {thread}: the last was {}",
                    summary.threads - 1
                )));
            }
            let which = format!(" of thread {thread}, of {} threads", summary.threads);
            let [exported, skipped] = [summary.instructions, summary.skipped].map(grouped);
            let which = if summary.threads > 1 { &which } else { "" };
            print(STDERR, &format!("plait: exported {exported} instructions{which}, after skipping {skipped}\n"));
            Ok(())
        })
    }
}
