//! Turns counts into reports.
//!
//! Each process of a guest is watched by a [`record::Recorder`], and leaves a [`Profile`] in a [`Spool`](plait_tool::Spool). Those are
//! added up, and then [rendered](render), [compared](compare) or saved.
#![forbid(unsafe_code)]

pub mod compare;
mod compat;
pub mod record;
pub mod render;
pub mod saved;

#[allow(deprecated)]
pub use compat::*;
pub use saved::Profile;
