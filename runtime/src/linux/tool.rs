//! The interface through which tools watch, instrument and drive a guest.

use std::ffi::OsString;
use std::ops::Range;
use std::path::{Path, PathBuf};

use plait_frontend::instrument::Block;
use plait_translator::Translation;

use super::{Process, SignalInfo, Syscall, SyscallResult, Thread};
use crate::cpu::{Cpu, Locals, Log, Record};
use crate::dispatcher::{CachedBlock, Counts, Needs, Remap, StopReason, Tier, TranslatedRegion};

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

/// Watches a guest, and adds to its code. It works alike on every engine.
///
/// Each method does nothing unless it is overridden. It runs on the guest thread that it concerns, and other threads may
/// be in the tool at the same time. A child that [shares its parent's memory](Thread::shares_parent_memory) also shares
/// its tools, and a forked child has a copy of them.
#[allow(unused_variables)]
pub trait Tool: Send + Sync + 'static {
    /// What the tool uses, beyond events. It must take no lock.
    fn needs(&self) -> Needs {
        Needs::empty()
    }

    /// Whether it overrides [`before_syscall`](Tool::before_syscall) or [`after_syscall`](Tool::after_syscall). If no tool
    /// does, the calls that plait only passes on are made without leaving translated code.
    fn sees_syscalls(&self) -> bool {
        true
    }

    // Instrumentation.

    /// Adds counters and records to a block that is being translated. The same code comes here again when it gets hot,
    /// perhaps divided into other blocks, and whenever its translation has been dropped. A block may never run.
    fn instrument(&self, block: &mut Block, tier: Tier) {}

    /// The address at which the block from `start` must end, if no branch ends it first.
    fn block_limit(&self, start: u64) -> u64 {
        u64::MAX
    }

    /// Whether a hot region may take in a copy of this function. Its blocks are instrumented all the same. For a driver
    /// that needs [operations](Needs::OPERATIONS), a function that may not be is always a region's head.
    fn may_inline(&self, callee: u64) -> bool {
        true
    }

    /// With [`Needs::RECORDS`]: the next of this thread's records, in order. All that it has made come before any event
    /// that follows them.
    fn drain(&self, records: &[Record], locals: &mut Locals) {}

    /// With [`Needs::LOG`], this takes the place of [`drain`](Self::drain). The clock puts records and blocks in order.
    fn drain_with_log(&self, records: &[Record], log: Log, locals: &mut Locals) {}

    /// With [`Needs::RECORDS`]: those of an instruction that was not completed, and that will make them again if it is
    /// resumed. A `rep` instruction keeps what it has done.
    fn interrupted(&self, records: &[Record], cpu: &Cpu) {}

    /// With [`Needs::CALLS`]: whether to [`call`](Self::call) before this instruction. The answer must not change.
    fn wants_call(&self, address: u64, bytes: &[u8]) -> bool {
        false
    }

    /// The instruction at `cpu.regs.rip` is about to run. Guest state is exact, and may be changed.
    fn call(&self, cpu: &mut Cpu) {}

    /// With [`Needs::DEADLINES`]: the thread's clock has reached its deadline, which has been cleared.
    fn deadline_reached(&self, thread: &mut Thread) {}

    /// With [`Needs::TRANSLATIONS`] or [`Needs::HOT_REGIONS`].
    fn translated(&self, region: &TranslatedRegion) {}

    /// Lets the cold code of a file that is about to be mapped be [kept on disk](super::Launch::start_cached) with its
    /// counters and records. The key stands for all that decides how the tool instruments that file, wherever it lies. Only
    /// blocks with [tags of their own](CachedBlock::TAGS) are kept.
    fn cache_key(&self, path: &Path) -> Option<u64> {
        None
    }

    /// These have come from the cache on disk, and are not instrumented again until they get hot. It follows
    /// [`file_mapped`](Self::file_mapped).
    fn blocks_loaded(&self, blocks: &mut dyn Iterator<Item = CachedBlock>) {}

    // Threads and mappings.

    /// `parent` is about to start a thread, or a child that shares memory, which will have these locals.
    fn thread_starting(&self, parent: &Thread, locals: &mut Locals) {}

    /// Also called for the first thread, and for the thread of a child that shares memory.
    fn thread_started(&self, thread: &mut Thread) {}

    /// The thread ends and its memory lives on. For a child that shared memory, this is called by the parent when it
    /// finds that the child has exited or executed another program.
    fn thread_exited(&self, thread: &mut Thread) {}

    /// Also called for the program and its interpreter, before the first thread starts.
    fn file_mapped(&self, process: &Process, file: &MappedFile) {}

    /// Whatever was in `range` has been unmapped or replaced.
    fn unmapped(&self, process: &Process, range: Range<u64>) {}

    // System calls and signals.

    /// RIP is still at the instruction. A result returned here is given to the guest in place of making the call. See
    /// also [`Needs::EVERY_SYSCALL`].
    fn before_syscall(&self, thread: &mut Thread, call: &Syscall) -> Option<SyscallResult> {
        None
    }

    /// With [`Errno::RESTART`](super::Errno::RESTART), the instruction has not run and RIP is back at it.
    fn after_syscall(&self, thread: &mut Thread, call: &Syscall, result: SyscallResult) {}

    /// A signal is about to be acted on, with the registers as it found them. Returning false discards it.
    fn before_signal(&self, thread: &mut Thread, signal: &SignalInfo) -> bool {
        true
    }

    /// The frame is built, and RIP is at the handler.
    fn handler_entered(&self, thread: &mut Thread, signal: &SignalInfo) {}

    /// `rt_sigreturn` has restored the registers.
    fn handler_returned(&self, thread: &mut Thread) {}

    // Processes.

    /// Must call `fork` once. A tool holds its own locks across it, so that the child finds them free. No thread is
    /// translating meanwhile, so a lock that only instrumenting takes is free already.
    fn around_fork(&self, fork: &mut dyn FnMut()) {
        fork();
    }

    /// This is the only thread of a new process, whose counters start from zero.
    fn forked(&self, thread: &mut Thread) {}

    /// Another program is about to replace this one, though that may still fail. Options pushed on `relaunch` reach
    /// the plait that runs it.
    fn before_exec(&self, thread: &mut Thread, relaunch: &mut Vec<OsString>) {}

    /// Called once, while other threads may still be running, and never in a child that shares memory.
    fn ending(&self, thread: &mut Thread, ending: Ending) {}

    /// If any tool needs [counters](Needs::COUNTERS) or [records](Needs::RECORDS), this follows `before_exec` and
    /// `ending`, except in a child that shares memory. Other threads are paused, and have drained their records. If an
    /// `execve` fails, it comes again later, with counts that include these.
    fn report(&self, process: &Process, counts: &Counts) {}
}

