//! Turns regions into strands and bundles.
#![forbid(unsafe_code)]

pub mod bundle;
mod checked;
mod compat;
mod counts;
mod dependence;
pub mod label;
pub mod machine;
mod number;
mod op_list;
mod optimise;
mod pass;
mod pipeline;
mod registers;
mod rewrite;
mod samples;
mod schedule;
mod source;
pub mod strand;
mod streams;
mod technique;
pub mod text;
mod timing;
mod translation;
mod translator;
mod x87;

pub use checked::unchecked_loads;
pub use counts::Counts;
pub use dependence::Dependence;
pub use number::{parse_count, parse_size};
pub use pass::{Pass, PassCounts};
pub use samples::Samples;
#[doc(hidden)]
pub use samples::{LEAST_ACCURACY, as_alu_slice};
pub use source::read_source;
pub use streams::Stream;
pub use technique::{Technique, Techniques, UnknownTechnique};
pub use timing::{is_float, is_read_late, load_latency, result_latency};
pub use translation::{Hints, Translation};
pub use translator::Translator;
pub use x87::StackEffect;
