//! Runs a program under plait and on the real CPU in lockstep, and finds the first instruction on which they differ.
//!
//! Three kinds of process take part. The *guest* is an ordinary plait process, and makes every system call. Its *tracee*
//! runs the same code at the same addresses on the real CPU, under `ptrace`. It never enters the kernel, and is given
//! the guest's pages as it touches them. The *supervisor* traces the tracees, since a guest would notice having a child,
//! and gives the [`Verdict`].

mod guest;
mod mailbox;
mod state;
mod stub;
mod supervisor;
mod verdict;

use plait_runtime::dispatcher::Tier;
use plait_runtime::linux::{Launch, lock};
use plait_translator::Translation;

pub use mailbox::Ticket;
pub use verdict::{Gap, Summary, Verdict};

/// Changes a translation just before the engine is given it.
pub type Rewrite = fn(&mut Translation, Tier);

/// A program, and how to compare it.
#[derive(Clone)]
pub struct Lockstep {
    pub launch: Launch,
    /// Compares at every region exit that allows it, however often that exit has agreed before.
    pub thorough: bool,
    /// A last pass of the translator, with which a test can plant a fault.
    pub rewrite: Option<Rewrite>,
}

type Page = [u8; plait_runtime::memory::PAGE as usize];

/// The error of a host call that has returned a negative number.
fn checked(result: impl Into<i64>) -> std::io::Result<()> {
    if result.into() < 0 { Err(std::io::Error::last_os_error()) } else { Ok(()) }
}
