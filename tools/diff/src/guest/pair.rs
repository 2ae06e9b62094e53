//! The engine and the tracee, with the checkpoint at which they last agreed.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use plait_frontend::ir::{Event, Reg, flag};
use plait_frontend::state::Registers;
use plait_runtime::dispatcher::{RegionExit, StopReason};
use plait_runtime::linux::Thread;
use plait_runtime::memory::access::Fault;

use super::Shared;
use super::calls::LoggedCall;
use super::instructions::{exposes_flags, fetch};
use super::native::{NativeTracee, Word};
use crate::mailbox::{Halt, Request};
use crate::state::{Field, OVERWRITTEN_BY_SYSCALL, State, general_of};
use crate::{Page, lock};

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
    /// Whether the tracee may only have been too slow, or have read a [conditional breakpoint](super::conditional) as data.
    pub is_doubtful: bool,
}

impl Mismatch {
    pub fn size(&self) -> usize {
        self.fields.len() + self.words.len()
    }
}

pub struct Pair<'a> {
    pub thread: &'a mut Thread,
    pub tracee: &'a mut NativeTracee,
    pub shared: &'a Shared,
    pub checkpoint: Registers,
    /// The thread's clock at the checkpoint.
    pub checkpoint_clock: u64,
    pub checkpoint_time: Instant,
    /// The system calls that have been made since.
    pub calls: VecDeque<LoggedCall>,
    /// How many of them the tracee is past.
    pub answered: usize,
    /// The thread's attention was called, and that has been put off.
    pub owes_attention: bool,
}

