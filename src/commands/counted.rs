//! Runs a guest with its instructions counted, for the subcommands that report on it afterwards.

use std::path::PathBuf;

use clap::Args;
use plait_profile::record::{Code, Counts, HeldObjects, ObjectHolder, Part, Recorder, Recording};
use plait_runtime::disk_cache::DiskCache;
use plait_runtime::linux::{Ending, Launch, OWN_FAILURE, Supervisor, Tools, lift_file_limits};
use plait_symbols::printable;
use plait_tool::{Parts, Spool};

use super::Failure;
use plait_tool::command_line::option;

#[derive(Args, Clone)]
pub struct Counted {
    /// Given to a plait that a guest's `execve` starts.
    #[arg(long, hide = true, requires = "resume_descriptor")]
    spool: Option<PathBuf>,
    #[arg(skip)]
    cache: Option<DiskCache>,
    #[arg(skip)]
    holds_objects: bool,
}

/// A guest that has ended. There is at least one finished part.
pub struct Finished {
    pub parts: Parts,
    pub ending: Ending,
    pub objects: HeldObjects,
}

impl Counted {
    pub fn with_cache(self, cache: Option<DiskCache>) -> Counted {
        Counted { cache, ..self }
    }

    /// Whether the report needs the files that the guest has run.
    pub fn holding_objects(self, holds_objects: bool) -> Counted {
        Counted { holds_objects, ..self }
    }

    /// Each of the guest's processes calls `write_up`, and then this one calls `report`. Gives the exit status.
    pub fn run(
        &self,
        launch: Launch,
        recording: Recording,
        write_up: impl Fn(Counts) -> Vec<u8> + Send + Sync + 'static,
        report: impl FnOnce(Finished) -> Result<(), Failure>,
    ) -> Result<i32, Failure> {
        let counted = self.clone().holding_objects(recording.code != Code::None);
        counted.run_tools(launch, |_, spool| Ok(Recorder::of(recording, spool, write_up).tools()), report)
    }

    /// The same, for any tools that leave their parts in the spool.
    pub fn run_tools(
        &self,
        launch: Launch,
        make_tools: impl FnOnce(&mut Launch, Spool) -> Result<Tools, Failure>,
        report: impl FnOnce(Finished) -> Result<(), Failure>,
    ) -> Result<i32, Failure> {
        self.judge(launch, make_tools, |finished| report(finished).map(|()| None))
    }

    /// The same, and `report` may give an exit status in place of the guest's.
    pub fn judge(
        &self,
        mut launch: Launch,
        make_tools: impl FnOnce(&mut Launch, Spool) -> Result<Tools, Failure>,
        report: impl FnOnce(Finished) -> Result<Option<i32>, Failure>,
    ) -> Result<i32, Failure> {
        let spool = match &self.spool {
            Some(path) => Spool::at(path),
            None => {
                let spool =
                    Spool::create()
                        .and_then(|spool| {
                            if self.holds_objects { ObjectHolder::prepare(&spool).and(Ok(spool)) } else { Ok(spool) }
                        })
                        .map_err(|error| Failure::own(format!("cannot make a temporary directory: {error}")))?;
                if let Some(supervisor) =
                    Supervisor::fork().map_err(|error| Failure::own(format!("cannot fork: {error}")))?
                {
                    let holder = self.holds_objects.then(|| hold_objects(&spool)).flatten();
                    return supervise(supervisor, spool, holder, report);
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

/// Without it, only the files that are gone by the end lose their lines.
fn hold_objects(spool: &Spool) -> Option<ObjectHolder> {
    lift_file_limits();
    ObjectHolder::start(spool).inspect_err(|error| log::info!("cannot start a thread: {error}")).ok()
}

fn supervise(
    supervisor: Supervisor,
    spool: Spool,
    holder: Option<ObjectHolder>,
    report: impl FnOnce(Finished) -> Result<Option<i32>, Failure>,
) -> Result<i32, Failure> {
    let ending = supervisor.wait().map_err(|error| Failure::own(format!("cannot wait for the guest: {error}")))?;
    let objects = holder.map(ObjectHolder::finish).unwrap_or_default();
    let loss = spool.loss().map(Failure::own);
    let parts = spool.collect().map_err(|error| Failure::own(format!("cannot collect the counts: {error}")))?;
    let mut verdict = None;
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
            match report(Finished { parts, ending, objects }) {
                Ok(status) => verdict = status,
                // What was lost may be why there is nothing to report.
                Err(failure) => return Err(loss.unwrap_or(failure)),
            }
        }
    }
    loss.map_or_else(|| Ok(verdict.unwrap_or_else(|| supervisor.follow(ending))), Err)
}

pub fn read_parts(bytes: &[u8]) -> Result<Vec<Part>, Failure> {
    Part::all_from(bytes).ok_or_else(|| Failure::own("a process's part is damaged"))
}

/// Warns of each name that matched no function, given with the names like it. It is an error if none of `only_in` matched.
pub fn check_names(unmatched: &[(String, Vec<String>)], only_in: &[String]) -> Result<(), Failure> {
    let messages: Vec<_> = unmatched.iter().map(|(name, near)| never_ran(name, near)).collect();
    if !messages.is_empty() && messages.len() == only_in.len() {
        return Err(Failure::own(messages.join("\nplait: ")));
    }
    messages.iter().for_each(|message| log::warn!("{message}"));
    Ok(())
}

pub fn never_ran(function: &str, near: &[String]) -> String {
    let near = Some(printable(&near.join(", "))).filter(|near| !near.is_empty());
    let advice = near.map(|near| format!(". Names like it: {near}")).unwrap_or_default();
    format!("no function named {function:?} ran; it may have been inlined{advice}")
}
