//! Runs translated code as a Linux process.
//!
//! Each module uses only those above it in this table. `tests/layers.rs` fails on a cycle.
//!
//! | Module | Job |
//! |---|---|
//! | [`memory`] | Guest addresses, and accesses that may fault |
//! | `vector` | Carries out vector operations without the host's instructions |
//! | [`cpu`] | One thread's registers, clock, counters and buffer |
//! | `tier` | The grades of translation |
//! | [`host`] | The JIT, and all else that is written in the host's instructions |
//! | [`assists`] | `cpuid`, `xsave` and the other instructions that are completed in Rust |
//! | [`interpreter`] | The EPIC core and the strand engine |
//! | [`disk_cache`] | Keeps the JIT's code from one process to the next |
//! | [`dispatcher`] | Finds, makes and drops translations, and runs them |
//! | [`linux`] | The loader, system calls, signals and threads, and the [`Tool`](linux::Tool) that watches them |
//! | [`call_graph`] | A tool: the part of the profiler that follows calls |

pub mod assists;
pub mod call_graph;
mod compat;
pub mod cpu;
pub mod disk_cache;
pub mod dispatcher;
pub mod host;
pub mod interpreter;
pub mod linux;
pub mod memory;
mod tier;
#[doc(hidden)]
pub mod vector;

#[allow(deprecated)]
pub use crate::compat::modules::*;

/// Takes a lock. A panic ends the process, so poisoning means nothing.
pub fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}

/// The exit status when plait itself fails, as with `env`.
const OWN_FAILURE: i32 = 125;

/// Ends the process, where the host has refused something that plait cannot go on without.
fn fail(cause: std::fmt::Arguments) -> ! {
    log::error!("{cause}");
    // SAFETY: nothing runs afterwards.
    unsafe { libc::_exit(OWN_FAILURE) }
}

/// Ends the process, because a table that a tool needs is full.
fn exceed_limit(message: std::fmt::Arguments) -> ! {
    log::error!("{message}");
    // SAFETY: nothing runs afterwards.
    unsafe { libc::_exit(OWN_FAILURE) }
}
