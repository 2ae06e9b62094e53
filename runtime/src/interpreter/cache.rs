//! Keeps the interpreters' regions, and takes a thread from one to the next without the dispatcher.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use plait_frontend::ir::TraceId;
use rustc_hash::FxHashMap;

use super::retirement::Retiring;
use super::window::Window;
use super::{InterpretedRegion, ObservedRegion, OperationSink};
use crate::cpu::{Cpu, ExitReason, InterpreterState};
use crate::tier::Chaining;

/// How many entry points a thread remembers.
const RECENT: usize = 1 << 14;

static CACHES: AtomicU64 = AtomicU64::new(1);

pub(crate) struct InterpreterCache {
    seed: u64,
    number: u64,
    /// The newest at each guest address.
    entry_points: FxHashMap<u64, Arc<EntryPoint>>,
    bytes: usize,
    most_bytes: usize,
}

struct InstalledRegion {
    region: InterpretedRegion,
    observed: Option<Box<ObservedRegion>>,
    retired: AtomicBool,
    chaining: Chaining,
}

pub(crate) struct EntryPoint {
    pub address: u64,
    trace: TraceId,
    installed: Arc<InstalledRegion>,
    /// Cleared when the dispatcher would no longer choose it.
    is_current: AtomicBool,
}

/// An entry point, and what a thread that is new to its cache must know.
pub(crate) struct EntryHandle {
    entry_point: Arc<EntryPoint>,
    cache: u64,
    seed: u64,
}

/// The entry points that one thread has used, by a hash of their addresses.
struct RecentEntries {
    cache: u64,
    entry_points: Vec<Option<Arc<EntryPoint>>>,
}

/// One run through an observed region, which has yet to begin.
pub(crate) struct RegionRun<'a> {
    pub observed: &'a ObservedRegion,
    pub entry: TraceId,
    installed: &'a InstalledRegion,
}

/// Carries out each [`RegionRun`] of a thread.
pub(crate) type RunObserved<'a> = &'a mut dyn FnMut(&RegionRun, &mut Cpu) -> ExitReason;

impl InterpreterCache {
    pub fn new(most_bytes: usize, seed: u64) -> InterpreterCache {
        let number = CACHES.fetch_add(1, Ordering::Relaxed);
        InterpreterCache { seed, number, entry_points: FxHashMap::default(), bytes: 0, most_bytes }
    }

    pub fn install(
        &mut self,
        region: InterpretedRegion,
        observed: Option<Box<ObservedRegion>>,
        chaining: Chaining,
    ) -> Vec<Arc<EntryPoint>> {
        self.bytes += region.bytes();
        let installed = Arc::new(InstalledRegion { region, observed, retired: AtomicBool::new(false), chaining });
        let mut entry_points = Vec::new();
        for (index, trace) in installed.region.code.traces.iter().enumerate() {
            if index > 0 && !trace.is_entry {
                continue;
            }
            let Some(address) = trace.guest else { continue };
            let trace = TraceId(index as u32);
            let is_current = AtomicBool::new(true);
            let entry_point = Arc::new(EntryPoint { address, trace, installed: installed.clone(), is_current });
            if chaining == Chaining::On
                && let Some(older) = self.entry_points.insert(address, entry_point.clone())
            {
                older.is_current.store(false, Ordering::Relaxed);
            }
            entry_points.push(entry_point);
        }
        entry_points
    }

    pub fn handle(&self, entry_point: &Arc<EntryPoint>) -> EntryHandle {
        EntryHandle { entry_point: entry_point.clone(), cache: self.number, seed: self.seed }
    }

    pub fn retire(entry_points: &[Arc<EntryPoint>]) {
        for entry_point in entry_points {
            entry_point.is_current.store(false, Ordering::Relaxed);
            entry_point.installed.retired.store(true, Ordering::Relaxed);
        }
    }

    pub fn is_full(&self) -> bool {
        self.bytes > self.most_bytes
    }

