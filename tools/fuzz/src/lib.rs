//! Tests plait's engines against the real CPU.

mod flags;
pub mod fuzz;

pub use flags::undefined_after;
pub use fuzz::hexadecimal;
