//! Writes the dispatcher's statistics when the process that plait started ends.

use std::ffi::OsString;
use std::io;

use serde::Serialize;

use super::{Ending, OutputFile, Thread, Tool, kernel, lift_file_limits};
use crate::dispatcher::Stats;

const VERSION: u32 = 1;

#[derive(Serialize)]
struct Versioned {
    version: u32,
    #[serde(flatten)]
    stats: Stats,
}

#[derive(Clone)]
pub struct StatsFile {
    output: OutputFile,
    /// Children inherit the tool but leave the file alone.
    owner: u64,
}

impl StatsFile {
    pub fn new(output: OutputFile) -> StatsFile {
        StatsFile { output, owner: kernel::process_id() }
    }

    fn write(&self, thread: &Thread) -> io::Result<()> {
        let stats = Versioned { version: VERSION, stats: thread.process.dispatcher().stats() };
        self.output.write((serde_json::to_string_pretty(&stats)? + "\n").as_bytes())
    }
}

impl Tool for StatsFile {
    fn sees_syscalls(&self) -> bool {
        false
    }

    fn before_exec(&self, thread: &mut Thread, relaunch: &mut Vec<OsString>) {
        if kernel::process_id() == self.owner {
            // The next program writes the file again, unless it runs natively. A stream would get both.
            if !self.output.is_stream()
                && let Err(error) = self.write(thread)
            {
                log::warn!("cannot write {} before the next program: {error}", self.output);
            }
            relaunch.extend(["--stats".into(), self.output.path().into()]);
        }
    }

    fn ending(&self, thread: &mut Thread, _: Ending) {
        if kernel::process_id() == self.owner {
            lift_file_limits();
            self.write(thread).unwrap_or_else(|error| self.output.fail(&error));
        }
    }
}
