//! The guest's side: each thread runs, steps or waits as gdb has ordered, and reports what stops it.

use std::ffi::OsString;
use std::io::Write;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use gdbstub::common::{Signal, Tid};
use gdbstub::target::ext::breakpoints::WatchKind;
use plait_frontend::ir::{Event, Reg, flag};
use plait_runtime::engine::Stop;
use plait_runtime::linux::{Ending, Errno, Observer, Outcome, SignalInfo, Syscall, Thread, thread_id};
use plait_runtime::memory::access;

use super::control::{Held, Member, Motion, Phase, Place, Reason, World};
use super::{Debugger, signals};

/// How often signals are looked for while nobody has connected, so that Ctrl-C works.
const LISTENING_POLL: Duration = Duration::from_millis(50);

fn own_id() -> Tid {
    Tid::new(thread_id() as usize).expect("no thread has the id 0")
}

impl World {
    fn own(&mut self) -> &mut Member {
        let motion = self.newcomers;
        self.members.entry(own_id()).or_insert_with(|| Member { motion, ..Member::default() })
    }

    /// The address of a watchpoint whose memory is no longer what it was.
    fn changed_watch(&mut self) -> Option<u64> {
        self.watches.iter_mut().find_map(|(address, known)| {
            let mut now = known.clone();
            let has_changed = access::read(*address, &mut now).is_ok() && now != *known;
            has_changed.then(|| *known = now).map(|()| *address)
        })
    }
}

impl Debugger {
    /// None for a thread that gdb has no say over.
    fn world_of(&self, thread: &Thread) -> Option<Held<'_>> {
        (!thread.borrows_memory()).then(|| self.control.world()).filter(|world| world.phase != Phase::Free)
    }

    /// Waits while the thread is held. Its registers are gdb's meanwhile.
    fn park<'a>(&self, mut world: Held<'a>, thread: &mut Thread) -> Held<'a> {
        let id = own_id();
        let may_go = |world: &World| world.phase == Phase::Free || world.members[&id].motion != Motion::Hold;
        if world.own().motion != Motion::Hold {
            return world;
        }
        world.own().place = Place::Parked(Box::new(thread.cpu.regs.clone()));
        self.control.announce();
        while world.phase == Phase::Listening && !thread.has_signal_waiting() {
            world = self.control.wait_at_most(world, LISTENING_POLL, |world| world.phase != Phase::Listening);
        }
        world = self.control.wait_until(world, |world| world.phase == Phase::Listening || may_go(world));
        if let Place::Parked(registers) = std::mem::take(&mut world.own().place) {
            thread.cpu.regs = *registers;
        }
        world
    }

    /// Reports what the thread's last instruction has done, if gdb is waiting for that.
    fn report_progress(&self, world: &mut World) {
        let (tid, member) = (own_id(), world.own());
        let has_stepped = std::mem::take(&mut member.has_stepped) && member.motion == Motion::Step;
        if let Some(addr) = (!world.is_halted).then(|| world.changed_watch()).flatten() {
            self.control.halt(world, Reason::Watch { tid, kind: WatchKind::Write, addr });
        } else if has_stepped {
            self.control.halt(world, Reason::SignalWithThread { tid, signal: Signal::SIGTRAP });
        }
    }

    fn note_step(&self, thread: &Thread) {
        if let Some(mut world) = self.world_of(thread) {
            let member = world.own();
            member.has_stepped = member.motion == Motion::Step;
        }
    }

    fn obey_signal(&self, mut world: Held, thread: &mut Thread, number: i32) {
        world.own().is_obeying = true;
        drop(world);
        thread.deliver(&SignalInfo::new(number, libc::SI_USER, 0));
        // That brings the host's signal mask into line.
        thread.cpu.attention.store(true, SeqCst);
    }

    /// Runs until the kernel is needed. None once gdb has gone.
    fn run_under_gdb(&self, thread: &mut Thread) -> Option<Stop> {
        let engine = &thread.process.engine;
        loop {
            let mut world = self.world_of(thread)?;
            self.report_progress(&mut world);
            world = self.park(world, thread);
            if world.phase != Phase::Connected {
                return Some(Stop::Attention);
            }
            if let Some(number) = world.own().signal.take() {
                self.obey_signal(world, thread, number);
                continue;
            }
            if self.control.breakpoints.contains(thread.cpu.regs.rip) {
                self.control.halt(&mut world, Reason::SwBreak(own_id()));
                continue;
            }
            let goes_singly = world.own().motion == Motion::Step || !world.watches.is_empty();
            world.own().place = Place::Engine;
            drop(world);

            let is_trapping = thread.cpu.regs[Reg::CONTROL_FLAGS] & flag::TRAP != 0;
            let stop = if goes_singly { engine.step(&mut thread.cpu) } else { engine.run(&mut thread.cpu) };

            let mut world = self.control.world();
            let member = world.own();
            (member.place, member.has_stepped) = (Place::Kernel, stop == Stop::Stepped);
            if world.is_halted {
                self.control.announce();
            }
            match stop {
                Stop::Event { event: Event::Breakpoint, .. } => {}
                // A function that gdb calls returns to a breakpoint on the stack.
                Stop::Event { event: Event::FetchFault, .. }
                    if self.control.breakpoints.contains(thread.cpu.regs.rip) => {}
                Stop::Stepped if goes_singly && !is_trapping => {}
                _ => return Some(stop),
            }
        }
    }
}

