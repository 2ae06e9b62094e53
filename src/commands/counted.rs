//! Runs a guest with its instructions counted, for the subcommands that report on it afterwards.

use std::path::PathBuf;

use clap::Args;
use plait_profile::record::{Counts, Recorder, Wanted};
use plait_runtime::disk_cache::DiskCache;
use plait_runtime::linux::{Ending, Launch, OWN_FAILURE, Supervisor, Tools};
use plait_tool::{Parts, Spool};

use super::Failure;
use plait_tool::command_line::option;

#[derive(Args)]
pub struct Counted {
    /// Given to a plait that a guest's `execve` starts.
    #[arg(long, hide = true, requires = "resume_descriptor")]
    spool: Option<PathBuf>,
    #[arg(skip)]
    cache: Option<DiskCache>,
}

/// A guest that has ended. There is at least one finished part.
pub struct Finished {
    pub parts: Parts,
    pub ending: Ending,
}

impl Counted {
    pub fn with_cache(self, cache: Option<DiskCache>) -> Counted {
        Counted { cache, ..self }
    }

    /// Each of the guest's processes calls `write_up`, and then this one calls `report`. Gives the exit status.
    pub fn run(
        &self,
        launch: Launch,
        wanted: Wanted,
        write_up: impl Fn(Counts) -> Vec<u8> + Send + Sync + 'static,
        report: impl FnOnce(Finished) -> Result<(), Failure>,
    ) -> Result<i32, Failure> {
        self.run_tools(launch, |_, spool| Ok(Recorder::new(spool, wanted, write_up).tools()), report)
    }

    /// The same, for any tools that leave their parts in the spool.
    pub fn run_tools(
        &self,
        mut launch: Launch,
        make_tools: impl FnOnce(&mut Launch, Spool) -> Result<Tools, Failure>,
        report: impl FnOnce(Finished) -> Result<(), Failure>,
    ) -> Result<i32, Failure> {
        let spool = match &self.spool {
            Some(path) => Spool::at(path),
            None => {
                let spool = Spool::create()
                    .map_err(|error| Failure::own(format!("cannot make a temporary directory: {error}")))?;
                if let Some(supervisor) =
                    Supervisor::fork().map_err(|error| Failure::own(format!("cannot fork: {error}")))?
                {
                    return supervise(supervisor, spool, report);
                }
                spool
            }
        };
        launch.deterministic = true;
        launch.relaunch.push(option("spool", spool.path()));
        let tools = make_tools(&mut launch, spool)?;
        Err(launch.start_cached(tools, self.cache.clone()).into())
    }
}

fn supervise(
    supervisor: Supervisor,
    spool: Spool,
    report: impl FnOnce(Finished) -> Result<(), Failure>,
) -> Result<i32, Failure> {
    let ending = supervisor.wait().map_err(|error| Failure::own(format!("cannot wait for the guest: {error}")))?;
    let loss = spool.loss().map(Failure::own);
    let parts = spool.collect().map_err(|error| Failure::own(format!("cannot collect the counts: {error}")))?;
    match (parts.finished.len(), ending) {
        (0, _) if loss.is_some() => {}
        // It has said why it could not start.
        (0, Ending::Exit(OWN_FAILURE..=127)) => {}
        // The reader of a trace has gone.
        (0, Ending::Signal(libc::SIGPIPE)) => {}
        (0, Ending::Signal(signal)) => log::error!("nothing was counted: signal {signal} left no time to write"),
        (0, _) => {
            return Err(Failure::own(
                "nothing was counted: the program ran natively, or gave up its right to write files",
            ));
        }
        _ => {
            if parts.missing > 0 && loss.is_none() {
                log::warn!("not counted: {} of the processes, which were killed or are still running", parts.missing);
            }
            if let Err(failure) = report(Finished { parts, ending }) {
                // What was lost may be why there is nothing to report.
                return Err(loss.unwrap_or(failure));
            }
        }
    }
    loss.map_or_else(|| Ok(supervisor.follow(ending)), Err)
}

pub fn never_ran(function: &str) -> String {
    format!("no function named {function:?} ran; it may have been inlined")
}
