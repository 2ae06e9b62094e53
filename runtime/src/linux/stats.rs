//! Writes the dispatcher's statistics when the process that plait started ends.

use std::ffi::OsString;

use serde::Serialize;

use super::{Ending, OutputFile, Thread, Tool, kernel};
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

    fn write(&self, thread: &Thread) {
        let written =
            serde_json::to_string_pretty(&Versioned { version: VERSION, stats: thread.process.dispatcher().stats() })
                .map_err(std::io::Error::from)
                .and_then(|json| self.output.write((json + "\n").as_bytes()));
        if let Err(error) = written {
            log::error!("cannot write {:?}: {error}", self.output.path());
        }
    }
}

impl Tool for StatsFile {
    fn before_exec(&self, thread: &mut Thread, relaunch: &mut Vec<OsString>) {
        if kernel::process_id() == self.owner {
            // The next program writes the file again, unless it runs natively.
            self.write(thread);
            relaunch.extend(["--stats".into(), self.output.path().into()]);
        }
    }

    fn ending(&self, thread: &mut Thread, _: Ending) {
        if kernel::process_id() == self.owner {
            self.write(thread);
        }
    }
}
