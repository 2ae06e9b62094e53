//! What each vector operation of the IR means, on any host.
//!
//! [`perform`] carries one out. `operands` fetches the sources and writes the result, in the same way for all; between
//! those, `rows` has a function of lanes for each, and `float` has the arithmetic. All of it works on integers, so no
//! result depends on the host's floating-point modes.
#![forbid(unsafe_code)]

mod choices;
mod float;
mod lanes;
mod memory;
mod operands;
mod operation;
mod rows;
mod selection;

pub use choices::varies_by_processor;
pub use memory::{Memory, MemoryFault};
pub use operation::{Exception, perform};
