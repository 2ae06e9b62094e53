//! Tests plait's engines against the real CPU.

pub mod fuzz;
