//! Finds the instruction at fault in one pass through a region, by the surest of three methods that works.

use std::sync::Arc;
use std::time::Instant;

use plait_frontend::ir::{Exit, Op, Opcode, Region, Size, Target};
use plait_runtime::dispatcher::RegionExit;
use plait_runtime::memory::access;

use super::archive::ArchivedRegion;
use super::narrow::{Evidence, Finding, MAX_TIME, Search, Trial, arrivals, cut_into_passes};
use super::pair::Mismatch;
use crate::state::State;

const MAX_STEPS: usize = 2000;

impl Search<'_, '_> {
    /// The pass starts at the checkpoint, and ends in `mismatch`.
    pub fn blame(&mut self, region: &Arc<ArchivedRegion>, mismatch: Box<Mismatch>) -> Finding {
        self.deadline = Instant::now() + MAX_TIME;
        let (address, evidence, mismatch) = match self.step_through(region, &mismatch) {
            Err((address, mismatch)) => (address, Evidence::Alone, mismatch),
            Ok(trail) => match self.shortest_wrong_prefix(region, &trail) {
                Some((address, mismatch)) => (address, Evidence::Prefix, mismatch),
                None => (self.first_last_writer(region, &mismatch), Evidence::LastWriter, mismatch),
            },
        };
        Finding { address, evidence, mismatch, regions: vec![region.clone()] }
    }

    /// Compares one instruction at a time. Gives their addresses, or the one that differs.
    fn step_through(&mut self, region: &ArchivedRegion, mismatch: &Mismatch) -> Result<Vec<u64>, (u64, Box<Mismatch>)> {
        self.pair.rewind();
        let mut trail = Vec::new();
        let mut undefined = 0;
        while trail.len() < MAX_STEPS {
            let address = self.pair.rip();
            trail.push(address);
            let Some(stepped) = self.step(undefined) else { break };
            undefined = stepped.map_err(|mismatch| (address, mismatch))?;
            if self.pair.rip() == self.pair.checkpoint.rip || self.has_finished_pass(region, mismatch) {
                break;
            }
        }
        Ok(trail)
    }

    fn has_finished_pass(&self, region: &ArchivedRegion, Mismatch { native, undefined, .. }: &Mismatch) -> bool {
        let regs = &self.pair.thread.cpu.regs;
        !region.contains(regs.rip)
            || regs.rip == native.rip && State::of(regs).differences(native, *undefined).is_empty()
    }

    /// Translates ever longer beginnings of the pass, and gives the last instruction of the first that goes wrong.
    fn shortest_wrong_prefix(&mut self, region: &ArchivedRegion, trail: &[u64]) -> Option<(u64, Box<Mismatch>)> {
        let mut latest = *trail.first()?;
        for (position, &address) in trail.iter().enumerate().skip(1) {
            // An instruction that lifts to nothing is no place to stop, and cannot be at fault.
            let Some(prefix) = stop_before(&region.formed, address) else { continue };
            if !trail[..position].contains(&address) {
                self.pair.rewind();
                let prefix = cut_into_passes(self.shared.translate_flat(prefix, region));
                if let Some(Trial::Differed(mismatch) | Trial::Unmatched(mismatch)) =
                    self.trial(&prefix, region, arrivals(region))
                    && mismatch.translated.rip == address
                {
                    return Some((latest, mismatch));
                }
            }
            latest = address;
        }
        None
    }

    /// Of the instructions that last change a place which differs, the earliest. Failing that, the last of the pass.
    fn first_last_writer(&mut self, region: &ArchivedRegion, mismatch: &Mismatch) -> u64 {
        self.pair.rewind();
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
            if self.has_finished_pass(region, mismatch) || Instant::now() > self.deadline {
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