impl<'a> Pair<'a> {
    /// Makes a checkpoint of the thread's registers.
    pub fn new(thread: &'a mut Thread, tracee: &'a mut NativeTracee, shared: &'a Shared) -> Pair<'a> {
        tracee.load(State::of(&thread.cpu.regs));
        Pair {
            checkpoint: thread.cpu.regs.clone(),
            checkpoint_clock: thread.cpu.clock.instructions(),
            checkpoint_time: Instant::now(),
            calls: VecDeque::new(),
            answered: 0,
            owes_attention: false,
            thread,
            tracee,
            shared,
        }
    }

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

    /// The same, when only a signal or the alarm can have called it.
    pub fn was_interrupted(&mut self) -> bool {
        let was_called = self.thread.cpu.attention.swap(false, SeqCst);
        self.owes_attention |= was_called && self.thread.holds_signals();
        was_called
    }

    /// Whether the guest has set a flag that the engine heeds only between single instructions.
    pub fn must_step(&self) -> bool {
        self.thread.cpu.regs[Reg::CONTROL_FLAGS] & (flag::TRAP | flag::ALIGNMENT_CHECK) != 0
    }

    /// Makes the engine's state the checkpoint, once the tracee has agreed with it.
    pub fn commit_comparison(&mut self) {
        self.shared.mailbox.totals.comparisons.fetch_add(1, Relaxed);
        self.commit();
    }

    fn commit(&mut self) {
        self.shared.mailbox.totals.instructions.fetch_add(self.instructions(), Relaxed);
        lock(&self.shared.journal).commit();
        self.checkpoint.clone_from(&self.thread.cpu.regs);
        self.checkpoint_clock = self.thread.cpu.clock.instructions();
        self.checkpoint_time = Instant::now();
        self.calls.retain(|call| !call.is_done);
        self.answered = 0;
        self.tracee.load(State::of(&self.checkpoint));
    }

    /// The same, when the tracee has not followed.
    pub fn commit_alone(&mut self) {
        let mut journal = lock(&self.shared.journal);
        self.tracee.invalidate_written(&mut journal);
        for page in journal.changed_pages() {
            journal.stale.push(page..page + 1);
        }
        drop(journal);
        self.commit();
    }

    /// Whether a mismatch may be the doing of another process, or of the kernel.
    pub fn is_disturbed(&mut self) -> bool {
        self.tracee.is_disturbed(&lock(&self.shared.journal))
    }

    /// Puts both sides back at the checkpoint.
    pub fn rewind(&mut self) {
        self.rewind_engine();
        self.rewind_tracee();
        self.calls.iter_mut().for_each(|call| call.is_done = false);
    }

    pub fn rewind_engine(&mut self) {
        // The journal must not be locked while guest memory is written.
        let changed = lock(&self.shared.journal).changed_pages();
        for page in changed {
            let mut original = [0; _];
            let journal = lock(&self.shared.journal);
            let is_known = journal.is_private(page) && journal.read_original(page, &mut original);
            drop(journal);
            if is_known {
                self.restore(page, &original);
            }
        }
        self.thread.cpu.regs.clone_from(&self.checkpoint);
        self.thread.cpu.clock.set(self.checkpoint_clock);
    }

    pub fn restore(&self, page: u64, bytes: &Page) {
        if let Err(error) = self.thread.process.write_memory(page, bytes) {
            log::warn!("cannot put back the guest's page at {page:#x}: {error}");
        }
    }

    pub fn rewind_tracee(&mut self) {
        self.answered = 0;
        self.tracee.invalidate_written(&mut lock(&self.shared.journal));
        self.tracee.load(State::of(&self.checkpoint));
    }

    /// Runs the tracee until it next comes to where the engine is, or faults as that did.
    pub fn follow(&mut self, exit_kind: RegionExit, timeout: Duration) -> Halt {
        let halt = self.follow_calls();
        if halt != Halt::Arrived {
            return halt;
        }
        let (rip, journal) = (self.rip(), &self.shared.journal);
        let run = |breakpoint| Request::Run { breakpoint, timeout };
        match exit_kind {
            RegionExit::Stop(StopReason::Fault(_)) => self.tracee.advance(run(None), journal),
            // It stops there in any case, and a breakpoint is slow under a hypervisor.
            RegionExit::Stop(StopReason::Event { event: Event::Syscall, length }) => {
                let halt = self.tracee.advance(run(None), journal);
                let native = self.tracee.state_mut();
                if halt != Halt::Syscall || native.rip != rip + u64::from(length) {
                    return halt;
                }
                native.rip = rip;
                let general = general_of(&self.thread.cpu.regs);
                OVERWRITTEN_BY_SYSCALL.into_iter().for_each(|number| native.general[number] = general[number]);
                Halt::Arrived
            }
            _ => self.tracee.advance(run(Some(rip)), journal),
        }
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
        let halt = self.tracee.advance(request, &self.shared.journal);
        self.compare(halt, exit_kind, undefined | self.checkpoint[Reg::CONTROL_FLAGS] & flag::TRAP)
    }

    /// Checks that the instruction at the checkpoint raises `signal` natively too, as the engine says with `stop`.
    pub fn confirm_trap(&mut self, stop: StopReason, signal: i32) -> Option<Box<Mismatch>> {
        let halt = self.tracee.advance(Request::Step, &self.shared.journal);
        if matches!(halt, Halt::Signal { signal: raised, .. } if raised == signal) {
            return None;
        }
        let mut mismatch = self.differences(halt, RegionExit::Stop(stop), 0);
        mismatch.stops_differ = true;
        Some(mismatch)
    }

    pub fn compare(&mut self, halt: Halt, exit_kind: RegionExit, undefined: u64) -> Option<Box<Mismatch>> {
        Some(self.differences(halt, exit_kind, undefined)).filter(|found| found.stops_differ || found.size() > 0)
    }

    pub fn differences(&mut self, halt: Halt, exit_kind: RegionExit, undefined: u64) -> Box<Mismatch> {
        let native = self.tracee.state().clone();
        let translated = State::of(&self.thread.cpu.regs);
        let stops_differ = match exit_kind {
            RegionExit::Stop(StopReason::Fault(fault)) => !is_same_fault(halt, fault),
            // No breakpoint can be put outside user space.
            RegionExit::Stop(StopReason::Event { event: Event::FetchFault, .. }) => false,
            _ => halt != Halt::Arrived,
        };
        let fields = native.differences(&translated, undefined);
        let words = self.tracee.differences(&self.shared.journal);
        Box::new(Mismatch {
            native,
            translated,
            halt,
            exit_kind,
            stops_differ,
            fields,
            words,
            undefined,
            is_doubtful: false,
        })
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
