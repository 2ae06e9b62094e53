//! What changed between two profiles, or two directories of them, and whether that is allowed.
//!
//! A [`Gate`] judges [`Pair`]s, and its [`Judgement`] can be written in each [`Format`].

mod change;
mod functions;
mod gate;
mod judgement;
mod markdown;
mod mismatch;
mod pair;
pub(crate) mod text;

pub use change::{Change, Limit};
pub use gate::{FunctionLimit, Gate};
pub use judgement::{Format, Judgement, Verdict};
pub use pair::Pair;

#[allow(deprecated)]
pub use crate::compat::compare::{Comparison, mismatches};