/// A `vfork` child shares its parent's translations, and so its breakpoints.
fn run_past_breakpoints(thread: &mut Thread) -> Stop {
    let engine = &thread.process.engine;
    loop {
        match engine.run(&mut thread.cpu) {
            Stop::Event { event: Event::Breakpoint, .. } => match engine.step(&mut thread.cpu) {
                Stop::Stepped => {}
                stop => return stop,
            },
            stop => return stop,
        }
    }
}

impl Observer for Debugger {
    fn run(&self, thread: &mut Thread) -> Option<Stop> {
        Some(self.run_under_gdb(thread).unwrap_or_else(|| run_past_breakpoints(thread)))
    }

    fn thread_started(&self, thread: &mut Thread) {
        if let Some(mut world) = self.world_of(thread) {
            world.own();
        }
        if self.control.process.set(thread.process).is_ok() {
            let _ = writeln!(std::io::stderr(), "plait: waiting for gdb: target remote {}", self.address);
        }
    }

    fn thread_exited(&self, thread: &mut Thread) {
        let Some(mut world) = self.world_of(thread) else { return };
        world.members.remove(&own_id());
        self.control.announce();
        // If it was the only one that could run, gdb would wait for ever.
        let is_stuck = world.members.values().all(|member| member.motion == Motion::Hold);
        if let Some(&tid) = world.members.keys().next().filter(|_| is_stuck) {
            self.control.halt(&mut world, Reason::SignalWithThread { tid, signal: Signal::SIGZERO });
        }
    }

    fn after_syscall(&self, thread: &mut Thread, _: &Syscall, outcome: Outcome) {
        if outcome != Err(Errno::RESTART) {
            self.note_step(thread);
        }
    }

    fn before_signal(&self, thread: &mut Thread, signal: &SignalInfo) -> bool {
        let reason = Reason::SignalWithThread { tid: own_id(), signal: signals::to_gdb(signal.number()) };
        while let Some(mut world) = self.world_of(thread) {
            if world.phase == Phase::Listening || std::mem::take(&mut world.own().is_obeying) {
                break;
            }
            let is_reported = world.own().motion != Motion::Hold && self.control.halt(&mut world, reason);
            world = self.park(world, thread);
            if is_reported {
                // Any other signal is given when the thread next runs. Without gdb, only its own SIGTRAP is dropped.
                let is_passed = world.own().signal.take_if(|number| *number == signal.number()).is_some();
                return is_passed || world.phase == Phase::Free && signal.number() != libc::SIGTRAP;
            }
        }
        true
    }

    fn handler_entered(&self, thread: &mut Thread, _: &SignalInfo) {
        self.note_step(thread);
    }

    fn around_fork(&self, fork: &mut dyn FnMut()) {
        let _world = self.control.world();
        fork();
    }

    fn forked(&self, _: &mut Thread) {
        self.control.release();
    }

    fn before_exec(&self, thread: &mut Thread, _: &mut Vec<OsString>) {
        if self.world_of(thread).is_some() {
            log::warn!("the guest is executing another program, which gdb cannot follow");
        }
    }

    fn ending(&self, thread: &mut Thread, ending: Ending) {
        let Some(mut world) = self.world_of(thread).filter(|world| world.phase == Phase::Connected) else { return };
        let reason = match ending {
            Ending::Exit(status) => Reason::Exited(status as u8),
            Ending::Signal(number) => Reason::Terminated(signals::to_gdb(number)),
        };
        self.control.report(&mut world, reason);
        drop(self.control.wait_until(world, |world| world.phase == Phase::Free));
    }
}
