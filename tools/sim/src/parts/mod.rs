//! The parts that cores are built around.

mod bandwidth;
mod branch_unit;
mod btb;
mod bus;
mod cache;
mod calendar;
mod dram;
mod early_address;
mod forward_slots;
mod load_store;
mod lru;
mod memory;
mod prefetch_buffer;
mod preparations;
mod register_stack;
mod ring;
mod scheduler;
mod sequences;
mod stride_table;
mod tag_bus;
mod tage;
mod tlb;

pub use bandwidth::Bandwidth;
pub use branch_unit::{BranchUnit, PredictedOp, Preparation};
pub use bus::Bus;
pub use calendar::Calendar;
pub use early_address::EarlyAddress;
pub use forward_slots::{ForwardSlot, SlotLayout};
pub use load_store::LoadStoreQueues;
pub use memory::{Memory, word_of};
pub use prefetch_buffer::PrefetchBuffer;
pub use preparations::Preparations;
pub use ring::Ring;
pub use scheduler::{Entry, Scheduler};
pub use sequences::Sequences;
pub use tag_bus::TagBus;
