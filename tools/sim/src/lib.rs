//! Says how many cycles a program takes on a modelled machine, and why.
//!
//! The EPIC core runs the guest, and a [`Session`] turns what it executes into a stream of operations. The stream is
//! timed by one or more cores, built from the same parts, and may be recorded to be [replayed](Replay) under others.
#![forbid(unsafe_code)]

mod by_key;
mod cause;
mod compat;
mod cores;
mod describe;
mod design;
mod dispersal;
mod events;
mod export;
mod issue_slots;
mod live;
mod marks;
mod measurement;
mod multiprocessor;
mod parts;
mod pipeline;
mod plan;
mod processor;
mod program;
mod progress;
mod report;
mod scoreboard;
mod setup;
mod simulation;
mod simulator;
mod stream;
#[cfg(test)]
mod tests;
mod timeline;
mod timestamp;
mod trace;

pub use cores::CoreKind;
pub use export::{Export, ExportKind, ExportRequest, ExportSummary};
pub use live::{Request, Session};
pub use plan::Plan;
pub use report::{Findings, Format, Report};
pub use setup::Setup;
pub use trace::{Replay, TraceError};
