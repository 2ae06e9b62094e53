//! Where a simulation stands. It is kept in a file: for the next plait when the guest executes another program, and at
//! last for the process that reports.

use std::ffi::OsString;
use std::io;

use plait_runtime::dispatcher::Options;
use serde::{Deserialize, Serialize};

use super::Request;
use super::selection::Matches;
use crate::cores::CoreKind;
use crate::design::Design;
use crate::measurement::{Measurement, Scope};
use crate::plan::Plan;
use crate::report::{Findings, Report};

#[derive(Default, Serialize, Deserialize)]
pub struct Standing {
    /// One for each combination of the sweep, once anything has run.
    pub measurements: Vec<Measurement>,
    pub scope: Scope,
    pub matches: Matches,
    /// How many have been numbered.
    pub threads: u32,
    pub to_skip: u64,
    pub to_warm: u64,
    pub to_measure: u64,
}

impl Standing {
    /// What the first program starts with.
    pub fn first(command: &[OsString], request: &Request, plan: &Plan) -> Standing {
        let command = command.iter().map(|word| word.to_string_lossy().into_owned()).collect();
        Standing {
            scope: Scope { command, ..Scope::default() },
            to_skip: request.skip,
            to_warm: plan.warm_up,
            to_measure: request.limit.unwrap_or(u64::MAX),
            ..Standing::default()
        }
    }

    pub fn pack(&self) -> io::Result<Vec<u8>> {
        postcard::to_stdvec(self).map_err(io::Error::other)
    }

    pub fn unpack(bytes: &[u8]) -> io::Result<Standing> {
        postcard::from_bytes(bytes).map_err(io::Error::other)
    }
}

impl Findings {
    /// From what a session with this engine, these cores and this plan has left in [`Request::figures`].
    pub fn of_run(figures: &[u8], engine: &Options, cores: &[CoreKind], plan: &Plan) -> io::Result<Findings> {
        let Standing { measurements, scope, mut matches, .. } = Standing::unpack(figures)?;
        let points = plan.points(&Design::new(&engine.machine, engine.techniques)).map_err(io::Error::other)?;
        if measurements.len() != points.len() || measurements.iter().any(|it| it.events.len() != cores.len()) {
            return Err(io::Error::other("they are of another simulation"));
        }
        let mut findings = Findings::new(plan, points, cores, &measurements, &scope);
        for (index, pattern) in plan.only_in.iter().enumerate().filter(|(index, _)| !matches.patterns.contains(index)) {
            findings.unmatched.push((pattern.clone(), matches.near.remove(&index).unwrap_or_default()));
        }
        Ok(findings)
    }
}

impl Report {
    /// The same, for a session with no plan.
    pub fn of_run(figures: &[u8], engine: &Options, cores: &[CoreKind]) -> io::Result<Report> {
        Findings::of_run(figures, engine, cores, &Plan::default()).map(Findings::into_first)
    }
}
