//! The `plait` command.
//!
//! Rust's own start-up would ignore SIGPIPE, install signal handlers and reopen closed standard descriptors, all of
//! which would have to be undone for the guest. So the C library calls straight in here.
#![cfg_attr(not(test), no_main)]

mod commands;
mod entry;

use commands::Cli;
use plait_runtime::linux::Allocator;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

#[cfg_attr(not(test), unsafe(no_mangle))]
extern "C" fn main() -> ! {
    plait_tool::command_line::start(Cli::parse_quickly, Cli::execute)
}
