//! Released names that have since been replaced. Nothing in plait uses them.

pub mod strand {
    #[deprecated = "renamed `ViolationKind`"]
    pub use crate::strand::ViolationKind as FlawKind;

    #[deprecated = "renamed `Violation`"]
    pub type Flaw = crate::strand::Violation;

    #[deprecated = "renamed `StrandOp`"]
    pub type Stranded = crate::strand::StrandOp;
}
