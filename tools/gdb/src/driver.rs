//! The guest's side: each thread runs, steps or waits as gdb has ordered, and reports what stops it.

use std::ffi::OsString;
use std::io::Write;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use gdbstub::common::{Signal, Tid};
use gdbstub::target::ext::breakpoints::WatchKind;
use plait_frontend::ir::{Event, Reg, flag};
use plait_frontend::state::Registers;
use plait_runtime::dispatcher::{Needs, StopReason};
use plait_runtime::linux::{Driver, Ending, Errno, SignalInfo, Syscall, SyscallResult, Thread, Tool, thread_id};
use plait_runtime::memory::access;

use super::calls::Calls;
use super::control::{Inferior, InferiorGuard, Location, Phase, Reason, ResumeAction, ThreadState};
use super::{Debugger, signals};

/// How often signals are looked for while nobody has connected, so that Ctrl-C works.
const LISTENING_POLL: Duration = Duration::from_millis(50);

fn own_id() -> Tid {
    Tid::new(thread_id() as usize).expect("no thread has the id 0")
}

impl Inferior {
    fn own(&mut self) -> &mut ThreadState {
        let action = self.new_thread_action;
        self.threads.entry(own_id()).or_insert_with(|| ThreadState::new(action))
    }

    /// The address of a watchpoint whose memory is no longer what it was.
    fn changed_watch(&mut self) -> Option<u64> {
        for (address, known) in &mut self.watches {
            let mut now = known.clone();
            if access::read(*address, &mut now).is_ok() && now != *known {
                *known = now;
                return Some(*address);
            }
        }
        None
    }
}

impl ThreadState {
    fn arrive(&mut self, location: Location, thread: &Thread) {
        self.location = location;
        (*self.registers).clone_from(&thread.cpu.regs);
    }

    /// The signal that gdb has ordered. It has the details of the one that stopped the thread, if that is the same.
    fn take_signal(&mut self) -> Option<SignalInfo> {
        let (stopped_by, number) = (self.stopped_by.take(), self.signal.take()?);
        let from_nobody = SignalInfo::new(number, libc::SI_USER, 0);
        Some(stopped_by.filter(|signal| signal.number() == number).unwrap_or(from_nobody))
    }
}

