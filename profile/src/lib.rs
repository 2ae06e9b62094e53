//! Names guest code, and turns counts into reports.

pub mod symbols;
