//! The engine and the tracee, with the checkpoint at which they last agreed.

use std::sync::Mutex;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use plait_frontend::ir::{Event, Reg, flag};
use plait_frontend::state::Registers;
use plait_runtime::dispatcher::{RegionExit, StopReason};
use plait_runtime::linux::Thread;
use plait_runtime::memory::access::Fault;

use super::instructions::{exposes_flags, fetch};
use super::journal::Journal;
use super::native::{NativeTracee, Word};
use crate::lock;
use crate::mailbox::{Halt, Request};
use crate::state::{Field, State};

/// The processor time that the tracee is allowed for what took the engine no time at all.
pub const MIN_TIMEOUT: Duration = Duration::from_millis(300);
const PAGE_FAULT: u64 = 14;

/// How the two sides differ.
#[derive(Clone)]
pub struct Mismatch {
    pub native: State,
    pub translated: State,
    /// Why each side stopped.
    pub halt: Halt,
    pub exit_kind: RegionExit,
    pub stops_differ: bool,
    pub fields: Vec<Field>,
    pub words: Vec<Word>,
    pub undefined: u64,
}

impl Mismatch {
    pub fn size(&self) -> usize {
        self.fields.len() + self.words.len()
    }
}

pub struct Pair<'a> {
    pub thread: &'a mut Thread,
    pub tracee: &'a mut NativeTracee,
    pub journal: &'a Mutex<Journal>,
    pub checkpoint: Registers,
    /// The thread's clock at the checkpoint.
    pub checkpoint_clock: u64,
    /// The thread's attention was called, and that has been put off.
    pub owes_attention: bool,
    /// The thread's.
    pub id: u64,
}

impl Pair<'_> {
    pub fn rip(&self) -> u64 {
        self.thread.cpu.regs.rip
    }

    /// How many instructions the engine has run since the checkpoint.
    pub fn instructions(&self) -> u64 {
        self.thread.cpu.clock.instructions() - self.checkpoint_clock
    }

    /// Says whether the thread's attention has been called since last time.
    pub fn defer_attention(&mut self) -> bool {
        let attention = &self.thread.cpu.attention;
        let was_called = attention.load(SeqCst) && attention.swap(false, SeqCst);
        self.owes_attention |= was_called;
        was_called
    }

    /// Makes the engine's state the checkpoint, once the tracee has agreed with it.
    pub fn commit(&mut self) {
        lock(self.journal).commit();
        self.checkpoint.clone_from(&self.thread.cpu.regs);
        self.checkpoint_clock = self.thread.cpu.clock.instructions();
        self.tracee.load(State::of(&self.checkpoint));
    }

    /// The same, when the tracee has not followed.
    pub fn commit_alone(&mut self) {
        let mut journal = lock(self.journal);
        self.tracee.invalidate_written(&mut journal);
        for page in journal.changed_pages() {
            journal.stale.push(page..page + 1);
        }
        drop(journal);
        self.commit();
    }

    /// Whether a mismatch may be the doing of another process, or of the kernel.
    pub fn is_disturbed(&mut self) -> bool {
        self.tracee.is_disturbed(&lock(self.journal))
    }

    /// Puts both sides back at the checkpoint.
    pub fn rewind(&mut self) {
        // The journal must not be locked while guest memory is written.
        let changed = lock(self.journal).changed_pages();
        for page in changed {
            let original = Some(lock(self.journal)).filter(|journal| journal.is_private(page));
            if let Some(original) = original.and_then(|journal| journal.original(page)) {
                let _ = self.thread.process.write_memory(page, &original);
            }
        }
        self.thread.cpu.regs.clone_from(&self.checkpoint);
        self.thread.cpu.clock.set(self.checkpoint_clock);
        self.tracee.invalidate_written(&mut lock(self.journal));
        self.tracee.load(State::of(&self.checkpoint));
    }

    /// Runs the tracee until it next comes to where the engine is, or faults as that did, and compares them.
    pub fn follow(&mut self, exit_kind: RegionExit, undefined: u64, timeout: Duration) -> Option<Box<Mismatch>> {
        let breakpoint = (!matches!(exit_kind, RegionExit::Stop(StopReason::Fault(_)))).then_some(self.rip());
        let halt = self.tracee.advance(Request::Run { breakpoint, timeout }, self.journal);
        self.compare(halt, exit_kind, undefined)
    }

    /// Runs the engine alone for one instruction.
    pub fn step_engine(&mut self) -> RegionExit {
        loop {
            self.defer_attention();
            match self.thread.process.dispatcher().step(&mut self.thread.cpu) {
                StopReason::Attention => {}
                StopReason::Stepped => return RegionExit::Exit,
                stop => return RegionExit::Stop(stop),
            }
        }
    }

    /// Runs the tracee for the instruction at `address`, which the engine has just run, and compares them.
    pub fn follow_step(&mut self, address: u64, exit_kind: RegionExit, undefined: u64) -> Option<Box<Mismatch>> {
        let (instruction, _) = fetch(address);
        // A step would stop after one repetition, or show the trap flag.
        let request = if instruction.is_string_instruction() || exposes_flags(&instruction) {
            Request::Run { breakpoint: Some(instruction.next_ip()), timeout: Duration::MAX }
        } else {
            Request::Step
        };
        let halt = self.tracee.advance(request, self.journal);
        self.compare(halt, exit_kind, undefined | self.checkpoint[Reg::CONTROL_FLAGS] & flag::TRAP)
    }

    /// Checks that the instruction at the checkpoint raises `signal` natively too, as the engine says with `stop`.
    pub fn confirm_trap(&mut self, stop: StopReason, signal: i32) -> Option<Box<Mismatch>> {
        let halt = self.tracee.advance(Request::Step, self.journal);
        if matches!(halt, Halt::Signal { signal: raised, .. } if raised == signal) {
            return None;
        }
        let mut mismatch = self.differences(halt, RegionExit::Stop(stop), 0);
        mismatch.stops_differ = true;
        Some(mismatch)
    }

    fn compare(&mut self, halt: Halt, exit_kind: RegionExit, undefined: u64) -> Option<Box<Mismatch>> {
        Some(self.differences(halt, exit_kind, undefined)).filter(|found| found.stops_differ || found.size() > 0)
    }

    fn differences(&mut self, halt: Halt, exit_kind: RegionExit, undefined: u64) -> Box<Mismatch> {
        let native = self.tracee.state().clone();
        let translated = State::of(&self.thread.cpu.regs);
        let stops_differ = match exit_kind {
            RegionExit::Stop(StopReason::Fault(fault)) => !is_same_fault(halt, fault),
            // No breakpoint can be put outside user space.
            RegionExit::Stop(StopReason::Event { event: Event::FetchFault, .. }) => false,
            _ => halt != Halt::Arrived,
        };
        let fields = native.differences(&translated, undefined);
        let words = self.tracee.differences();
        Box::new(Mismatch { native, translated, halt, exit_kind, stops_differ, fields, words, undefined })
    }
}

/// The tracee lacks the pages that the guest cannot use, so a page fault's code and even its signal may differ.
fn is_same_fault(halt: Halt, fault: Fault) -> bool {
    match halt {
        Halt::Signal { signal: libc::SIGSEGV, address, .. } if fault.trap == PAGE_FAULT => address == fault.address,
        Halt::Signal { signal, code, .. } => (signal, code) == (fault.signal, fault.code),
        _ => false,
    }
}
