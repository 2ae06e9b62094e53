//! The parts that cores are built around.

mod branch_unit;
mod btb;
mod early_address;
mod lru;
mod memory;
mod prefetch_buffer;
mod register_stack;
mod tage;

pub use branch_unit::{BranchUnit, PredictedOp};
pub use early_address::EarlyAddress;
pub use memory::{Memory, word_of};
pub use prefetch_buffer::PrefetchBuffer;
