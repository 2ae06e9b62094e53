//! Makes translated code a Linux process.
//!
//! A [`Launch`] describes a guest. [`Launch::prepare`] maps it into this process and gives its first [`Thread`], which
//! runs the dispatcher and answers each stop with a system call or a signal. A [`Tool`] sees it all.

mod allocator;
mod cached_objects;
mod guest_memory;
mod heap;
mod kernel;
mod launch;
mod loader;
mod output;
mod own_memory;
mod process;
mod program_files;
mod signals;
mod stats;
mod strace;
mod supervisor;
mod syscalls;
mod thread;
mod thread_storage;
mod tool;
mod tools;

#[allow(deprecated)]
pub use crate::compat::linux::*;
pub use crate::lock;
use crate::memory::{PAGE, page_of};
pub use allocator::Allocator;
pub use kernel::{Errno, SyscallResult, thread_id};
pub use launch::{Launch, Resume};
pub use loader::LoadError;
pub use output::OutputFile;
pub use own_memory::{leave_stack_to_guest, with_spare_mapping};
pub use process::Process;
pub(crate) use signals::on_refused_write;
pub use signals::{Alarm, INTERRUPT_SIGNAL, SignalInfo, interrupt_thread, on_fatal_instruction};
pub use stats::StatsFile;
pub use strace::Strace;
pub use supervisor::{Supervisor, lift_file_limits};
pub use syscalls::Syscall;
pub use thread::Thread;
pub use tool::{Driver, Ending, MappedFile, Tool};
pub use tools::Tools;

/// The most symbolic links that the kernel follows in one lookup.
const MAX_LINKS: usize = 40;

/// The exit status when plait itself fails, as with `env`.
pub const OWN_FAILURE: i32 = crate::OWN_FAILURE;

const END_OF_USER_SPACE: u64 = (1 << 47) - PAGE;

fn page_ceiling(address: u64) -> u64 {
    page_of(address.saturating_add(PAGE - 1))
}

/// The pages that `length` bytes at `start` touch.
fn pages(start: u64, length: u64) -> std::ops::Range<u64> {
    page_of(start)..page_ceiling(start.saturating_add(length))
}