/// A tool that also decides when and how far each thread runs. A guest has at most one.
#[allow(unused_variables)]
pub trait Driver: Tool {
    /// Runs the thread, through its process's [dispatcher](Process::dispatcher), until there is a stop to
    /// [answer](Thread::answer).
    fn run(&self, thread: &mut Thread) -> StopReason;

    /// With [`Needs::BREAKPOINTS`]: whether to raise [`Event::Breakpoint`](plait_frontend::ir::Event::Breakpoint) in place
    /// of this instruction. When the answer changes, say that the address has
    /// [changed](crate::dispatcher::AddressSpace::changed).
    fn stops_before(&self, address: u64, bytes: &[u8]) -> bool {
        false
    }

    /// With [`Needs::TRANSLATIONS`]: the engine will run whatever this leaves in `translation`.
    fn rewrite(&self, translation: &mut Translation, tier: Tier) {}

    /// The dispatcher is locked during this and the next.
    fn remapped(&self, range: Range<u64>, remap: Remap) {}

    /// With [`Needs::PAGE_PROTECTION`]: undoes its own write protection, and says whether there was any.
    fn release_for_write(&self, range: Range<u64>) -> bool {
        false
    }

    /// With [`Needs::PAGE_PROTECTION`]: has the first look at each refused write, in a signal handler. If it says that it
    /// has allowed the write, that is tried again, and the dispatcher never knows.
    fn allow_write(&self, address: u64) -> bool {
        false
    }
}
