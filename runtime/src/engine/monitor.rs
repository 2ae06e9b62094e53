//! Lets a tool see into the engine, and drive it a region at a time.

use std::ops::Range;
use std::sync::atomic::Ordering;

use plait_frontend::ir::{Event, Reg, Region};
use plait_translator::{Hints, Translation};

use super::{Engine, Leave, Stop, Tier};
use crate::assists::guest_fault;
use crate::cpu::Cpu;

/// What the guest has done to a range of addresses.
#[derive(Clone, Copy, Debug)]
pub enum Remap {
    Mapped {
        protection: i32,
        shared: bool,
    },
    Unmapped,
    Protected(i32),
    /// It now has the mapping that was at this address.
    MovedFrom(u64),
    /// Its contents were replaced.
    Changed,
}

/// Each hook runs with the engine locked, and does nothing unless it is overridden.
#[allow(unused_variables)]
pub trait Monitor: Send + Sync {
    /// Whether to raise [`Event::Breakpoint`] in place of this instruction. [`Engine::step`] runs it all the same.
    fn stops_before(&self, address: u64, bytes: &[u8]) -> bool {
        false
    }

    /// The translator is about to be given `region`.
    fn formed(&self, region: &Region, tier: Tier, hints: &Hints) {}

    /// The engine will run whatever this leaves in `translation`.
    fn translated(&self, translation: &mut Translation, tier: Tier) {}

    /// The JIT has put the region that starts at the guest address `head` in `host`.
    fn compiled(&self, head: u64, tier: Tier, host: Range<u64>) {}

    fn remapped(&self, range: Range<u64>, remap: Remap) {}

    /// Whether it write-protects guest memory, and so must be asked to [release](Self::release_for_write) it.
    fn protects_pages(&self) -> bool {
        false
    }

    /// Undoes its own write protection, and says whether there was any.
    fn release_for_write(&self, range: Range<u64>) -> bool {
        false
    }
}

/// How a run of one region ended. Guest state is exact.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Passage {
    /// Through one of its exits.
    Exit,
    /// Perhaps before that, or before it began, for a reason that the guest cannot see.
    Interrupted,
    /// At an instruction that faulted, or that has an event. CPU assists are events too.
    Stop(Stop),
}

impl Engine {
    /// Runs the region for `rip`. [`Options::chaining`](super::Options::chaining) must be off.
    pub fn run_region(&self, cpu: &mut Cpu) -> Passage {
        let mut left = self.execute(cpu, Leave::Next, false);
        while let Ok(previous @ Leave::Event { event: Event::Hot, .. }) = left {
            left = self.execute(cpu, previous, false);
        }
        let Ok(left) = left else { return Passage::Stop(Stop::OutOfMemory) };
        if !matches!(left, Leave::Next) {
            self.lock().learn_from(left, cpu.regs.rip);
        }
        self.passage(left, cpu)
    }

    /// Runs `translation` once, in place of the engine's own. None if it has no entry for `rip`.
    pub fn run_translation(&self, translation: &Translation, tier: Tier, cpu: &mut Cpu) -> Option<Passage> {
        let mut library = self.lock_with_room();
        let mut entry = None;
        let kept = library.backend.install(translation, None, tier == Tier::Hot, false, None, |address, handle| {
            entry = entry.or((address == cpu.regs.rip).then_some(handle));
        });
        let way_in = library.backend.way_in(&kept, entry?);
        Some(self.enter(way_in, library, cpu).map_or(Passage::Stop(Stop::OutOfMemory), |left| self.passage(left, cpu)))
    }

    fn passage(&self, left: Leave, cpu: &mut Cpu) -> Passage {
        match left {
            Leave::Next | Leave::Indirect if !cpu.attention.load(Ordering::Relaxed) => Passage::Exit,
            Leave::Event { event: Event::FlagsLoaded, .. } => {
                cpu.regs.rip = cpu.regs[Reg::ARGUMENT];
                Passage::Exit
            }
            Leave::Event { event: Event::Hot | Event::Stale, .. } => Passage::Interrupted,
            Leave::Event { event, length } => Passage::Stop(Stop::Event { event, length }),
            Leave::Fault(fault) if !self.lock().absorbs(fault) => {
                Passage::Stop(Stop::Fault(guest_fault(fault, &cpu.regs)))
            }
            _ => Passage::Interrupted,
        }
    }
}
