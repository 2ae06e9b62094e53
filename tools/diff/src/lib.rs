//! Runs a program under plait and on the real CPU in lockstep, and finds the first instruction on which they differ.
//!
//! Three kinds of process take part. The *guest* is an ordinary plait process, and makes every system call. Its *tracee*
//! runs the same code at the same addresses on the real CPU, under `ptrace`. It never enters the kernel, and is given
//! the guest's pages as it touches them. The *supervisor* traces the tracees, since a guest would notice having a child,
//! and gives the [`Outcome`].

mod guest;
mod json;
mod mailbox;
mod outcome;
mod state;
mod stub;
mod supervisor;
mod totals;
mod verdict;

use std::ops::Range;

use plait_runtime::disk_cache::DiskCache;
use plait_runtime::dispatcher::Tier;
use plait_runtime::linux::{Launch, lock};
use plait_translator::Translation;

pub use mailbox::Ticket;
pub use outcome::{Coverage, Departure, DepartureKind, Divergence, Outcome, Stop};
pub use verdict::{Gap, Summary, Verdict};

/// Changes a translation just before the engine is given it.
pub type Rewrite = fn(&mut Translation, Tier);

/// A program, and how to compare it.
#[derive(Clone)]
pub struct Lockstep {
    pub launch: Launch,
    /// Leaves regions unchained, and compares after every run of each.
    pub thorough: bool,
    /// A last pass of the translator, with which a test can plant a fault.
    pub rewrite: Option<Rewrite>,
}

/// The rest of how to [compare](Lockstep::compare) it.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Settings {
    /// Ends the comparison once all processes together have run so many instructions.
    pub limit: Option<u64>,
    /// Counts instructions even with no limit. That changes the JIT's code, and rules out the cache on disk.
    pub counts_instructions: bool,
    pub cache: Option<DiskCache>,
    /// Shows progress on a terminal, and ends the comparison on the signals that ask a process to end.
    pub is_in_foreground: bool,
    /// Is told where the JIT has put each optimised region, before that runs, so that a test can plant a fault there.
    pub patch_host_code: Option<fn(Range<u64>)>,
}

type Page = [u8; plait_runtime::memory::PAGE as usize];

/// The error of a host call that has returned a negative number.
fn checked(result: impl Into<i64>) -> std::io::Result<()> {
    if result.into() < 0 { Err(std::io::Error::last_os_error()) } else { Ok(()) }
}

/// Copies pages of another process. Says whether it has been allowed to, and has got them all.
fn read_pages(process: i32, addresses: &[u64], room: &mut [Page]) -> bool {
    let span = |start: u64, pages: usize| libc::iovec { iov_base: start as _, iov_len: pages * size_of::<Page>() };
    let runs = addresses.chunk_by(|page, next| page + size_of::<Page>() as u64 == *next);
    let theirs: Vec<_> = runs.map(|run| span(run[0], run.len())).collect();
    let ours = span(room[..addresses.len()].as_mut_ptr() as u64, addresses.len());
    // SAFETY: the kernel writes only to `room`, which is long enough.
    unsafe {
        libc::process_vm_readv(process, &ours, 1, theirs.as_ptr(), theirs.len() as u64, 0) == ours.iov_len as isize
    }
}
