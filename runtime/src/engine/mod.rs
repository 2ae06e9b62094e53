//! Finds, translates and runs guest code.

mod leave;

pub use leave::Leave;