impl Debugger {
    /// None for a thread that gdb has no say over.
    fn inferior_of(&self, thread: &Thread) -> Option<InferiorGuard<'_>> {
        if thread.shares_parent_memory() {
            return None;
        }
        Some(self.control.inferior()).filter(|inferior| inferior.phase != Phase::Detached)
    }

    /// What gdb has cut short must be finished even after it has gone.
    fn with_calls<R>(&self, thread: &mut Thread, use_them: impl FnOnce(&mut Calls, &mut Registers) -> R) -> Option<R> {
        if thread.shares_parent_memory() {
            return None;
        }
        Some(use_them(&mut self.control.inferior().threads.get_mut(&own_id())?.calls, &mut thread.cpu.regs))
    }

    /// Waits while the thread is held. Its registers are gdb's meanwhile.
    fn park<'a>(&self, mut inferior: InferiorGuard<'a>, thread: &mut Thread) -> InferiorGuard<'a> {
        let id = own_id();
        let may_go = |inferior: &Inferior| {
            inferior.phase == Phase::Detached || inferior.threads[&id].action != ResumeAction::Hold
        };
        if inferior.own().action != ResumeAction::Hold {
            return inferior;
        }
        inferior.own().arrive(Location::Parked, thread);
        self.control.announce();
        while inferior.phase == Phase::Listening && !thread.has_signal_waiting() {
            inferior =
                self.control.wait_at_most(inferior, LISTENING_POLL, |inferior| inferior.phase != Phase::Listening);
        }
        inferior = self.control.wait_until(inferior, |inferior| inferior.phase == Phase::Listening || may_go(inferior));
        let state = inferior.own();
        state.location = Location::Kernel;
        thread.cpu.regs.clone_from(&state.registers);
        inferior
    }

    /// Reports what the thread's last instruction has done, if gdb is waiting for that.
    fn report_progress(&self, inferior: &mut Inferior) {
        let tid = own_id();
        let state = inferior.own();
        let has_stepped = std::mem::take(&mut state.has_stepped) && state.action == ResumeAction::Step;
        if !inferior.is_halted
            && let Some(addr) = inferior.changed_watch()
        {
            self.control.halt(inferior, Reason::Watch { tid, kind: WatchKind::Write, addr });
        } else if has_stepped {
            self.control.halt(inferior, Reason::SignalWithThread { tid, signal: Signal::SIGTRAP });
        }
    }

    fn note_step(&self, thread: &Thread) {
        if let Some(mut inferior) = self.inferior_of(thread) {
            let state = inferior.own();
            state.has_stepped = state.is_stepping();
        }
    }

    fn deliver_gdbs_signal(&self, mut inferior: InferiorGuard, thread: &mut Thread, signal: &SignalInfo) {
        if thread.blocks_signal(signal.number()) {
            return inferior.own().send(own_id(), signal.number());
        }
        inferior.own().signals_from_gdb.insert(signal.number());
        drop(inferior);
        thread.deliver(signal);
        // That brings the host's signal mask into line.
        thread.cpu.attention.store(true, SeqCst);
    }

    /// Runs until the kernel is needed. None once gdb has gone.
    fn run_under_gdb(&self, thread: &mut Thread) -> Option<StopReason> {
        let dispatcher = thread.process.dispatcher();
        loop {
            let mut inferior = self.inferior_of(thread)?;
            self.report_progress(&mut inferior);
            inferior = self.park(inferior, thread);
            if inferior.phase != Phase::Connected {
                return Some(StopReason::Attention);
            }
            if let Some(signal) = inferior.own().take_signal() {
                self.deliver_gdbs_signal(inferior, thread, &signal);
                continue;
            }
            inferior.own().calls.restart_interrupted(&mut thread.cpu.regs);
            if self.control.breakpoints.contains(thread.cpu.regs.rip) {
                self.control.halt(&mut inferior, Reason::SwBreak(own_id()));
                continue;
            }
            let is_stepping = inferior.own().is_stepping() || !inferior.watches.is_empty();
            inferior.own().location = Location::Engine;
            drop(inferior);

            let is_trapping = thread.cpu.regs[Reg::CONTROL_FLAGS] & flag::TRAP != 0;
            let stop = if is_stepping { dispatcher.step(&mut thread.cpu) } else { dispatcher.run(&mut thread.cpu) };

            let mut inferior = self.control.inferior();
            // This asks the kernel for the thread's id, so an interrupt that was on its way lands here and not in a call.
            let state = inferior.own();
            state.arrive(Location::Kernel, thread);
            state.has_stepped = stop == StopReason::Stepped && state.is_stepping();
            if inferior.is_halted {
                self.control.announce();
            }
            match stop {
                StopReason::Event { event: Event::Breakpoint, .. } => {}
                // A function that gdb calls returns to a breakpoint on the stack.
                StopReason::Event { event: Event::FetchFault, .. }
                    if self.control.breakpoints.contains(thread.cpu.regs.rip) => {}
                StopReason::Stepped if is_stepping && !is_trapping => {}
                _ => return Some(stop),
            }
        }
    }
}

/// A `vfork` child shares its parent's translations, and so its breakpoints.
fn run_past_breakpoints(thread: &mut Thread) -> StopReason {
    let dispatcher = thread.process.dispatcher();
    loop {
        match dispatcher.run(&mut thread.cpu) {
            StopReason::Event { event: Event::Breakpoint, .. } => match dispatcher.step(&mut thread.cpu) {
                StopReason::Stepped => {}
                stop => return stop,
            },
            stop => return stop,
        }
    }
}

impl Driver for Debugger {
    fn run(&self, thread: &mut Thread) -> StopReason {
        let stop = self.run_under_gdb(thread).unwrap_or_else(|| {
            self.with_calls(thread, Calls::restart_interrupted);
            run_past_breakpoints(thread)
        });
        if matches!(stop, StopReason::Event { event: Event::Syscall, .. }) {
            self.with_calls(thread, Calls::begin);
        }
        stop
    }

    fn stops_before(&self, address: u64, _: &[u8]) -> bool {
        self.control.breakpoints.contains(address)
    }
}

impl Tool for Debugger {
    fn needs(&self) -> Needs {
        Needs::BREAKPOINTS
    }

    fn thread_started(&self, thread: &mut Thread) {
        if let Some(mut inferior) = self.inferior_of(thread) {
            inferior.threads.remove(&own_id());
            inferior.own().arrive(Location::Kernel, thread);
        }
        if self.control.process.set(thread.process).is_ok() {
            let _ = writeln!(std::io::stderr(), "plait: waiting for gdb: target remote {}", self.address);
        }
    }

