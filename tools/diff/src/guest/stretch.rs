//! Runs the engine from one comparison to the next: through chained regions at full speed, or through one by itself.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use plait_frontend::form::MAX_BLOCK_INSTRUCTIONS;
use plait_frontend::ir::Event;
use plait_runtime::dispatcher::{EngineKind, RegionExit, RegionInfo, StopReason, Tier};

use super::coverage::{can_afford, charge};
use super::pair::Pair;
use super::session::Session;
use crate::lock;

/// How long the JIT runs, at least and at most, if nothing else ends a stretch. An interpreter gets more.
pub const TIME_SLICE: Duration = Duration::from_millis(10);
const LONGEST_SLICE: Duration = Duration::from_millis(200);
const TIME_PER_OPEN_PAGE: Duration = Duration::from_micros(10);
const INTERPRETED_SLICE: Duration = Duration::from_millis(100);
/// Cached regions are already linked, so the next that is wanted has to be looked for: through so many that are not.
const MAX_REGIONS_SEARCHED: u32 = 4;
/// So many branches backwards are sure to complete an instruction.
const PASSES_THAT_MOVE: u32 = 8;

/// What the engine has done since the checkpoint.
pub struct Stretch {
    pub exit_kind: RegionExit,
    pub took: Duration,
    /// The region, if it has run by itself.
    pub region: Option<RegionInfo>,
    /// Whether it has surely completed an instruction, even if its state is still the checkpoint's.
    pub has_moved: bool,
    /// Whether it has ended only so that the next region can run by itself.
    pub is_cut_short: bool,
}

pub fn is_hot(exit_kind: RegionExit) -> bool {
    matches!(exit_kind, RegionExit::Stop(StopReason::Event { event: Event::Hot, .. }))
}

impl Stretch {
    pub fn chained(exit_kind: RegionExit, started: Instant) -> Stretch {
        Stretch { exit_kind, took: started.elapsed(), region: None, has_moved: false, is_cut_short: false }
    }

    /// One that only brings on a comparison.
    pub fn empty() -> Stretch {
        Stretch { is_cut_short: true, ..Stretch::chained(RegionExit::Interrupted, Instant::now()) }
    }

    pub fn of_region(region: &RegionInfo, exit_kind: RegionExit, started: Instant) -> Stretch {
        Stretch { region: Some(region.clone()), ..Stretch::chained(exit_kind, started) }
    }
}

impl Pair<'_> {
    /// Runs the engine through one region. If that becomes hot instead, its address is added to `hot`.
    pub fn run_region(&mut self, region: &RegionInfo, passes: u32, steps: Option<u32>, hot: &mut Vec<u64>) -> Stretch {
        let started = Instant::now();
        let mut exit_kind = self.thread.process.dispatcher().run_within(region, passes, steps, &mut self.thread.cpu);
        if is_hot(exit_kind) {
            hot.push(self.rip());
            exit_kind = RegionExit::Interrupted;
        }
        Stretch::of_region(region, exit_kind, started)
    }
}

impl Session<'_> {
    /// Comparing takes longer the more pages are open, and should take only a part of the time.
    pub fn slice(&self) -> Duration {
        let open_pages = lock(&self.shared.journal).open_count() as u32;
        TIME_PER_OPEN_PAGE.saturating_mul(open_pages).clamp(TIME_SLICE, LONGEST_SLICE)
    }

    pub fn run_engine(&mut self) -> Stretch {
        let dispatcher = self.pair.thread.process.dispatcher();
        self.state.hot.drain(..).for_each(|address| dispatcher.optimise(address));
        if let Some(limit) = self.shared.settings.limit {
            let left =
                limit.saturating_sub(self.shared.mailbox.totals.instructions.load(Relaxed) + self.pair.instructions());
            self.pair.thread.cpu.clock.stop_after(left.saturating_add(MAX_BLOCK_INSTRUCTIONS.into()));
        }
        let is_interpreted = self.shared.options.kind != EngineKind::Jit;
        let alarm = self.pair.thread.set_alarm(if is_interpreted { INTERPRETED_SLICE } else { self.slice() });
        let region = dispatcher.region_at(self.pair.rip());
        let totals = &self.shared.mailbox.totals;
        let without_alarm = &self.shared.process_slot().without_alarm;
        if alarm.is_none() {
            without_alarm.store(self.thread_id as i32, SeqCst);
        }
        let wants_region = self.shared.thorough || self.state.coverage.wants(&region, totals);
        let stretch = if wants_region && self.pair.has_made_calls() {
            Stretch::empty()
        } else if std::mem::take(&mut self.state.stands_still) {
            let stretch = self.run_region(&region, PASSES_THAT_MOVE);
            Stretch { has_moved: stretch.exit_kind == RegionExit::Exit, ..stretch }
        } else if wants_region {
            self.run_region(&region, 1)
        } else {
            self.run_chain(region)
        };
        without_alarm.store(0, SeqCst);
        self.pair.thread.cpu.clock.clear_deadline();
        stretch
    }

    fn run_region(&mut self, region: &RegionInfo, passes: u32) -> Stretch {
        self.count_run(region);
        self.pair.run_region(region, passes, None, &mut self.state.hot)
    }

    fn run_chain(&mut self, mut region: RegionInfo) -> Stretch {
        let (dispatcher, totals) = (self.pair.thread.process.dispatcher(), &self.shared.mailbox.totals);
        let started = Instant::now();
        for searched in 0.. {
            let wants_cold = can_afford(Tier::Cold, totals);
            self.count_run(&region);
            let exit_kind = if wants_cold && region.is_cached && searched < MAX_REGIONS_SEARCHED {
                let search = Instant::now();
                let exit_kind = dispatcher.run_within(&region, 1, None, &mut self.pair.thread.cpu);
                charge(search.elapsed(), true, totals);
                exit_kind
            } else {
                dispatcher.run_chain(!wants_cold, &mut self.pair.thread.cpu)
            };
            match exit_kind {
                // Until the stretch has agreed, its code stays as it is, and so can be run again.
                _ if is_hot(exit_kind) && can_afford(Tier::Hot, totals) => {
                    self.state.hot.push(self.pair.rip());
                    break;
                }
                _ if is_hot(exit_kind) => dispatcher.optimise(self.pair.rip()),
                RegionExit::Stop(_) => return Stretch::chained(exit_kind, started),
                _ if self.pair.was_interrupted()
                    || self.pair.must_step()
                    || self.pair.thread.cpu.clock.is_near_deadline() =>
                {
                    return Stretch::chained(RegionExit::Interrupted, started);
                }
                _ => {}
            }
            region = dispatcher.region_at(self.pair.rip());
            if self.state.coverage.wants(&region, totals) {
                break;
            }
        }
        Stretch { took: started.elapsed(), ..Stretch::empty() }
    }

    fn count_run(&self, first: &RegionInfo) {
        let totals = &self.shared.mailbox.totals;
        totals.region_runs.fetch_add(1, Relaxed);
        totals.optimised_runs.fetch_add((first.tier == Tier::Hot).into(), Relaxed);
    }
}
