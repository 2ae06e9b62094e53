//! Names guest code, and turns counts into reports.
//!
//! Each process of a guest is watched by a [`record::Recorder`], and leaves a [`Profile`] in a [`Spool`]. Those are
//! added up, and then [rendered](render), [compared](compare) or saved.
#![forbid(unsafe_code)]

pub mod compare;
pub mod record;
pub mod render;
pub mod saved;
mod spool;
pub mod symbols;

pub use saved::Profile;
pub use spool::{Parts, Spool};
