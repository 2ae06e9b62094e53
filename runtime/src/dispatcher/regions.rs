//! The ways in which a driver can run a thread a region, or a chain of regions, at a time.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use plait_frontend::ir::{Event, Reg, flag};
use plait_translator::Translation;

use super::run::{Progress, Turn};
use super::{Dispatcher, StopReason};
use crate::cpu::{Confinement, Cpu, ExitReason};
use crate::host::RegionOptions;
use crate::tier::Tier;

/// How a run of one region ended. Guest state is exact.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RegionExit {
    /// Through one of its exits.
    Exit,
    /// Perhaps before that, or before it began, for a reason that the guest cannot see. One is that the clock is
    /// [near its deadline](crate::cpu::Clock::is_near_deadline).
    Interrupted,
    /// At an instruction that faulted, or that has an event. CPU assists are events too.
    Stop(StopReason),
}

/// The region that serves a guest address.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RegionInfo {
    /// It tells the regions of one process apart. A cached one has the same in every process.
    pub id: u64,
    pub tier: Tier,
    /// Whether it has come from the cache on disk.
    pub is_cached: bool,
    /// Where the JIT has it.
    pub host_code: Option<Range<u64>>,
}

const HOT: RegionExit = RegionExit::Stop(StopReason::Event { event: Event::Hot, length: 0 });
const OUT_OF_MEMORY: RegionExit = RegionExit::Stop(StopReason::OutOfMemory);

impl Dispatcher {
    /// Translates the code at `address` if that has not been done.
    pub fn region_at(&self, address: u64) -> RegionInfo {
        loop {
            let mut cache = self.lock_unpaused();
            if let Some(region) = cache.map.describe(address) {
                return region;
            } else if cache.take_from_shelf(address).is_none() {
                drop(cache);
                self.translate(address, Tier::Cold);
            }
        }
    }

    /// How many regions this process has translated.
    pub fn translated_regions(&self) -> u64 {
        self.lock().map.installed
    }

    /// The images that it has had from the cache on disk, after the first `known`. Each is given as an id, which is the same
    /// in every process and is no region's, and its number of regions.
    pub fn cached_images(&self, known: usize) -> Vec<(u64, u32)> {
        self.lock().recordings.images.get(known..).unwrap_or_default().to_vec()
    }

    /// Answers a stop for [`Event::Hot`] at `address`. Until then, the code there runs on as it is.
    pub fn optimise(&self, address: u64) {
        if !self.lock().map.is_optimised(address) {
            self.translate(address, Tier::Hot);
        }
    }

    /// Runs the region for `rip`. [`Options::chaining`](super::Options::chaining) must be off.
    pub fn run_region(&self, cpu: &mut Cpu) -> RegionExit {
        loop {
            match self.run_while(cpu, |_| false) {
                HOT => self.optimise(cpu.regs.rip),
                exit => return exit,
            }
        }
    }

    /// Runs `region`, which is the one for `rip`, and also stops for [`Event::Hot`].
    ///
    /// The JIT's chained code stops at the first exact point after it has left the region, branched back so many `passes`, or
    /// run so many `steps` of host code, which is slow. Any other code must not be chained, and runs to an exit.
    pub fn run_within(&self, region: &RegionInfo, passes: u32, steps: Option<u32>, cpu: &mut Cpu) -> RegionExit {
        let confine = |host_code| Confinement { host_code, latest: 0, passes: passes.max(1), steps };
        cpu.jit.confinement = region.host_code.clone().filter(|_| self.options.chaining).map(confine);
        let exit = self.run_while(cpu, |_| false);
        cpu.jit.confinement = None;
        exit
    }

    /// Runs region after region, until there is a stop, also for [`Event::Hot`], or the thread's attention is called, or the
    /// guest sets a flag that needs single steps. It also ends before code that has no translation, unless it `translates`.
    pub fn run_chain(&self, translates: bool, cpu: &mut Cpu) -> RegionExit {
        self.run_while(cpu, |cpu| {
            !cpu.attention.load(Relaxed)
                && !cpu.clock.is_near_deadline()
                && cpu.regs[Reg::CONTROL_FLAGS] & (flag::TRAP | flag::ALIGNMENT_CHECK) == 0
                && (translates || self.lock().map.has_code(cpu.regs.rip, Tier::Cold))
        })
    }

    /// Asks `goes_on` each time that translated code comes back with no stop.
    fn run_while(&self, cpu: &mut Cpu, goes_on: impl Fn(&Cpu) -> bool) -> RegionExit {
        let mut turn = Turn::new(cpu);
        loop {
            let Ok(reason) = self.execute(&mut turn, Tier::Cold) else { return OUT_OF_MEMORY };
            let exit = match reason {
                ExitReason::Event { event: Event::Hot, .. } => HOT,
                _ => self.region_exit(reason, &mut turn),
            };
            if matches!(exit, RegionExit::Stop(_)) || !goes_on(turn.cpu) {
                self.lock().learn_from(reason, turn.cpu.regs.rip);
                return exit;
            }
        }
    }

    /// Runs `translation` once, in place of the dispatcher's own. None if it has no entry for `rip`.
    pub fn run_translation(&self, translation: &Translation, tier: Tier, cpu: &mut Cpu) -> Option<RegionExit> {
        let (entry, cache) = loop {
            self.make_room();
            let compiler = self.compiler();
            let code = compiler.generator.generate(translation, RegionOptions::unchained(tier), || None, || None);
            let mut cache = self.lock_unpaused();
            if let Some(code) = code
                && !cache.needs_flush()
            {
                break (cache.map.store.install_alone(code, cpu.regs.rip)?, cache);
            }
        };
        let mut turn = Turn::new(cpu);
        Some(match self.enter(entry, tier, cache, &mut turn) {
            Ok(reason) => self.region_exit(reason, &mut turn),
            Err(_) => OUT_OF_MEMORY,
        })
    }

    fn region_exit(&self, reason: ExitReason, turn: &mut Turn) -> RegionExit {
        let cpu = &mut *turn.cpu;
        match reason {
            ExitReason::Event { event: Event::FlagsLoaded, .. } => {
                cpu.regs.rip = cpu.regs[Reg::ARGUMENT];
                RegionExit::Exit
            }
            ExitReason::Next | ExitReason::Event { event: Event::Overdrawn, .. } if cpu.clock.is_near_deadline() => {
                RegionExit::Interrupted
            }
            ExitReason::Next | ExitReason::Indirect if !cpu.attention.load(Relaxed) => RegionExit::Exit,
            ExitReason::Event { event: Event::Hot | Event::Stale, .. } => RegionExit::Interrupted,
            ExitReason::Event { event, length } => RegionExit::Stop(StopReason::Event { event, length }),
            ExitReason::Fault(fault) if !cpu.counters.overflowed_at(fault) => match self.after_fault(fault, turn) {
                Progress::Stop(reason) => RegionExit::Stop(reason),
                Progress::Made | Progress::Uncertain => RegionExit::Interrupted,
            },
            _ => RegionExit::Interrupted,
        }
    }
}
