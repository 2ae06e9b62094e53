//! Stops and starts the guest's threads, all together, as gdb expects.
//!
//! A thread that is in a system call counts as stopped, since it will come no further. It is fetched out only when its
//! registers are needed, so that one thread's breakpoints do not keep restarting another's sleep.

use std::collections::{BTreeMap, VecDeque};
use std::sync::mpsc::Sender;
use std::sync::{Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use gdbstub::common::Tid;
use gdbstub::stub::MultiThreadStopReason;
use plait_frontend::state::Registers;
use plait_runtime::linux::{Process, interrupt_thread, lock};

use super::breakpoints::Breakpoints;

/// How long a thread is given to come out of the kernel.
const KERNEL_TIMEOUT: Duration = Duration::from_secs(5);

pub type Reason = MultiThreadStopReason<u64>;

/// What wakes the server.
pub enum Input {
    Bytes(Vec<u8>),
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

#[derive(Default)]
pub enum Location {
    Engine,
    #[default]
    Kernel,
    /// It will take these registers with it.
    Parked(Box<Registers>),
}

/// One guest thread.
#[derive(Default)]
pub struct ThreadState {
    pub location: Location,
    pub action: ResumeAction,
    /// A signal that gdb wants it to be given.
    pub signal: Option<i32>,
    /// The signal that it is being given is that one, so gdb need not hear of it.
    pub has_signal_from_gdb: bool,
    pub has_stepped: bool,
}

#[derive(Default)]
pub struct Inferior {
    pub phase: Phase,
    pub threads: BTreeMap<Tid, ThreadState>,
    /// For a thread that starts now.
    pub new_thread_action: ResumeAction,
    pub is_halted: bool,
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
            state.has_stepped = false;
            if matches!(state.location, Location::Engine) {
                call_attention(id);
            }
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
            state.action = action;
            state.signal = signal.or(state.signal);
            if signal.is_some() && matches!(state.location, Location::Kernel) {
                call_attention(id);
            }
        }
        self.announce();
    }

    /// None if there is no such thread, or it cannot be fetched out of the kernel.
    pub fn with_registers<R>(&self, id: Tid, use_them: impl FnOnce(&mut Registers) -> R) -> Option<R> {
        let is_in_kernel =
            |inferior: &Inferior| inferior.threads.get(&id).is_some_and(|it| matches!(it.location, Location::Kernel));
        let mut inferior = self.inferior();
        if is_in_kernel(&inferior) {
            call_attention(id);
            inferior = self.wait_at_most(inferior, KERNEL_TIMEOUT, |inferior| !is_in_kernel(inferior));
        }
        match &mut inferior.threads.get_mut(&id)?.location {
            Location::Parked(registers) => Some(use_them(registers)),
            _ => None,
        }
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
