//! Released names that have since been replaced. Nothing in plait uses them.

#[deprecated = "renamed `RunResult`"]
pub type Run = crate::measure::RunResult;
