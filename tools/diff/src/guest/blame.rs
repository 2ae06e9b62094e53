//! Finds the instruction at fault in a short run through one region, by the surest method that works.

use std::sync::Arc;
use std::time::Instant;

use iced_x86::FlowControl;
use plait_frontend::ir::{Exit, Op, Opcode, Region, Size, Target, flag};
use plait_runtime::dispatcher::{RegionExit, RegionInfo, StopReason};
use plait_runtime::memory::access;

use super::archive::ArchivedRegion;
use super::flags::MAX_PATH;
use super::instructions::fetch;
use super::meeting::Meeting;
use super::narrow::{Code, Evidence, Finding, MAX_ARRIVALS, MAX_TIME, Search, cut_into_passes};
use super::pair::Mismatch;
use crate::mailbox::Halt;
use crate::state::State;

const MAX_STEPS: usize = 2000;
const MAX_HOST_STEPS: u32 = 1 << 16;
/// No more instructions than this lie between two exact points.
const MAX_BETWEEN_POINTS: usize = 256;

impl Search<'_, '_> {
    /// The pass starts at the checkpoint, and ends in `mismatch`.
    pub fn blame(&mut self, region: &Arc<ArchivedRegion>, mismatch: Box<Mismatch>) -> Finding {
        let mut trail = Vec::new();
        let (address, evidence, mismatch) = match self.step_through(Some(region), &mismatch, &mut trail) {
            Some((address, mismatch)) => (address, Evidence::Alone, mismatch),
            None => match self.shortest_wrong_prefix(region, &trail) {
                Some((address, mismatch)) => (address, Evidence::Prefix, mismatch),
                None => {
                    self.pair.rewind();
                    (self.first_last_writer(Some(region), &mismatch), Evidence::LastWriter, mismatch)
                }
            },
        };
        Finding { address, evidence, mismatch, code: Some(Code::Archived(region.clone())) }
    }

    /// The same for a run of the JIT's own code, whose fault may be in no operation. It is stopped ever closer to that.
    pub fn blame_host_code(
        &mut self,
        region: &RegionInfo,
        archived: Option<Arc<ArchivedRegion>>,
        mut mismatch: Box<Mismatch>,
    ) -> Finding {
        let (mut right, mut wrong) = (0, MAX_HOST_STEPS);
        let mut last_right = State::of(&self.pair.checkpoint);
        while wrong - right > 1 {
            // Steps are slow, and the fault is usually near the start.
            let steps = ((right + wrong) / 2).min(2 * right + 8);
            self.pair.rewind();
            let stretch = self.run_region(region, Some(steps));
            match self.pair.meet_within(MAX_ARRIVALS, &stretch) {
                Meeting::Agreed => (right, last_right) = (steps, State::of(&self.pair.thread.cpu.regs)),
                Meeting::Differed(found) | Meeting::Unmatched(found) => (wrong, mismatch) = (steps, found),
            }
        }
        let mut trail = Vec::new();
        let (address, evidence, mismatch) = match self.step_through(None, &mismatch, &mut trail) {
            Some((address, mismatch)) => (address, Evidence::Alone, mismatch),
            None => (self.suspect_between(&last_right, &mismatch), Evidence::HostCode, mismatch),
        };
        let code = archived.map_or(Code::Other(region.clone(), trail), Code::Archived);
        Finding { address, evidence, mismatch, code: Some(code) }
    }

    /// The instruction to blame among those that lead from one exact point, which is right, to the next.
    fn suspect_between(&mut self, right: &State, mismatch: &Mismatch) -> u64 {
        match (mismatch.exit_kind, self.wrong_branch(right, mismatch), mismatch.halt) {
            (_, Some(branch), _) => branch,
            (RegionExit::Stop(StopReason::Fault(_)), ..) => mismatch.translated.rip,
            (.., Halt::Signal { .. }) => mismatch.native.rip,
            _ => {
                self.step_to(right);
                self.first_last_writer(None, mismatch)
            }
        }
    }

    /// A branch after which the registers are more like the engine's than the tracee's ever were, if the engine has stopped
    /// somewhere that it should not have come to so soon.
    fn wrong_branch(&mut self, right: &State, mismatch: &Mismatch) -> Option<u64> {
        self.step_to(right);
        let mut branches = Vec::new();
        for count in 0..MAX_BETWEEN_POINTS {
            let address = self.pair.rip();
            if address == mismatch.translated.rip && (count > 0 || mismatch.exit_kind != RegionExit::Exit) {
                return None;
            } else if self.pair.step_engine() != RegionExit::Exit {
                break;
            }
            let flow = fetch(address).0.flow_control();
            if !matches!(flow, FlowControl::Next | FlowControl::UnconditionalBranch | FlowControl::Call) {
                let state = State { rip: mismatch.translated.rip, ..State::of(&self.pair.thread.cpu.regs) };
                branches.push((state.differences(&mismatch.translated, flag::STATUS).len(), address));
            }
        }
        let (differences, address) = branches.into_iter().min_by_key(|&(differences, _)| differences)?;
        (mismatch.stops_differ || differences < mismatch.fields.len()).then_some(address)
    }

