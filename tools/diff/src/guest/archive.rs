//! Keeps each translation, so that a stretch can be run again and its regions shown.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use iced_x86::{FlowControl, Instruction};
use plait_frontend::ir::{Region, flag};
use plait_runtime::dispatcher::{Tier, TranslatedRegion};
use plait_testing::undefined_after;
use plait_translator::{Hints, Translation};
use rustc_hash::FxHashMap;

use super::instructions::fetch;

pub struct ArchivedRegion {
    pub tier: Tier,
    /// What the translator was given.
    pub formed: Region,
    pub hints: Hints,
    pub translation: Translation,
    /// Of its instructions, in order.
    pub addresses: Vec<u64>,
    /// A later translation has taken over at least one of its entries.
    pub is_superseded: AtomicBool,
}

#[derive(Default)]
pub struct Archive {
    /// The latest translation with an entry at each address, which is the one that the dispatcher uses.
    by_entry: FxHashMap<u64, Arc<ArchivedRegion>>,
}

impl Archive {
    pub fn add(&mut self, &TranslatedRegion { tier, lifted, hints, translation, .. }: &TranslatedRegion) {
        let formed = lifted.clone();
        let hints = if tier == Tier::Hot { hints.clone() } else { Hints::default() };
        let mut addresses: Vec<_> =
            formed.sites.iter().filter(|site| site.length > 0).map(|site| site.address).collect();
        addresses.sort_unstable();
        addresses.dedup();
        let translation = translation.clone();
        let record =
            Arc::new(ArchivedRegion { tier, formed, hints, translation, addresses, is_superseded: false.into() });
        for older in record.entries().filter_map(|address| self.by_entry.insert(address, record.clone())) {
            older.is_superseded.store(true, Ordering::Relaxed);
        }
    }

    pub fn at(&self, entry: u64) -> Option<Arc<ArchivedRegion>> {
        self.by_entry.get(&entry).cloned()
    }
}

/// What some code does to the set of undefined flags.
#[derive(Clone, Copy, PartialEq)]
pub struct FlagEffect {
    undefines: u64,
    keeps: u64,
}

impl FlagEffect {
    const NONE: FlagEffect = FlagEffect { undefines: 0, keeps: flag::STATUS };

    pub fn after(self, undefined: u64) -> u64 {
        undefined & self.keeps | self.undefines
    }

    fn then(self, instruction: &Instruction) -> FlagEffect {
        let undefines = undefined_after(instruction, self.undefines);
        FlagEffect { undefines, keeps: undefined_after(instruction, self.keeps) & self.keeps }
    }

    fn or(self, other: FlagEffect) -> FlagEffect {
        FlagEffect { undefines: self.undefines | other.undefines, keeps: self.keeps | other.keeps }
    }
}

impl ArchivedRegion {
    pub fn entries(&self) -> impl Iterator<Item = u64> {
        let traces = self.translation.code.traces.iter().enumerate();
        traces.filter(|&(index, trace)| index == 0 || trace.is_entry).filter_map(|(_, trace)| trace.guest)
    }

    pub fn is_pipelined(&self) -> bool {
        self.translation.schedules.iter().any(|schedule| schedule.pipeline.is_some())
    }

    pub fn contains(&self, address: u64) -> bool {
        self.addresses.binary_search(&address).is_ok()
    }

    /// Over every path from `entry` to `exit` that stays in the region.
    pub fn flag_effect(&self, entry: u64, exit: u64) -> FlagEffect {
        let mut before = FxHashMap::from_iter([(entry, FlagEffect::NONE)]);
        let mut waiting = vec![entry];
        let mut returns = Vec::new();
        while let Some(address) = waiting.pop() {
            if !self.contains(address) {
                continue;
            }
            let (instruction, _) = fetch(address);
            let next = instruction.next_ip();
            let target = instruction.near_branch_target();
            let successors = match instruction.flow_control() {
                FlowControl::ConditionalBranch => vec![next, target],
                FlowControl::UnconditionalBranch => vec![target],
                FlowControl::Call => {
                    returns.push(next);
                    vec![target]
                }
                FlowControl::Return => returns.iter().copied().chain([exit]).collect(),
                FlowControl::IndirectBranch | FlowControl::IndirectCall => vec![exit],
                _ if instruction.is_string_instruction() => vec![next, address],
                _ => vec![next],
            };
            let after = before[&address].then(&instruction);
            for successor in successors {
                let known = before.get(&successor).copied();
                let merged = known.map_or(after, |known| known.or(after));
                if known != Some(merged) {
                    before.insert(successor, merged);
                    waiting.push(successor);
                }
            }
        }
        before.get(&exit).copied().unwrap_or(FlagEffect::NONE)
    }
}
