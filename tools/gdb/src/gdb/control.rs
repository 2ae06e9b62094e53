//! Stops and starts the guest's threads, all together, as gdb expects.
//!
//! A thread that is in a system call counts as stopped, since it will come no further. It is fetched out only when its
//! registers are needed, so that one thread's breakpoints do not keep restarting another's sleep.

use std::collections::{BTreeMap, VecDeque};
use std::sync::mpsc::Sender;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use gdbstub::common::Tid;
use gdbstub::stub::MultiThreadStopReason;
use plait_frontend::state::Registers;
use plait_runtime::linux::{Process, lock, nudge};

use super::breakpoints::Breakpoints;

/// How long a thread is given to come out of the kernel.
const PATIENCE: Duration = Duration::from_secs(5);

pub type Reason = MultiThreadStopReason<u64>;

/// What wakes the server.
pub enum Input {
    Bytes(Vec<u8>),
    Closed,
    /// There is something in [`World::reports`].
    Report,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Phase {
    #[default]
    Listening,
    Connected,
    /// gdb has gone, or this process is a child.
    Free,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Motion {
    #[default]
    Hold,
    Continue,
    Step,
}

#[derive(Default)]
pub enum Place {
    Engine,
    #[default]
    Kernel,
    /// It will take these registers with it.
    Parked(Box<Registers>),
}

/// One guest thread.
#[derive(Default)]
pub struct Member {
    pub place: Place,
    pub motion: Motion,
    /// A signal that gdb wants it to be given.
    pub signal: Option<i32>,
    /// The signal that it is being given is that one, so gdb need not hear of it.
    pub is_obeying: bool,
    pub has_stepped: bool,
}

#[derive(Default)]
pub struct World {
    pub phase: Phase,
    pub members: BTreeMap<Tid, Member>,
    /// For a thread that starts now.
    pub newcomers: Motion,
    pub is_halted: bool,
    /// What gdb has yet to be told: at most one stop, and the end of the process.
    pub reports: VecDeque<Reason>,
    /// Each watchpoint's address, and what it last held.
    pub watches: Vec<(u64, Vec<u8>)>,
}

pub struct Control {
    pub breakpoints: Arc<Breakpoints>,
    pub process: OnceLock<&'static Process>,
    pub inputs: Sender<Input>,
    world: Mutex<World>,
    changed: Condvar,
}

pub type Held<'a> = MutexGuard<'a, World>;

fn call_attention(thread: Tid) {
    nudge(std::process::id() as i32, thread.get() as i32);
}

impl Control {
    pub fn new(inputs: Sender<Input>) -> Control {
        let (breakpoints, process, world, changed) = Default::default();
        Control { breakpoints, process, inputs, world, changed }
    }

    pub fn world(&self) -> Held<'_> {
        lock(&self.world)
    }

    /// Wakes whoever waits for the world to change.
    pub fn announce(&self) {
        self.changed.notify_all();
    }

    pub fn wait_until<'a>(&self, world: Held<'a>, is_ready: impl Fn(&World) -> bool) -> Held<'a> {
        self.changed.wait_while(world, |world| !is_ready(world)).unwrap_or_else(PoisonError::into_inner)
    }

    pub fn wait_at_most<'a>(&self, world: Held<'a>, most: Duration, is_ready: impl Fn(&World) -> bool) -> Held<'a> {
        let waited = self.changed.wait_timeout_while(world, most, |world| !is_ready(world));
        waited.unwrap_or_else(PoisonError::into_inner).0
    }

    /// Stops every thread, and has gdb told why. Says no if they are stopping for another reason already.
    pub fn halt(&self, world: &mut World, reason: Reason) -> bool {
        if world.is_halted || world.phase != Phase::Connected {
            return false;
        }
        (world.is_halted, world.newcomers) = (true, Motion::Hold);
        for (&id, member) in &mut world.members {
            (member.motion, member.has_stepped) = (Motion::Hold, false);
            if matches!(member.place, Place::Engine) {
                call_attention(id);
            }
        }
        self.report(world, reason);
        true
    }

    pub fn report(&self, world: &mut World, reason: Reason) {
        world.reports.push_back(reason);
        let _ = self.inputs.send(Input::Report);
    }

    /// Gives each thread its motion and signal. The `others` get no signal.
    pub fn resume(&self, orders: &BTreeMap<Tid, (Motion, Option<i32>)>, others: Motion) {
        let mut world = self.world();
        (world.is_halted, world.newcomers) = (false, others);
        for (&id, member) in &mut world.members {
            let (motion, signal) = orders.get(&id).copied().unwrap_or((others, None));
            (member.motion, member.signal) = (motion, signal.or(member.signal));
            if signal.is_some() && matches!(member.place, Place::Kernel) {
                call_attention(id);
            }
        }
        self.announce();
    }

    /// None if there is no such thread, or it cannot be fetched out of the kernel.
    pub fn with_registers<R>(&self, id: Tid, use_them: impl FnOnce(&mut Registers) -> R) -> Option<R> {
        let is_in_kernel = |world: &World| world.members.get(&id).is_some_and(|it| matches!(it.place, Place::Kernel));
        let mut world = self.world();
        if is_in_kernel(&world) {
            call_attention(id);
            world = self.wait_at_most(world, PATIENCE, |world| !is_in_kernel(world));
        }
        match &mut world.members.get_mut(&id)?.place {
            Place::Parked(registers) => Some(use_them(registers)),
            _ => None,
        }
    }

    /// Lets the guest run on without gdb.
    pub fn release(&self) {
        self.process.get().inspect(|process| self.breakpoints.clear(&process.engine));
        self.world().phase = Phase::Free;
        self.announce();
    }
}
