//! Turns regions into strands and bundles.
#![forbid(unsafe_code)]

pub mod bundle;
pub mod machine;
pub mod strand;
mod technique;
mod timing;
mod translation;
mod translator;

pub use technique::{Technique, Techniques, UnknownTechnique};
pub use translation::{Counts, Hints, Translation};
pub use translator::Translator;
