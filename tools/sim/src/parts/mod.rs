//! The parts that cores are built around.

mod btb;
mod early_address;
mod history;
mod lru;
mod memory;
mod prefetch_buffer;
mod register_stack;
mod steering;

pub use early_address::EarlyAddress;
pub use memory::Memory;
pub use prefetch_buffer::PrefetchBuffer;
pub use steering::{Steered, Steering};
