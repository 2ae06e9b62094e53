//! Narrows a mismatch down from a stretch to a region, and then to one pass through it.
//!
//! Every trial goes back to the checkpoint and runs again the very code that ran before. Each that agrees moves the
//! checkpoint on, so a long stretch is halved until what is left can be run a region at a time.

use std::sync::Arc;
use std::time::{Duration, Instant};

use plait_frontend::ir::{Region, Target};
use plait_runtime::dispatcher::{EngineKind, RegionExit, RegionInfo, StopReason, Tier};
use plait_testing::undefined_after;
use plait_translator::Translation;

use super::archive::ArchivedRegion;
use super::instructions::{fetch, is_adopted};
use super::meeting::Meeting;
use super::pair::{Mismatch, Pair};
use super::stretch::{Stretch, is_hot};
use crate::lock;

/// How long to look for a mismatch that is certain, and for one that may not be there.
pub const MAX_TIME: Duration = Duration::from_secs(40);
const CHECKING_TIME: Duration = Duration::from_secs(1);
/// For this part of the time it goes a region at a time from the start. Halving stops in mid-pass, and may skip a fault.
const FIRST_TRY_DIVISOR: u32 = 20;
/// Each is long enough for thousands of passes, so that the alarm seldom falls in the one that goes wrong.
const SHORTEST_SLICE: Duration = Duration::from_micros(40);
const SHORTEST_INTERPRETED_SLICE: Duration = Duration::from_millis(2);
/// For a region that runs by itself: in passes if it is chained, and in time.
const MAX_PASSES: u32 = 64;
const MAX_REGION_TIME: Duration = Duration::from_millis(200);
/// Such passes may each be several of the guest's.
const MAX_GUEST_PASSES: u32 = 16 * MAX_PASSES;
/// How often the tracee may come to the engine's address within one trial.
pub const MAX_ARRIVALS: usize = 2000;

/// How sure the choice of instruction is.
#[derive(Clone, Copy, PartialEq)]
pub enum Evidence {
    /// It goes wrong when translated by itself.
    Alone,
    /// The region agrees if it is cut short before the instruction, and not if it is cut short after.
    Prefix,
    /// It is the earliest instruction of the pass to leave a value that differs at the end.
    LastWriter,
    /// It lies between the last exact point at which the host code is right and the first at which it is wrong.
    HostCode,
    /// The region goes wrong, but not when it is run a pass at a time. The address is where it was entered.
    Region,
    /// Running the regions one by one did not show it again. The address is where the stretch began.
    Stretch,
}

/// The code that went wrong.
pub enum Code {
    Archived(Arc<ArchivedRegion>),
    /// With the addresses of the instructions that it ran.
    Other(RegionInfo, Vec<u64>),
}

pub struct Finding {
    pub address: u64,
    pub evidence: Evidence,
    pub mismatch: Box<Mismatch>,
    pub code: Option<Code>,
}

impl Finding {
    pub fn alone(address: u64, mismatch: Box<Mismatch>) -> Finding {
        Finding { address, evidence: Evidence::Alone, mismatch, code: None }
    }
}

/// What stops a replay.
enum ReplayEnd {
    Found(Finding),
    Nothing,
    /// With what is known so far.
    OutOfTime(Option<Finding>),
}

pub struct Search<'a, 'b> {
    pub pair: &'a mut Pair<'b>,
    /// How long the engine ran for the stretch.
    took: Duration,
    /// What becomes hot meanwhile is optimised only afterwards.
    hot: &'a mut Vec<u64>,
    deadline: Instant,
    /// Whether something is already known to be wrong.
    is_certain: bool,
}

impl<'a, 'b> Search<'a, 'b> {
    pub fn new(pair: &'a mut Pair<'b>, took: Duration, hot: &'a mut Vec<u64>) -> Self {
        Search { pair, took, hot, deadline: Instant::now(), is_certain: true }
    }

    pub fn locate(&mut self, mismatch: Box<Mismatch>) -> Finding {
        let address = self.pair.checkpoint.rip;
        self.replay(MAX_TIME).unwrap_or(Finding { address, evidence: Evidence::Stretch, mismatch, code: None })
    }

