//! The regions that one thread has run, and the numbers that its stream gives to their steps and places.

use plait_frontend::ir::Opcode;
use plait_runtime::dispatcher::Tier;
use plait_runtime::interpreter::ObservedRegion;
use rustc_hash::FxHashMap;

use super::Session;
use crate::describe::Describer;
use crate::stream::{Batch, CostCentre};

/// Past this many steps the catalogue starts afresh, so that a guest which keeps making code cannot fill memory.
const MAX_STEPS: u32 = 1 << 19;

/// Where a region's steps and instructions begin.
#[derive(Clone, Copy, Default)]
pub struct Entry {
    pub first_step: u32,
    first_instruction: u32,
    /// The region's address, if a function of `--only-in` starts there.
    pub selected_head: Option<u64>,
}

pub struct Catalogue {
    describer: Describer,
    entries: FxHashMap<u64, Entry>,
    steps: u32,
    places: FxHashMap<CostCentre, u32>,
    /// The place of each instruction of each region.
    instruction_places: Vec<u32>,
    /// For the step of each repeated string operation, the first of the two for its pieces.
    pieces: FxHashMap<u32, u32>,
}

impl Catalogue {
    pub fn new(describer: Describer) -> Catalogue {
        let (entries, places, instruction_places, pieces) = Default::default();
        Catalogue { describer, entries, steps: 0, places, instruction_places, pieces }
    }

    #[inline]
    pub fn place_of(&self, entry: Entry, instruction: u32) -> u32 {
        self.instruction_places[(entry.first_instruction + instruction) as usize]
    }

    pub fn first_piece(&self, step: u32) -> u32 {
        self.pieces[&step]
    }

    pub fn is_full(&self) -> bool {
        self.steps > MAX_STEPS
    }

    pub fn forget_code(&mut self) {
        self.entries.clear();
        self.instruction_places.clear();
        self.pieces.clear();
        self.steps = 0;
    }

    /// If the region is new, `batch` gets its steps and places.
    #[inline]
    pub fn entry(&mut self, region: &ObservedRegion, session: &Session, batch: &mut Batch) -> Entry {
        let Catalogue { describer, entries, steps, places, instruction_places, pieces } = self;
        *entries.entry(region.number).or_insert_with(|| {
            let code = &region.translation.code;
            let hot_head = if region.tier == Tier::Hot { code.traces[0].guest } else { None };
            let mut known: FxHashMap<u64, u32> = FxHashMap::default();
            let mut place_of = |address| {
                *known.entry(address).or_insert_with(|| {
                    let place = session.place(address, hot_head);
                    let fresh = places.len() as u32;
                    *places.entry(place).or_insert_with_key(|place| {
                        batch.centres.push(place.clone());
                        fresh
                    })
                })
            };
            let first_instruction = instruction_places.len() as u32;
            instruction_places.extend(region.instructions().map(&mut place_of));
            let mut described = describer.describe(&region.translation, place_of);
            for &probe in &region.probes {
                described[probe].loads = false;
                described[probe].stores = false;
            }
            for (index, op) in code.ops.iter().enumerate() {
                if let Opcode::String(repeat) = op.opcode {
                    pieces.insert(*steps + index as u32, *steps + described.len() as u32);
                    described.extend(describer.pieces(repeat, &described[index]));
                }
            }
            let first_step = std::mem::replace(steps, *steps + described.len() as u32);
            batch.steps.append(&mut described);
            Entry {
                first_step,
                first_instruction,
                selected_head: code.traces[0].guest.filter(|&head| session.enters_at(head)),
            }
        })
    }
}
