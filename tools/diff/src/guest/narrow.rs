//! Narrows a mismatch down from a stretch to a region, and then to one pass through it.
//!
//! Every step goes back to the checkpoint and runs again the very translations that ran before. Only a pipelined
//! loop, which has no passes, is translated afresh.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use plait_frontend::ir::{Region, Target};
use plait_runtime::dispatcher::{RegionExit, StopReason, Tier};
use plait_testing::undefined_after;
use plait_translator::Translation;

use super::Shared;
use super::archive::ArchivedRegion;
use super::instructions::{fetch, is_adopted};
use super::pair::{MIN_TIMEOUT, Mismatch, Pair};
use super::stretch::Stretch;
use crate::mailbox::Halt;

pub const MAX_TIME: Duration = Duration::from_secs(30);
/// How much further than its stretch a replay may run.
const SPARE_INSTRUCTIONS: u64 = 1 << 16;
/// How often the tracee may come to the engine's address within one pass, through loops that have no entry to cut at.
const MAX_ARRIVALS: usize = 2000;

/// How sure the choice of instruction is.
#[derive(Clone, Copy, PartialEq)]
pub enum Evidence {
    /// It goes wrong when translated by itself.
    Alone,
    /// The region agrees if it is cut short before the instruction, and not if it is cut short after.
    Prefix,
    /// It is the earliest instruction of the pass to leave a value that differs at the end.
    LastWriter,
    /// The region goes wrong, but not when it is run a pass at a time. The address is where it was entered.
    Region,
    /// Running the regions one by one did not show it again. The address is where the stretch began.
    Stretch,
}

pub struct Finding {
    pub address: u64,
    pub evidence: Evidence,
    pub mismatch: Box<Mismatch>,
    pub regions: Vec<Arc<ArchivedRegion>>,
}

impl Finding {
    pub fn alone(address: u64, mismatch: Box<Mismatch>) -> Finding {
        Finding { address, evidence: Evidence::Alone, mismatch, regions: Vec::new() }
    }
}

/// What came of running one translation from the checkpoint.
pub enum Trial {
    Agreed(RegionExit),
    Differed(Box<Mismatch>),
    /// The tracee kept coming to the engine's address, and never matched. It may only be behind.
    Unmatched(Box<Mismatch>),
}

/// What stops a replay.
enum ReplayEnd {
    Found(Finding),
    Nothing,
}

pub struct Search<'a, 'b> {
    pub pair: &'a mut Pair<'b>,
    pub shared: &'a Shared,
    stretch: &'a Stretch,
    pub deadline: Instant,
    /// Whether something is already known to be wrong.
    is_certain: bool,
}

impl<'a, 'b> Search<'a, 'b> {
    pub fn new(pair: &'a mut Pair<'b>, shared: &'a Shared, stretch: &'a Stretch) -> Self {
        Search { pair, shared, stretch, deadline: Instant::now() + MAX_TIME, is_certain: true }
    }

    pub fn locate(&mut self, mismatch: Box<Mismatch>) -> Finding {
        let address = self.pair.checkpoint.rip;
        let regions = self.stretch.regions();
        self.replay().unwrap_or(Finding { address, evidence: Evidence::Stretch, mismatch, regions })
    }

    /// Compares as much of an unfinished stretch as there is time for, and leaves both sides at a checkpoint.
    pub fn check_start(&mut self, time: Duration) -> Option<Finding> {
        self.deadline = Instant::now() + time;
        self.is_certain = false;
        self.replay()
    }

    fn replay(&mut self) -> Option<Finding> {
        self.pair.rewind();
        let mut run = 0;
        let outcome = loop {
            let outcome = match self.stretch.region_for(self.pair.rip(), run) {
                _ if Instant::now() > self.deadline => Err(ReplayEnd::Nothing),
                Some(region) => self.replay_region(region),
                // A signal or a write to code made the first run leave a region elsewhere.
                None => self.replay_instruction(),
            };
            run += 1;
            if let Err(outcome) = outcome {
                break outcome;
            }
        };
        self.pair.rewind();
        if let ReplayEnd::Found(finding) = outcome { Some(finding) } else { None }
    }

    fn replay_instruction(&mut self) -> Result<(), ReplayEnd> {
        let address = self.pair.rip();
        match self.step(0) {
            Some(Ok(_)) => {
                self.pair.commit();
                Ok(())
            }
            Some(Err(mismatch)) if !self.is_in_doubt() => Err(ReplayEnd::Found(Finding::alone(address, mismatch))),
            _ => Err(ReplayEnd::Nothing),
        }
    }

    /// Runs the region a pass at a time, for as long as control comes back to it.
    fn replay_region(&mut self, region: &Arc<ArchivedRegion>) -> Result<(), ReplayEnd> {
        let mut whole = None;
        if self.is_certain && region.tier == Tier::Hot {
            // A long loop that is not at fault is best got through in one go.
            let address = self.pair.rip();
            match self.trial(&region.translation, region, 1) {
                Some(Trial::Agreed(exit_kind)) => return self.go_on(exit_kind),
                // The pipeline may be what is wrong, and the passes will then show nothing.
                Some(Trial::Differed(mismatch)) if region.is_pipelined() => whole = Some(self.blame(region, mismatch)),
                Some(Trial::Differed(mismatch)) => {
                    whole =
                        Some(Finding { address, evidence: Evidence::Region, mismatch, regions: vec![region.clone()] })
                }
                _ => {}
            }
            self.pair.rewind();
        }
        match (self.replay_passes(region), whole) {
            (Ok(()) | Err(ReplayEnd::Nothing), Some(whole)) => Err(ReplayEnd::Found(whole)),
            (outcome, _) => outcome,
        }
    }

