//! The state that an EPIC machine has beyond its registers, and that every engine keeps in the same way.

mod failures;
mod frames;
mod nat;

pub use failures::Failures;
pub use frames::RegisterStack;
pub(crate) use frames::{Overflow, STACKED};
pub(crate) use nat::{NatUse, nat_use};