    /// Runs the engine alone from the checkpoint, by single instructions.
    fn step_to(&mut self, state: &State) {
        self.pair.rewind();
        for _ in 0..MAX_PATH {
            if self.pair.has_state(state, flag::STATUS) || self.pair.step_engine() != RegionExit::Exit {
                break;
            }
        }
    }

    /// Compares one instruction at a time, to the end of the first pass if there is a `region`. Gives the one that differs.
    fn step_through(
        &mut self,
        region: Option<&ArchivedRegion>,
        mismatch: &Mismatch,
        trail: &mut Vec<u64>,
    ) -> Option<(u64, Box<Mismatch>)> {
        self.pair.rewind();
        let mut undefined = 0;
        while trail.len() < MAX_STEPS {
            let address = self.pair.rip();
            trail.push(address);
            match self.step(undefined)? {
                Ok(now_undefined) => undefined = now_undefined,
                Err(mismatch) => return Some((address, mismatch)),
            }
            if region.is_some() && self.pair.rip() == self.pair.checkpoint.rip || self.has_finished(region, mismatch) {
                break;
            }
        }
        None
    }

    fn has_finished(&self, region: Option<&ArchivedRegion>, Mismatch { native, undefined, .. }: &Mismatch) -> bool {
        region.is_some_and(|region| !region.contains(self.pair.rip())) || self.pair.has_state(native, *undefined)
    }

    /// Translates ever longer beginnings of the pass, and gives the last instruction of the first that goes wrong.
    fn shortest_wrong_prefix(&mut self, region: &ArchivedRegion, trail: &[u64]) -> Option<(u64, Box<Mismatch>)> {
        let mut latest = *trail.first()?;
        for (position, &address) in trail.iter().enumerate().skip(1) {
            // An instruction that lifts to nothing is no place to stop, and cannot be at fault.
            let Some(prefix) = stop_before(&region.formed, address) else { continue };
            if !trail[..position].contains(&address) {
                self.pair.rewind();
                let prefix = cut_into_passes(self.pair.shared.translate_flat(prefix, region));
                if let Some((Meeting::Differed(mismatch) | Meeting::Unmatched(mismatch), _)) =
                    self.trial(&prefix, region)
                    && mismatch.translated.rip == address
                {
                    return Some((latest, mismatch));
                }
            }
            latest = address;
        }
        None
    }

    /// Steps the engine on. Of the instructions that last change a place which differs, gives the earliest. Failing that,
    /// the last of all.
    fn first_last_writer(&mut self, region: Option<&ArchivedRegion>, mismatch: &Mismatch) -> u64 {
        let deadline = Instant::now() + MAX_TIME;
        let mut address = self.pair.rip();
        let mut values = self.values(mismatch);
        let mut last_writes = vec![None; values.len()];
        for position in 0u64.. {
            address = self.pair.rip();
            if self.pair.step_engine() != RegionExit::Exit {
                break;
            }
            let earlier = std::mem::replace(&mut values, self.values(mismatch));
            for (index, last) in last_writes.iter_mut().enumerate() {
                if earlier[index] != values[index] {
                    *last = Some((position, address));
                }
            }
            if self.has_finished(region, mismatch) || Instant::now() > deadline {
                break;
            }
        }
        if mismatch.stops_differ {
            return address;
        }
        let earliest = last_writes.into_iter().flatten().min();
        earliest.map_or(address, |(_, address)| address)
    }

    /// What the engine now has in each place on which the two sides differed.
    fn values(&self, mismatch: &Mismatch) -> Vec<[u8; 64]> {
        let state = State::of(&self.pair.thread.cpu.regs);
        let word = |address| {
            let mut value = [0; 64];
            let _ = access::read(address, &mut value[..8]);
            value
        };
        let registers = mismatch.fields.iter().map(|&field| state.value(field));
        registers.chain(mismatch.words.iter().map(|differing| word(differing.address))).collect()
    }
}

/// A region that leaves on coming to the instruction at `address`. None if that has no operations.
fn stop_before(region: &Region, address: u64) -> Option<Region> {
    let mut prefix = Region { ops: Vec::new(), ..region.clone() };
    let mut is_cut = false;
    for (index, trace) in region.traces.iter().enumerate() {
        let ops = region.ops_of(trace);
        let start = prefix.ops.len() as u32;
        let cut = ops.iter().position(|op| region[op.site].address == address && region[op.site].length > 0);
        prefix.ops.extend(&ops[..cut.unwrap_or(ops.len())]);
        if let Some(cut) = cut {
            let exit = Some(prefix.add_exit(Exit::to(Target::Guest(address))));
            prefix.ops.push(Op { site: ops[cut].site, exit, ..Op::new(Opcode::Jump, Size::B64) });
            is_cut = true;
        }
        prefix.traces[index].ops = start..prefix.ops.len() as u32;
    }
    is_cut.then_some(prefix)
}
