//! Turns regions into strands and bundles.

pub mod machine;