    /// Compares again, more closely, as much of a stretch as there is time for. It leaves both sides at a checkpoint.
    pub fn check(&mut self) -> Option<Finding> {
        self.is_certain = false;
        self.replay(CHECKING_TIME)
    }

    fn replay(&mut self, time: Duration) -> Option<Finding> {
        let started = Instant::now();
        self.deadline = started + time / FIRST_TRY_DIVISOR;
        let mut end = self.replay_regions();
        if let ReplayEnd::OutOfTime(_) = end {
            self.deadline = started + time;
            end = self.halve().err().unwrap_or_else(|| self.replay_regions());
        }
        self.pair.rewind();
        match end {
            ReplayEnd::Found(finding) => Some(finding),
            ReplayEnd::OutOfTime(finding) => finding,
            ReplayEnd::Nothing => None,
        }
    }

    /// Moves the checkpoint to within the shortest slice of the mismatch.
    fn halve(&mut self) -> Result<(), ReplayEnd> {
        let is_interpreted = self.pair.shared.options.kind != EngineKind::Jit;
        let shortest = if is_interpreted { SHORTEST_INTERPRETED_SLICE } else { SHORTEST_SLICE };
        let mut slice = self.took / 2;
        self.pair.rewind();
        while slice >= shortest
            && let Some(stretch) = self.run_chain(slice)
        {
            if Instant::now() > self.deadline {
                return Err(ReplayEnd::OutOfTime(None));
            }
            let is_stalled = stretch.exit_kind == RegionExit::Interrupted && !self.pair.has_moved(&stretch);
            if !is_stalled && matches!(self.pair.meet(&stretch), Meeting::Agreed) {
                self.go_on(&stretch)?;
            } else {
                self.pair.rewind();
                slice = slice.min(stretch.took) / 2;
            }
        }
        Ok(())
    }

    /// None if no alarm can be set.
    fn run_chain(&mut self, slice: Duration) -> Option<Stretch> {
        self.pair.defer_attention();
        let (started, _alarm) = (Instant::now(), self.pair.thread.set_alarm(slice)?);
        loop {
            let exit_kind = self.pair.thread.process.dispatcher().run_chain(true, &mut self.pair.thread.cpu);
            if !is_hot(exit_kind) {
                return Some(Stretch::chained(exit_kind, started));
            }
            self.hot.push(self.pair.rip());
        }
    }

    fn replay_regions(&mut self) -> ReplayEnd {
        self.pair.rewind();
        while Instant::now() < self.deadline {
            if let Err(end) = self.replay_region() {
                return end;
            }
        }
        ReplayEnd::OutOfTime(None)
    }

    fn replay_region(&mut self) -> Result<(), ReplayEnd> {
        let address = self.pair.rip();
        let region = self.pair.thread.process.dispatcher().region_at(address);
        let stretch = self.run_region(&region, None);
        if let Meeting::Agreed = self.pair.meet(&stretch) {
            return self.go_on(&stretch);
        }
        // Only plain arrivals show how the states differ.
        self.pair.rewind();
        let stretch = self.run_region(&region, None);
        let archived = lock(&self.pair.shared.archive).find(address, &region);
        let is_chained = self.pair.shared.options.chaining;
        let whole = match (self.pair.meet_within(MAX_ARRIVALS, &stretch), &archived) {
            (Meeting::Agreed, _) => return self.go_on(&stretch),
            _ if self.is_in_doubt() => return Err(ReplayEnd::Nothing),
            (Meeting::Differed(mismatch) | Meeting::Unmatched(mismatch), _) if is_chained => {
                Some(self.blame_host_code(&region, archived.clone(), mismatch))
            }
            // The pipeline may be what is wrong, and the passes will then show nothing.
            (Meeting::Differed(mismatch), Some(archived)) if archived.is_pipelined() => {
                Some(self.blame(archived, mismatch))
            }
            (Meeting::Differed(mismatch), _) => Some(Finding {
                address,
                evidence: Evidence::Region,
                mismatch,
                code: archived.clone().map(Code::Archived),
            }),
            (Meeting::Unmatched(_), _) => None,
        };
        self.pair.rewind();
        let most_passes = if is_chained { MAX_GUEST_PASSES } else { u32::MAX };
        match (archived.map_or(Err(ReplayEnd::Nothing), |it| self.replay_passes(&it, most_passes)), whole) {
            (Err(ReplayEnd::OutOfTime(_)), whole) if !is_chained => Err(ReplayEnd::OutOfTime(whole)),
            (found @ Err(ReplayEnd::Found(_)), _) | (found, None) => found,
            (_, Some(whole)) => Err(ReplayEnd::Found(whole)),
        }
    }

