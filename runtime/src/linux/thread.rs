//! One guest thread: its loop around the engine, and its end.

use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};

use plait_frontend::ir::{Event, Reg};

use super::loader::Image;
use super::process::ThreadGroup;
use super::signals::{self, Actions, ThreadSignals};
use super::syscalls::ExecArguments;
use super::{Ending, OWN_FAILURE, Process, kernel};
use crate::cpu::Cpu;
use crate::engine::Stop;

pub struct Thread {
    pub cpu: Box<Cpu>,
    pub process: &'static Process,
    pub(super) group: Arc<ThreadGroup>,
    pub(super) signals: ThreadSignals,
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
        let actions = Actions::inherit(process.is_observed());
        let mut thread = Thread::new(process, ThreadGroup::new(Arc::new(Mutex::new(actions)), false), cpu, mask);
        thread.attach();
        thread
    }

    pub(super) fn new(process: &'static Process, group: Arc<ThreadGroup>, cpu: Box<Cpu>, mask: u64) -> Thread {
        let signals = ThreadSignals::new(mask, cpu.attention.clone());
        Thread { cpu, process, group, signals, exit_status: None, exec_arguments: ExecArguments::default() }
    }

    /// Makes the calling host thread this guest thread.
    pub(super) fn attach(&mut self) {
        self.signals.inbox.attach();
        signals::host::set_mask(signals::ASYNCHRONOUS);
        self.process.notify(|observer| observer.thread_started(self));
        self.deliver_signals();
    }

    /// The process and thread ids of the caller, which must be this thread.
    pub fn ids(&self) -> (u64, u64) {
        (kernel::process_id(), kernel::thread_id())
    }

    /// Whether this is a `vfork` child or the like, whose memory, engine and observers are its parent's.
    pub fn borrows_memory(&self) -> bool {
        self.group.borrows_memory
    }

    /// Runs the guest on the first thread of a process.
    pub fn run(mut self) -> ! {
        kernel::exit_thread(self.run_until_exit())
    }

    pub(super) fn run_until_exit(&mut self) -> i32 {
        let process = self.process;
        loop {
            let stop = process.observers.iter().find_map(|observer| observer.run(self));
            let stop = stop.unwrap_or_else(|| process.engine.run(&mut self.cpu));
            self.answer(stop);
            if let Some(status) = self.exit_status {
                return status;
            }
        }
    }

    /// Does what the kernel would about a stop of the engine. If that ends the process, it does not return.
    pub fn answer(&mut self, stop: Stop) {
        match stop {
            Stop::Attention => self.deliver_signals(),
            Stop::Event { event: Event::Syscall, length } => self.syscall(length),
            Stop::Event { event, length } => self.raise_event(event, length),
            Stop::Fault(fault) => self.raise_fault(fault),
            Stop::Stepped => self.raise_step(),
            Stop::OutOfMemory => {
                log::error!("out of memory; ulimit -v or vm.max_map_count may be too low");
                self.end_process(Ending::Exit(OWN_FAILURE))
            }
        }
    }

    /// Ends the whole process, as by `exit_group` or a fatal signal.
    pub fn end_process(&mut self, ending: Ending) -> ! {
        if self.process.is_observed() && !self.borrows_memory() {
            signals::host::set_mask(signals::ASYNCHRONOUS);
            while self.group.ending.swap(true, Ordering::AcqRel) {
                // Another thread is writing the observers' results, and will end this one.
                std::thread::park();
            }
            self.process.notify(|observer| observer.ending(self, ending));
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