    pub fn clear(&mut self) {
        for (_, entry_point) in self.entry_points.drain() {
            entry_point.is_current.store(false, Ordering::Relaxed);
        }
        self.bytes = 0;
    }
}

fn bucket(address: u64) -> usize {
    (address ^ address >> RECENT.ilog2()) as usize % RECENT
}

impl InstalledRegion {
    #[inline]
    fn run<'r>(
        &'r self,
        window: &mut Window<'r>,
        entry: TraceId,
        cpu: &mut Cpu,
        sink: &mut impl OperationSink,
    ) -> ExitReason {
        let reason = self.region.run_in(window, entry, cpu, &self.retired, sink);
        reason.unwrap_or_else(|deadlock| panic!("{deadlock}"))
    }
}

impl RegionRun<'_> {
    /// Runs the region, and advances the clock by the instructions that it retires.
    #[inline]
    pub fn execute(&self, cpu: &mut Cpu, sink: &mut impl OperationSink) -> ExitReason {
        sink.enter(self.observed);
        sink.start_at(cpu.regs.rip, cpu.regs[plait_frontend::ir::Reg::RSP]);
        let mut retiring = Retiring::new(&self.observed.retirement, self.entry, sink);
        let reason = self.installed.run(&mut Window::for_one_region(), self.entry, cpu, &mut retiring);
        let retired = retiring.stop_at(cpu.regs.rip);
        if !self.observed.retirement.is_clocked_inline {
            cpu.clock.running += retired;
        }
        sink.leave(reason, cpu.regs.rip);
        reason
    }
}

impl EntryPoint {
    #[inline]
    fn enter<'r>(&'r self, window: &mut Window<'r>, cpu: &mut Cpu, run_observed: RunObserved) -> ExitReason {
        let installed = &*self.installed;
        match &installed.observed {
            Some(observed) => {
                window.squash_all(cpu);
                run_observed(&RegionRun { observed, entry: self.trace, installed }, cpu)
            }
            None => installed.run(window, self.trace, cpu, &mut ()),
        }
    }
}

impl EntryHandle {
    pub fn run(&self, cpu: &mut Cpu, run_observed: RunObserved) -> ExitReason {
        let mut recent = match cpu.locals.remove::<RecentEntries>() {
            Some(recent) if recent.cache == self.cache => recent,
            _ => {
                cpu.interpreter = InterpreterState::seeded(self.seed);
                Box::new(RecentEntries { cache: self.cache, entry_points: vec![None; RECENT] })
            }
        };
        let reason = match self.entry_point.installed.chaining {
            Chaining::On => self.run_chained(&mut recent.entry_points, cpu, run_observed),
            Chaining::Off => self.entry_point.enter(&mut Window::for_one_region(), cpu, run_observed),
        };
        cpu.locals.insert(recent);
        reason
    }

    fn run_chained(
        &self,
        recent: &mut [Option<Arc<EntryPoint>>],
        cpu: &mut Cpu,
        run_observed: RunObserved,
    ) -> ExitReason {
        recent[bucket(self.entry_point.address)] = Some(self.entry_point.clone());
        let recent = &*recent;
        let find = |address| {
            let entry_point = recent[bucket(address)].as_ref();
            entry_point.filter(|it| it.address == address && it.is_current.load(Ordering::Relaxed))
        };
        let find_unobserved = |address| {
            let EntryPoint { installed, trace, .. } = &**find(address)?;
            installed.observed.is_none().then_some((&installed.region, *trace))
        };
        let mut window = Window::new(&find_unobserved);
        let mut entry_point = &self.entry_point;
        loop {
            let reason = entry_point.enter(&mut window, cpu, run_observed);
            let may_go_on =
                matches!(reason, ExitReason::Next) && !cpu.has_sunk_stores() && !cpu.attention.load(Ordering::Relaxed);
            match find(cpu.regs.rip) {
                Some(next) if may_go_on => entry_point = next,
                _ => return reason,
            }
        }
    }
}
