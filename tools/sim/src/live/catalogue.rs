//! The regions that one thread has run, and the numbers that its stream gives to their steps and places.

use plait_frontend::ir::Opcode;
use plait_runtime::engine::Watched;
use rustc_hash::FxHashMap;

use super::Session;
use super::route::Route;
use crate::describe::Describer;
use crate::stream::{Batch, CostCentre};

/// Past this many steps the catalogue starts afresh, so that a guest which keeps making code cannot fill memory.
const MOST_STEPS: u32 = 1 << 19;

pub struct Entry {
    pub first_step: u32,
    pub route: Route,
    /// Each repeated string operation, and the first of the two steps for its pieces.
    strings: Vec<(usize, u32)>,
}

impl Entry {
    pub fn first_piece(&self, op: usize) -> u32 {
        self.strings.iter().find(|(string, _)| *string == op).expect("only a string operation is repeated").1
    }
}

pub struct Catalogue {
    describer: Describer,
    entries: FxHashMap<u64, Entry>,
    steps: u32,
    places: FxHashMap<CostCentre, u32>,
}

impl Catalogue {
    pub fn new(describer: Describer) -> Catalogue {
        Catalogue { describer, entries: FxHashMap::default(), steps: 0, places: FxHashMap::default() }
    }

    pub fn is_full(&self) -> bool {
        self.steps > MOST_STEPS
    }

    pub fn forget_code(&mut self) {
        self.entries.clear();
        self.steps = 0;
    }

    /// If the region is new, `batch` gets its steps and places.
    #[inline]
    pub fn entry(&mut self, region: &Watched, session: &Session, batch: &mut Batch) -> &Entry {
        let Catalogue { describer, entries, steps, places } = self;
        entries.entry(region.number).or_insert_with(|| {
            let code = &region.translation.code;
            let mut known: FxHashMap<u64, u32> = FxHashMap::default();
            let mut place_of = |address| {
                *known.entry(address).or_insert_with(|| {
                    let place = session.place(address, code.traces[0].guest.filter(|_| region.is_hot));
                    let fresh = places.len() as u32;
                    *places.entry(place).or_insert_with_key(|place| {
                        batch.centres.push(place.clone());
                        fresh
                    })
                })
            };
            let route = Route::new(region, &mut place_of);
            let mut described = describer.describe(&region.translation, place_of);
            for &probe in &region.probes {
                (described[probe].loads, described[probe].stores) = (false, false);
            }
            let mut strings = Vec::new();
            for (index, op) in code.ops.iter().enumerate() {
                if let Opcode::String(repeat) = op.opcode {
                    strings.push((index, *steps + described.len() as u32));
                    described.extend(describer.pieces(repeat, &described[index]));
                }
            }
            let first_step = std::mem::replace(steps, *steps + described.len() as u32);
            batch.steps.append(&mut described);
            Entry { first_step, route, strings }
        })
    }
}