    fn replay_passes(&mut self, region: &Arc<ArchivedRegion>) -> Result<(), ReplayEnd> {
        let cut = cut_into_passes(if region.is_pipelined() {
            self.shared.translate_flat(region.formed.clone(), region)
        } else {
            region.translation.clone()
        });
        loop {
            match self.trial(&cut, region, arrivals(region)) {
                Some(Trial::Agreed(exit_kind)) => self.go_on(exit_kind)?,
                _ if self.is_in_doubt() => return Err(ReplayEnd::Nothing),
                Some(Trial::Differed(mismatch)) => return Err(ReplayEnd::Found(self.blame(region, mismatch))),
                Some(Trial::Unmatched(mismatch)) if self.is_certain || region.tier == Tier::Cold => {
                    return Err(ReplayEnd::Found(self.blame(region, mismatch)));
                }
                _ => return Err(ReplayEnd::Nothing),
            }
            if region.tier == Tier::Cold || region.entries().all(|entry| entry != self.pair.rip()) {
                return Ok(());
            } else if Instant::now() > self.deadline {
                return Err(ReplayEnd::Nothing);
            }
        }
    }

    fn is_in_doubt(&mut self) -> bool {
        !self.is_certain && self.pair.is_disturbed()
    }

    fn go_on(&mut self, exit_kind: RegionExit) -> Result<(), ReplayEnd> {
        if matches!(exit_kind, RegionExit::Stop(_)) {
            return Err(ReplayEnd::Nothing);
        }
        self.pair.commit();
        self.shared.mailbox.totals.comparisons.fetch_add(1, Relaxed);
        Ok(())
    }

    /// Runs a form of `region` from the checkpoint, and gives the tracee so many `arrivals` to match it.
    pub fn trial(&mut self, translation: &Translation, region: &ArchivedRegion, arrivals: usize) -> Option<Trial> {
        let entry = self.pair.rip();
        let started = Instant::now();
        let exit_kind = self.run(translation, region.tier)?;
        let exit = self.pair.rip();
        let timeout = MIN_TIMEOUT + 20 * started.elapsed();
        let is_event = matches!(exit_kind, RegionExit::Stop(StopReason::Event { .. }));
        if is_event && exit == entry {
            return None;
        }
        let undefined = region.flag_effect(entry, exit).after(0);
        let mut closest: Option<Box<Mismatch>> = None;
        for _ in 0..arrivals {
            let Some(mismatch) = self.pair.follow(exit_kind, undefined, timeout) else {
                return Some(Trial::Agreed(exit_kind));
            };
            let has_arrived = mismatch.halt == Halt::Arrived;
            let best = closest.take().filter(|best| !has_arrived || best.size() <= mismatch.size()).unwrap_or(mismatch);
            if !has_arrived || is_event || !region.contains(exit) {
                return Some(Trial::Differed(best));
            }
            closest = Some(best);
        }
        closest.map(Trial::Unmatched)
    }

    /// Runs a translation to an exit or a stop, starting again if something unseen comes between.
    fn run(&mut self, translation: &Translation, tier: Tier) -> Option<RegionExit> {
        const ATTEMPTS: usize = 4;
        for _ in 0..ATTEMPTS {
            self.pair.defer_attention();
            // No part of the stretch is longer than all of it, unless it has gone into an endless loop.
            self.pair.thread.cpu.clock.stop_after(self.stretch.instructions + SPARE_INSTRUCTIONS);
            let exit_kind =
                self.pair.thread.process.dispatcher().run_translation(translation, tier, &mut self.pair.thread.cpu);
            self.pair.thread.cpu.clock.clear_deadline();
            match exit_kind? {
                RegionExit::Interrupted => self.pair.rewind(),
                exit_kind => return Some(exit_kind),
            }
        }
        None
    }

    /// Runs one instruction on both sides, and gives the flags that are then undefined. None if it cannot be completed.
    pub fn step(&mut self, undefined: u64) -> Option<Result<u64, Box<Mismatch>>> {
        let address = self.pair.rip();
        let (instruction, _) = fetch(address);
        if instruction.is_invalid() || is_adopted(&instruction, self.shared.options.model.features()) {
            return None;
        }
        let exit_kind = self.pair.step_engine();
        let undefined = undefined_after(&instruction, undefined);
        if matches!(exit_kind, RegionExit::Stop(StopReason::Event { .. })) {
            return None;
        }
        match self.pair.follow_step(address, exit_kind, undefined) {
            Some(mismatch) => Some(Err(mismatch)),
            None => (exit_kind == RegionExit::Exit).then_some(Ok(undefined)),
        }
    }
}

pub fn arrivals(region: &ArchivedRegion) -> usize {
    // A block can branch back into itself.
    if region.tier == Tier::Hot { MAX_ARRIVALS } else { 2 }
}

/// Makes a translation leave wherever it would have branched to one of its own entries. Its operations stay as they are.
pub fn cut_into_passes(mut translation: Translation) -> Translation {
    let Region { traces, exits, .. } = &mut translation.code;
    for exit in exits {
        if let Target::Trace(trace) = exit.target
            && traces[trace.0 as usize].is_entry
            && let Some(address) = traces[trace.0 as usize].guest
        {
            exit.target = Target::Guest(address);
        }
    }
    translation
}
