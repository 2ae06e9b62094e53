//! Makes blocks record themselves and their accesses, and says what those records stand for.

use plait_frontend::call_events::{EventKind, EventTag, record_entry};
use plait_frontend::instrument::{Block, BlockId, Transfer, Value};
use rustc_hash::FxHashMap;

use super::{Activity, Simulation};
use crate::call_graph::Place;

/// An access's tag has these for its size, less one, then a bit that is set for a write, and then its site's number.
const SIZE_BITS: u32 = 6;
const MAX_SITES: usize = 1 << 22;

#[derive(Clone, Copy, Default)]
pub(super) struct TracedBlock {
    pub start: u64,
    /// 0 until it is known.
    pub bytes: u16,
    pub last_instruction: u16,
    /// In instructions.
    pub length: u8,
    /// That of its last instruction, if that is predicted.
    pub branch: Option<Activity>,
}

pub(super) struct Access {
    pub site: usize,
    pub is_write: bool,
    /// From its first byte to its last.
    pub reach: u64,
}

impl Access {
    #[inline(always)]
    pub fn of(event: EventTag) -> Access {
        let number = event.number();
        let (site, is_write) = ((number >> (SIZE_BITS + 1)) as usize, number >> SIZE_BITS & 1 != 0);
        Access { site, is_write, reach: u64::from(number % (1 << SIZE_BITS)) }
    }

    fn event(&self) -> EventTag {
        let number = ((self.site as u32) << 1 | u32::from(self.is_write)) << SIZE_BITS | self.reach as u32;
        EventTag::new(EventKind::Access, number)
    }
}

#[derive(Default)]
pub struct Sites {
    blocks: Vec<TracedBlock>,
    /// By number, from 1. Every translation of an instruction has the same.
    accesses: Vec<Place>,
    numbers: FxHashMap<Place, usize>,
}

impl Sites {
    pub fn instrument(&mut self, block: &mut Block, function: u32, simulation: &Simulation) {
        record_entry(block);
        let (BlockId(number), range) = (block.id(), block.range());
        let branch = match block.transfer().filter(|_| simulation.predictor.is_some()) {
            Some(Transfer::Branch { .. }) => Some(Activity::Branch),
            Some(Transfer::Jump(None) | Transfer::Call(None)) => Some(Activity::IndirectBranch),
            _ => None,
        };
        let [bytes, last_instruction] = [range.end, block.last().address].map(|it| it.wrapping_sub(range.start) as u16);
        self.blocks.resize(self.blocks.len().max(number as usize + 1), TracedBlock::default());
        self.blocks[number as usize] = TracedBlock {
            start: range.start,
            bytes,
            last_instruction,
            length: block.instructions().len() as u8,
            branch,
        };

        for access in block.accesses().into_iter().filter(|_| simulation.caches.is_some()) {
            let is_write = access.writes && !(access.reads && simulation.changes_are_reads);
            let activity = if is_write { Activity::Write } else { Activity::Read };
            let site = self.number(Place { function, address: access.instruction.address, activity });
            // The few that are longer than a line, such as `xsave`, count as their first bytes.
            let reach = u64::from(access.bytes).clamp(1, 1 << SIZE_BITS) - 1;
            block.record_access(access, Access { site, is_write, reach }.event().0, Value::Unspecified);
        }
    }

    fn number(&mut self, place: Place) -> usize {
        *self.numbers.entry(place).or_insert_with(|| {
            self.accesses.push(place);
            if self.accesses.len() == MAX_SITES {
                crate::exceed_limit(format_args!(
                    "cannot simulate more than {MAX_SITES} instructions that access memory"
                ));
            }
            self.accesses.len()
        })
    }

    pub(super) fn block(&self, BlockId(number): BlockId) -> TracedBlock {
        self.blocks[number as usize]
    }

    pub(super) fn access(&self, site: usize) -> Place {
        self.accesses[site - 1]
    }
}
