//! The parts that cores are built around.

mod bandwidth;
mod branch_unit;
mod btb;
mod early_address;
mod load_store;
mod lru;
mod memory;
mod prefetch_buffer;
mod register_stack;
mod ring;
mod scheduler;
mod tag_bus;
mod tage;

pub use bandwidth::Bandwidth;
pub use branch_unit::{BranchUnit, PredictedOp};
pub use early_address::EarlyAddress;
pub use load_store::LoadStoreQueues;
pub use memory::{Memory, word_of};
pub use prefetch_buffer::PrefetchBuffer;
pub use ring::Ring;
pub use scheduler::{Entry, Scheduler};
pub use tag_bus::TagBus;
