//! One guest thread: its loop around the dispatcher, and its end.

use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};

use plait_frontend::ir::{Event, Reg};

use super::loader::Image;
use super::process::ThreadGroup;
use super::signals::{self, Actions, ThreadSignals};
use super::syscalls::{ClearedWord, CurrentCall, ExecArguments};
use super::{Ending, OWN_FAILURE, Process, kernel};
use crate::cpu::Cpu;
use crate::dispatcher::StopReason;

pub struct Thread {
    pub cpu: Box<Cpu>,
    pub process: &'static Process,
    pub(super) group: Arc<ThreadGroup>,
    pub(super) signals: ThreadSignals,
    pub(super) current_call: Arc<CurrentCall>,
    pub(super) cleared_word: ClearedWord,
    /// Set once the guest has ended this thread and others remain.
    pub(super) exit_status: Option<i32>,
    /// Kept here so that the parent of a `vfork` child frees them after the child's `execve`.
    pub(super) exec_arguments: ExecArguments,
}

impl Thread {
    pub(super) fn first(process: &'static Process, image: &Image) -> Thread {
        let mut cpu = Cpu::new();
        cpu.regs.rip = image.entry;
        cpu.regs[Reg::RSP] = image.stack_pointer;
        let mask = signals::host::mask();
        signals::host::set_mask(u64::MAX);
        let actions = Actions::inherit(process.has_tools());
        let mut thread = Thread::new(process, ThreadGroup::new(Arc::new(Mutex::new(actions)), false), cpu, mask);
        thread.attach_host_thread();
        thread.begin();
        thread
    }

    pub(super) fn new(process: &'static Process, group: Arc<ThreadGroup>, cpu: Box<Cpu>, mask: u64) -> Thread {
        let signals = ThreadSignals::new(mask, cpu.attention.clone());
        Thread {
            cpu,
            process,
            group,
            signals,
            current_call: CurrentCall::new(),
            cleared_word: ClearedWord::default(),
            exit_status: None,
            exec_arguments: ExecArguments::default(),
        }
    }

    /// Makes the calling host thread this guest thread.
    pub(super) fn attach_host_thread(&mut self) {
        self.signals.caught.attach();
        self.announce_calls();
    }

    /// What comes before its first instruction.
    pub(super) fn begin(&mut self) {
        self.process.notify(|tool| tool.thread_started(self));
        self.deliver_signals();
    }

    /// The process and thread ids of the caller, which must be this thread.
    pub fn ids(&self) -> (u64, u64) {
        (kernel::process_id(), kernel::thread_id())
    }

    /// Whether this is a `vfork` child or the like, whose memory, dispatcher and tools are its parent's.
    pub fn shares_parent_memory(&self) -> bool {
        self.group.shares_parent_memory
    }

    /// Runs the guest on the first thread of a process.
    pub fn run(mut self) -> ! {
        kernel::exit_thread(self.run_until_exit())
    }

    pub(super) fn run_until_exit(&mut self) -> i32 {
        let process = self.process;
        loop {
            let stop = match process.tools.driver() {
                Some(driver) => driver.run(self),
                None if process.tools.iter().any(|tool| tool.sees_syscalls()) => {
                    process.dispatcher().run(&mut self.cpu)
                }
                None => self.run_unwatched(),
            };
            self.answer(stop);
            if let Some(status) = self.exit_status {
                return status;
            }
        }
    }

    /// Does what the kernel would about a stop of the dispatcher. If that ends the process, it does not return.
    pub fn answer(&mut self, stop: StopReason) {
        match stop {
            StopReason::Attention => self.deliver_signals(),
            StopReason::Event { event: Event::Syscall, length } => self.syscall(length),
            StopReason::Event { event: Event::Overdrawn, .. } => {
                self.cpu.clock.clear_deadline();
                self.process.notify(|tool| tool.deadline_reached(self));
            }
            StopReason::Event { event, length } => self.raise_event(event, length),
            StopReason::Fault(fault) => self.raise_fault(fault),
            StopReason::Stepped => self.raise_step(),
            StopReason::OutOfMemory => {
                log::error!("out of memory; ulimit -v or vm.max_map_count may be too low");
                self.end_process(Ending::Exit(OWN_FAILURE))
            }
        }
    }

    /// Ends the whole process, as by `exit_group` or a fatal signal.
    pub fn end_process(&mut self, ending: Ending) -> ! {
        if !self.shares_parent_memory() {
            self.process.save_translations();
        }
        if self.process.has_tools() && !self.shares_parent_memory() {
            signals::host::set_mask(signals::ASYNCHRONOUS);
            while self.group.ending.swap(true, Ordering::AcqRel) {
                // Another thread is writing the tools' results, and will end this one.
                std::thread::park();
            }
            self.process.notify(|tool| tool.ending(self, ending));
            // The other threads stay held, so that none is killed half way through writing its records.
            std::mem::forget(self.process.report_to(&self.process.tools));
        }
        match ending {
            Ending::Exit(status) => kernel::exit_process(status),
            Ending::Signal(signal) => signals::host::die_by(signal),
        }
    }

    pub(super) fn call_attention(&self) {
        self.cpu.attention.store(true, Ordering::SeqCst);
    }
}
