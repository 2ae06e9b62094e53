//! Turns counts into reports.
//!
//! Each process of a guest is watched by a [`record::Recorder`], and leaves a [part](record::Part) in a [`Spool`](plait_tool::Spool). Those are
//! [added up](assemble), and then [rendered](render), [compared](compare) or saved.
#![forbid(unsafe_code)]

pub mod assemble;
pub mod compare;
mod compat;
#[doc(hidden)]
pub mod file_name;
#[doc(hidden)]
pub mod geometry;
mod inline;
pub mod record;
pub mod render;
pub mod schema;
#[doc(hidden)]
pub mod valgrind;

#[allow(deprecated)]
pub use compat::*;