    fn thread_exited(&self, thread: &mut Thread) {
        let Some(mut inferior) = self.inferior_of(thread) else { return };
        inferior.threads.remove(&own_id());
        self.control.announce();
        // If it was the only one that could run, gdb would wait for ever.
        let is_stuck = inferior.threads.values().all(|state| state.action == ResumeAction::Hold);
        if is_stuck && let Some(&tid) = inferior.threads.keys().next() {
            self.control.halt(&mut inferior, Reason::SignalWithThread { tid, signal: Signal::SIGZERO });
        }
    }

    fn before_syscall(&self, thread: &mut Thread, _: &Syscall) -> Option<SyscallResult> {
        self.with_calls(thread, |calls, _| calls.known_result())?
    }

    fn after_syscall(&self, thread: &mut Thread, call: &Syscall, result: SyscallResult) {
        self.with_calls(thread, |calls, regs| calls.end(regs, result));
        if result != Err(Errno::RESTART) {
            self.note_step(thread);
        }
        if call.number == libc::SYS_rt_sigreturn
            && let Some(mut inferior) = self.inferior_of(thread)
        {
            inferior.own().hidden_handler.take_if(|interrupted| *interrupted == thread.cpu.regs[Reg::RSP]);
        }
    }

    fn before_signal(&self, thread: &mut Thread, signal: &SignalInfo) -> bool {
        let number = signal.number();
        let reason = Reason::SignalWithThread { tid: own_id(), signal: signals::to_gdb(number) };
        while let Some(mut inferior) = self.inferior_of(thread) {
            if inferior.phase == Phase::Listening || inferior.own().signals_from_gdb.remove(&number) {
                break;
            }
            let is_unreported = inferior.unreported_signals.contains(&number);
            let state = inferior.own();
            if state.action == ResumeAction::Hold {
                inferior = self.park(inferior, thread);
                // gdb does not know of this signal yet, so one that it has ordered comes as well and not instead.
                let state = inferior.own();
                if let Some(ordered) = state.signal.take() {
                    state.send(own_id(), ordered);
                }
                continue;
            }
            // gdb takes a step over a handler by itself, once it knows of the signal.
            if is_unreported && !state.is_stepping() || signals::OF_THE_C_LIBRARY.contains(&number) {
                if state.is_stepping() {
                    state.hidden_handler = Some(thread.cpu.regs[Reg::RSP]);
                }
                break;
            }
            state.calls.signal_arrived(&thread.cpu.regs);
            self.control.halt(&mut inferior, reason);
            inferior.own().stopped_by = Some(*signal);
            inferior = self.park(inferior, thread);
            if inferior.phase == Phase::Detached {
                return inferior
                    .signals_on_detach
                    .as_ref()
                    .map_or(number != libc::SIGTRAP, |set| set.contains(&number));
            }
            match inferior.own().take_signal() {
                Some(ordered) if ordered == *signal => break,
                Some(ordered) => self.deliver_gdbs_signal(inferior, thread, &ordered),
                None => {}
            }
            return false;
        }
        true
    }

    fn handler_entered(&self, thread: &mut Thread, _: &SignalInfo) {
        self.with_calls(thread, |calls, _| calls.handler_entered());
        self.note_step(thread);
    }

    fn around_fork(&self, fork: &mut dyn FnMut()) {
        let _world = self.control.inferior();
        fork();
    }

    fn forked(&self, _: &mut Thread) {
        self.control.release();
        self.control.inferior().threads.clear();
    }

    fn before_exec(&self, thread: &mut Thread, _: &mut Vec<OsString>) {
        if self.inferior_of(thread).is_some() {
            log::warn!("the guest is executing another program, which gdb cannot follow");
        }
    }

    fn ending(&self, thread: &mut Thread, ending: Ending) {
        let Some(mut inferior) = self.inferior_of(thread).filter(|inferior| inferior.phase == Phase::Connected) else {
            return;
        };
        let reason = match ending {
            Ending::Exit(status) => Reason::Exited(status as u8),
            Ending::Signal(number) => Reason::Terminated(signals::to_gdb(number)),
        };
        self.control.report(&mut inferior, reason);
        drop(self.control.wait_until(inferior, |inferior| inferior.phase == Phase::Detached));
    }
}
