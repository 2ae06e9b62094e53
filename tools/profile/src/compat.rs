//! Released names that have since been replaced. Nothing in plait uses them.

#[deprecated = "use the crate `plait-symbols`"]
pub mod symbols {
    pub use plait_symbols::*;
}
