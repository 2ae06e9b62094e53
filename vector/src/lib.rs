//! What each vector operation of the IR means, on any host.
//!
//! [`perform`] carries one out. It fetches the operands and writes the results in the same way for all; between those,
//! `rows` has a function of lanes for each, and `float` has the arithmetic. All of it works on integers, so nothing depends
//! on the host's floating-point modes, or changes its flags.
#![forbid(unsafe_code)]

mod choices;
mod float;
mod lanes;
mod memory;
mod operation;
mod rows;

pub use choices::varies_by_processor;
pub use memory::Memory;
pub use operation::{Exception, perform};
