//! Counts a program's instructions by extension and mnemonic, and finds those that a CPU lacks.
//!
//! In each process a [`Recorder`] leaves a part in the spool, and a [`Report`] adds the parts up.
#![forbid(unsafe_code)]

mod demand;
mod recorder;
mod report;
mod text;

pub use recorder::Recorder;
pub use report::Report;