    /// Runs the dispatcher's own code for the region, which if it is chained can be stopped after so many `steps`.
    pub fn run_region(&mut self, region: &RegionInfo, steps: Option<u32>) -> Stretch {
        self.pair.defer_attention();
        let _alarm = self.pair.thread.set_alarm(MAX_REGION_TIME);
        let stretch = self.pair.run_region(region, MAX_PASSES, steps, self.hot);
        Stretch { has_moved: steps.is_none() && stretch.exit_kind == RegionExit::Exit, ..stretch }
    }

    /// Runs the region's operations, compiled afresh, a pass at a time for as long as control comes back to them. A
    /// pipelined loop has no passes, and so is also translated afresh.
    fn replay_passes(&mut self, region: &Arc<ArchivedRegion>, most: u32) -> Result<(), ReplayEnd> {
        let cut = cut_into_passes(if region.is_pipelined() {
            self.pair.shared.translate_flat(region.formed.clone(), region)
        } else {
            region.translation.clone()
        });
        for _ in 0..most {
            match self.trial(&cut, region).ok_or(ReplayEnd::Nothing)? {
                (Meeting::Agreed, stretch) => self.go_on(&stretch)?,
                _ if self.is_in_doubt() => return Err(ReplayEnd::Nothing),
                (Meeting::Unmatched(_), _) if !self.is_certain => return Err(ReplayEnd::Nothing),
                (Meeting::Differed(mismatch) | Meeting::Unmatched(mismatch), _) => {
                    return Err(ReplayEnd::Found(self.blame(region, mismatch)));
                }
            }
            if region.tier == Tier::Cold || region.entries().all(|entry| entry != self.pair.rip()) {
                break;
            } else if most == u32::MAX && Instant::now() > self.deadline {
                return Err(ReplayEnd::OutOfTime(None));
            }
        }
        Ok(())
    }

    fn is_in_doubt(&mut self) -> bool {
        !self.is_certain && self.pair.is_disturbed()
    }

    fn go_on(&mut self, stretch: &Stretch) -> Result<(), ReplayEnd> {
        if matches!(stretch.exit_kind, RegionExit::Stop(_)) && !self.pair.replay_call() || self.pair.must_step() {
            return Err(ReplayEnd::Nothing);
        }
        self.pair.commit_comparison();
        Ok(())
    }

    /// Runs a form of `region` from the checkpoint, starting again if something unseen comes between, and compares.
    pub fn trial(&mut self, translation: &Translation, region: &ArchivedRegion) -> Option<(Meeting, Stretch)> {
        const ATTEMPTS: usize = 4;
        let dispatcher = self.pair.thread.process.dispatcher();
        let entered = dispatcher.region_at(self.pair.rip());
        for _ in 0..ATTEMPTS {
            self.pair.defer_attention();
            let (started, alarm) = (Instant::now(), self.pair.thread.set_alarm(MAX_REGION_TIME));
            let exit_kind = dispatcher.run_translation(translation, region.tier, &mut self.pair.thread.cpu)?;
            drop(alarm);
            if exit_kind != RegionExit::Interrupted {
                let has_moved = exit_kind == RegionExit::Exit;
                let stretch = Stretch { has_moved, ..Stretch::of_region(&entered, exit_kind, started) };
                return Some((self.pair.meet_within(MAX_ARRIVALS, &stretch), stretch));
            }
            self.pair.rewind();
        }
        None
    }

    /// Runs one instruction on both sides, and gives the flags that are then undefined. None if it cannot be completed.
    pub fn step(&mut self, undefined: u64) -> Option<Result<u64, Box<Mismatch>>> {
        let address = self.pair.rip();
        let (instruction, _) = fetch(address);
        if instruction.is_invalid() || is_adopted(&instruction, self.pair.shared.options.model.features()) {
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
