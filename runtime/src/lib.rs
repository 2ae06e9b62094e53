//! Runs translated code as a Linux process.

pub mod assists;
pub mod counting;
pub mod cpu;
pub mod engine;
pub mod epic;
pub mod interpret;
pub mod linux;
pub mod memory;
pub mod x86_64;
