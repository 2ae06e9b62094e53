//! Turns regions into strands and bundles.
#![forbid(unsafe_code)]

pub mod bundle;
mod checked;
mod dependence;
pub mod label;
pub mod machine;
mod pipeline;
mod registers;
mod rewrite;
mod schedule;
pub mod strand;
mod technique;
pub mod text;
mod timing;
mod translation;
mod translator;
mod x87;

pub use checked::unchecked_loads;
pub use dependence::Dependence;
pub use technique::{Technique, Techniques, UnknownTechnique};
pub use timing::result_latency;
pub use translation::{Counts, Hints, Translation};
pub use translator::Translator;
