//! The hooks through which tools watch a guest.

use std::ffi::OsString;
use std::ops::Range;
use std::path::PathBuf;

use super::{Outcome, Process, SignalInfo, Syscall, Thread};
use crate::engine::Stop;

/// How a process ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Exit(i32),
    Signal(i32),
}

/// Part of a file, mapped executable.
#[derive(Clone, Debug)]
pub struct MappedFile {
    pub range: Range<u64>,
    pub path: PathBuf,
    /// The position in the file of the first byte.
    pub offset: u64,
}

/// Each hook runs on the guest thread that it concerns, with none of the runtime's locks held, and does nothing unless
/// it is overridden. A child that [borrows its parent's memory](Thread::borrows_memory) shares the parent's observers.
#[allow(unused_variables)]
pub trait Observer: Send + Sync {
    /// Runs the guest in place of `Engine::run`, unless it returns `None`.
    fn run(&self, thread: &mut Thread) -> Option<Stop> {
        None
    }

    /// Also called for the first thread, and for the thread of a child that borrows memory.
    fn thread_started(&self, thread: &mut Thread) {}

    /// The thread ends and its memory lives on. For a child that borrowed memory, this is called by the lender when it
    /// finds that the child has exited or executed another program.
    fn thread_exited(&self, thread: &mut Thread) {}

    fn file_mapped(&self, process: &Process, file: &MappedFile) {}

    /// Whatever was in `range` has been unmapped or replaced.
    fn unmapped(&self, process: &Process, range: Range<u64>) {}

    /// Whether the next two hooks must also see the calls that translated code can make by itself, such as `getpid`.
    fn watches_every_syscall(&self) -> bool {
        false
    }

    /// RIP is still at the instruction. An outcome returned here is given to the guest in place of making the call.
    fn before_syscall(&self, thread: &mut Thread, call: &Syscall) -> Option<Outcome> {
        None
    }

    /// With [`Errno::RESTART`](super::Errno::RESTART), the instruction has not run and RIP is back at it.
    fn after_syscall(&self, thread: &mut Thread, call: &Syscall, outcome: Outcome) {}

    /// A signal is about to be acted on, with the registers as it found them. Returning false discards it.
    fn before_signal(&self, thread: &mut Thread, signal: &SignalInfo) -> bool {
        true
    }

    /// The frame is built, and RIP is at the handler.
    fn handler_entered(&self, thread: &mut Thread, signal: &SignalInfo) {}

    /// `rt_sigreturn` has restored the registers.
    fn handler_returned(&self, thread: &mut Thread) {}

    /// Must call `fork` once. An observer holds its own locks across it, so that the child finds them free. The
    /// runtime's locks are taken inside `fork`.
    fn around_fork(&self, fork: &mut dyn FnMut()) {
        fork();
    }

    /// This is the only thread of a new process, which has a copy of the observer.
    fn forked(&self, thread: &mut Thread) {}

    /// Another program is about to replace this one, though that may still fail. Options pushed on `relaunch` reach
    /// the plait that runs it.
    fn before_exec(&self, thread: &mut Thread, relaunch: &mut Vec<OsString>) {}

    /// Called once, while other threads may still be running, and never in a child that borrows memory.
    fn ending(&self, thread: &mut Thread, ending: Ending) {}
}
