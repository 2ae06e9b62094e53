//! Stops and starts the guest's threads, all together, as gdb expects.
//!
//! A thread that is in a system call counts as stopped, since it will come no further. gdb is shown the registers that it
//! went in with, and it is fetched out only if gdb changes them.

use std::collections::{BTreeMap, VecDeque};
use std::sync::mpsc::Sender;
use std::sync::{Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use gdbstub::common::{Signal, Tid};
use gdbstub::stub::MultiThreadStopReason;
use plait_frontend::state::Registers;
use plait_runtime::linux::{Process, SignalInfo, interrupt_thread, lock};

use super::breakpoints::Breakpoints;
use super::calls::Calls;
use super::private_thread::checked;
use super::signals::{self, SignalSet};

/// How long a thread is given to come out of the kernel.
const KERNEL_TIMEOUT: Duration = Duration::from_secs(5);

pub type Reason = MultiThreadStopReason<u64>;

/// What wakes the server.
pub enum Input {
    Packet(Vec<u8>),
    Closed,
    /// There is something in [`Inferior::reports`].
    Report,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Phase {
    #[default]
    Listening,
    Connected,
    /// gdb has gone, or this process is a child.
    Detached,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum ResumeAction {
    #[default]
    Hold,
    Continue,
    Step,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Location {
    Engine,
    #[default]
    Kernel,
    Parked,
}

/// One guest thread.
#[derive(Default)]
pub struct ThreadState {
    pub location: Location,
    /// Those that it last left the engine with or, if it is parked, those that it will go on with.
    pub registers: Box<Registers>,
    /// What gdb has been shown in this stop, if the thread was in the kernel then. Its call may have returned since.
    shown: Option<Box<Registers>>,
    pub calls: Calls,
    pub action: ResumeAction,
    /// `$_siginfo`.
    pub stopped_by: Option<SignalInfo>,
    /// A signal that gdb wants it to be given.
    pub signal: Option<i32>,
    /// Those that are on their way to it from gdb, which need not hear of them.
    pub signals_from_gdb: SignalSet,
    pub has_stepped: bool,
    /// The stack pointer to which a handler that gdb knows nothing of will return. A step goes over it.
    pub hidden_handler: Option<u64>,
}

impl ThreadState {
    pub fn new(action: ResumeAction) -> ThreadState {
        ThreadState { action, ..ThreadState::default() }
    }

    pub fn is_stepping(&self) -> bool {
        self.action == ResumeAction::Step && self.hidden_handler.is_none()
    }

    /// Sends gdb's signal through the kernel, which heeds the mask, and ends or restarts a call as the handler asks.
    pub fn send(&mut self, id: Tid, signal: i32) {
        // SAFETY: the call touches no memory.
        match checked(unsafe { libc::syscall(libc::SYS_tgkill, std::process::id(), id.get(), signal) }) {
            Ok(()) => _ = self.signals_from_gdb.insert(signal),
            Err(error) => log::warn!("cannot send gdb's signal {signal} to thread {id}: {error}"),
        }
    }
}

#[derive(Default)]
pub struct Inferior {
    pub phase: Phase,
    pub is_lldb: bool,
    pub threads: BTreeMap<Tid, ThreadState>,
    /// For a thread that starts now.
    pub new_thread_action: ResumeAction,
    pub is_halted: bool,
    /// The thread that gdb's questions are about.
    pub selected: Option<Tid>,
    /// gdb would only pass these on.
    pub unreported_signals: SignalSet,
    /// The signals that the guest is given even if gdb detaches as they arrive. None until gdb has said.
    pub signals_on_detach: Option<SignalSet>,
    /// What gdb has yet to be told: at most one stop, and the end of the process.
    pub reports: VecDeque<Reason>,
    /// Each watchpoint's address, and what it last held.
    pub watches: Vec<(u64, Vec<u8>)>,
}

pub struct Control {
    pub breakpoints: Breakpoints,
    pub process: OnceLock<&'static Process>,
    pub inputs: Sender<Input>,
    inferior: Mutex<Inferior>,
    changed: Condvar,
}

pub type InferiorGuard<'a> = MutexGuard<'a, Inferior>;

fn call_attention(thread: Tid) {
    interrupt_thread(std::process::id() as i32, thread.get() as i32);
}

/// The thread that has stopped, and the signal that a native one would have stopped with.
fn cause_of(reason: Reason) -> Option<(Tid, SignalInfo)> {
    let (id, signal, code) = match reason {
        Reason::SwBreak(tid) => (tid, libc::SIGTRAP, libc::SI_KERNEL),
        Reason::Watch { tid, .. } => (tid, libc::SIGTRAP, libc::TRAP_HWBKPT),
        Reason::SignalWithThread { tid, signal: Signal::SIGTRAP } => (tid, libc::SIGTRAP, libc::TRAP_TRACE),
        Reason::SignalWithThread { tid, signal } => (tid, signals::from_gdb(signal)?, libc::SI_USER),
        _ => return None,
    };
    Some((id, SignalInfo::new(signal, code, 0)))
}

impl Control {
    pub fn new(inputs: Sender<Input>) -> Control {
        let (breakpoints, process, inferior, changed) = Default::default();
        Control { breakpoints, process, inputs, inferior, changed }
    }

    pub fn inferior(&self) -> InferiorGuard<'_> {
        lock(&self.inferior)
    }

    /// Wakes whoever waits for the inferior to change.
    pub fn announce(&self) {
        self.changed.notify_all();
    }

    pub fn wait_until<'a>(
        &self,
        inferior: InferiorGuard<'a>,
        is_ready: impl Fn(&Inferior) -> bool,
    ) -> InferiorGuard<'a> {
        self.changed.wait_while(inferior, |inferior| !is_ready(inferior)).unwrap_or_else(PoisonError::into_inner)
    }

    pub fn wait_at_most<'a>(
        &self,
        inferior: InferiorGuard<'a>,
        most: Duration,
        is_ready: impl Fn(&Inferior) -> bool,
    ) -> InferiorGuard<'a> {
        let waited = self.changed.wait_timeout_while(inferior, most, |inferior| !is_ready(inferior));
        waited.unwrap_or_else(PoisonError::into_inner).0
    }

    /// Stops every thread, and has gdb told why. Says no if they are stopping for another reason already.
    pub fn halt(&self, inferior: &mut Inferior, reason: Reason) -> bool {
        if inferior.is_halted || inferior.phase != Phase::Connected {
            return false;
        }
        inferior.is_halted = true;
        inferior.new_thread_action = ResumeAction::Hold;
        for (&id, state) in &mut inferior.threads {
            state.action = ResumeAction::Hold;
            (state.has_stepped, state.hidden_handler) = (false, None);
            if state.location == Location::Engine {
                call_attention(id);
            }
        }
        if let Some((id, cause)) = cause_of(reason)
            && let Some(state) = inferior.threads.get_mut(&id)
        {
            state.stopped_by = Some(cause);
            inferior.selected = Some(id);
        }
        self.report(inferior, reason);
        true
    }

    pub fn report(&self, inferior: &mut Inferior, reason: Reason) {
        inferior.reports.push_back(reason);
        let _ = self.inputs.send(Input::Report);
    }

    /// Gives each thread its action and signal. The `others` get no signal.
    pub fn resume(&self, orders: &BTreeMap<Tid, (ResumeAction, Option<i32>)>, others: ResumeAction) {
        let mut inferior = self.inferior();
        inferior.is_halted = false;
        inferior.new_thread_action = others;
        for (&id, state) in &mut inferior.threads {
            let (action, signal) = orders.get(&id).copied().unwrap_or((others, None));
            (state.action, state.shown) = (action, None);
            match signal {
                Some(signal) if state.location == Location::Kernel => state.send(id, signal),
                _ => state.signal = signal.or(state.signal),
            }
        }
        self.announce();
    }

    /// None if there is no such thread.
    pub fn registers(&self, id: Tid) -> Option<Box<Registers>> {
        let mut inferior = self.inferior();
        let state = inferior.threads.get_mut(&id)?;
        if state.location == Location::Kernel {
            state.shown.get_or_insert_with(|| state.registers.clone());
        }
        Some(state.shown.as_ref().unwrap_or(&state.registers).clone())
    }

    /// None if there is no such thread, if it cannot be fetched out of the kernel, or if `change` fails.
    pub fn change_registers(&self, id: Tid, change: impl FnOnce(&Registers) -> Option<Registers>) -> Option<()> {
        let is_in_kernel =
            |inferior: &Inferior| inferior.threads.get(&id).is_some_and(|it| it.location == Location::Kernel);
        let mut inferior = self.inferior();
        if is_in_kernel(&inferior) {
            call_attention(id);
            inferior = self.wait_at_most(inferior, KERNEL_TIMEOUT, |inferior| !is_in_kernel(inferior));
        }
        let state = inferior.threads.get_mut(&id).filter(|state| state.location == Location::Parked)?;
        let seen = state.shown.as_ref().unwrap_or(&state.registers);
        let changed = change(seen)?;
        if seen.rip != state.registers.rip && !state.calls.take_back(seen, &state.registers) {
            return None;
        }
        (*state.registers, state.shown) = (changed, None);
        Some(())
    }

    /// Lets the guest run on without gdb.
    pub fn release(&self) {
        if let Some(process) = self.process.get() {
            self.breakpoints.clear(process.dispatcher());
        }
        self.inferior().phase = Phase::Detached;
        self.announce();
    }
}
