//! Makes translated code a Linux process.
//!
//! A [`Launch`] describes a guest. [`Launch::load`] maps it into this process and gives its first [`Thread`], which
//! runs the engine and answers each stop with a system call or a signal. Tools watch through an [`Observer`].

mod guest_memory;
mod host;
mod kernel;
mod launch;
mod loader;
mod observer;
mod output;
mod process;
mod signals;
mod stats;
mod strace;
mod supervisor;
mod syscalls;
mod thread;

pub use host::{leave_stack_to_guest, with_spare_mapping};
pub use kernel::{Errno, Outcome, thread_id};
pub use launch::{Launch, Resume};
pub use loader::LoadError;
pub use observer::{Ending, MappedFile, Observer};
pub use output::OutputFile;
pub use process::Process;
pub use signals::{SignalInfo, nudge};
pub use stats::StatsFile;
pub use strace::Strace;
pub use supervisor::{Supervisor, lift_file_limits};
pub use syscalls::Syscall;
pub use thread::Thread;

use crate::memory::{PAGE, page_of};

/// The exit status when plait itself fails, as with `env`.
pub const OWN_FAILURE: i32 = 125;

const END_OF_USER_SPACE: u64 = (1 << 47) - PAGE;

fn page_ceiling(address: u64) -> u64 {
    page_of(address.saturating_add(PAGE - 1))
}

/// The pages that `length` bytes at `start` touch.
fn pages(start: u64, length: u64) -> std::ops::Range<u64> {
    page_of(start)..page_ceiling(start.saturating_add(length))
}

/// Takes a lock. A panic ends the process, so poisoning means nothing.
pub fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
