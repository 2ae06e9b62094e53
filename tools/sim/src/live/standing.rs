//! Where a simulation stands. It is kept in a file: for the next plait when the guest executes another program, and at
//! last for the process that reports.

use std::ffi::OsString;
use std::io;

use plait_runtime::dispatcher::Options;
use serde::{Deserialize, Serialize};

use super::Request;
use crate::cores::CoreKind;
use crate::design::Design;
use crate::measurement::{Measurement, Scope};
use crate::report::Report;

#[derive(Default, Serialize, Deserialize)]
pub struct Standing {
    pub measurement: Measurement,
    pub scope: Scope,
    /// How many have been numbered.
    pub threads: u32,
    pub to_skip: u64,
    pub to_measure: u64,
}

impl Standing {
    /// What the first program starts with.
    pub fn first(command: &[OsString], request: &Request) -> Standing {
        let command = command.iter().map(|word| word.to_string_lossy().into_owned()).collect();
        let scope = Scope { command, ..Scope::default() };
        Standing { scope, to_skip: request.skip, to_measure: request.limit.unwrap_or(u64::MAX), ..Standing::default() }
    }

    pub fn pack(&self) -> io::Result<Vec<u8>> {
        postcard::to_stdvec(self).map_err(io::Error::other)
    }

    pub fn unpack(bytes: &[u8]) -> io::Result<Standing> {
        postcard::from_bytes(bytes).map_err(io::Error::other)
    }
}

impl Report {
    /// From what a session with this engine and these cores has left in [`Request::figures`].
    pub fn of_run(figures: &[u8], engine: &Options, cores: &[CoreKind]) -> io::Result<Report> {
        let Standing { measurement, scope, .. } = Standing::unpack(figures)?;
        Ok(Report::new(&Design::new(&engine.machine, engine.techniques), cores, &measurement, scope))
    }
}
