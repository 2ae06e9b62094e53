//! Makes blocks log themselves and their accesses, and says what the log then stands for.

use std::ops::Range;

use plait_frontend::instrument::{Block, BlockId, MemoryAccess, Transfer};

use super::{Activity, Simulation};

/// The few accesses that are longer, such as that of `xsave`, count as their first bytes.
const LONGEST_ACCESS: u16 = 64;

#[derive(Clone, Copy, Default)]
pub(super) struct TracedBlock {
    pub start: u64,
    pub bytes: u16,
    /// Its offset from the start.
    pub last_instruction: u16,
    /// In instructions. 0 until it is known.
    pub length: u8,
    /// That of its last instruction, if that is predicted.
    pub branch: Option<Activity>,
    /// Its accesses, among the [`Site`]s.
    pub first_site: u32,
    pub sites: u16,
}

/// One of a block's accesses.
#[derive(Clone, Copy)]
pub(super) struct Site {
    /// Its instruction's index in the block, and that instruction's offset from the block's start.
    pub instruction: u8,
    pub offset: u16,
    pub bytes: u8,
    pub activity: Activity,
}

#[derive(Default)]
pub struct Sites {
    blocks: Vec<TracedBlock>,
    sites: Vec<Site>,
}

impl TracedBlock {
    #[inline(always)]
    pub fn end(&self) -> u64 {
        self.start + u64::from(self.bytes)
    }

    pub fn branch_address(&self) -> u64 {
        self.start + u64::from(self.last_instruction)
    }

    pub fn site_range(&self) -> Range<usize> {
        self.first_site as usize..self.first_site as usize + usize::from(self.sites)
    }
}

impl Site {
    fn of(access: &MemoryAccess, block: &Block, simulation: &Simulation) -> Site {
        let is_write = access.writes && !(access.reads && simulation.changes_are_reads);
        let address = access.instruction.address;
        Site {
            instruction: block.instructions().partition_point(|earlier| earlier.address < address) as u8,
            offset: (address - block.range().start) as u16,
            bytes: access.bytes.clamp(1, LONGEST_ACCESS) as u8,
            activity: if is_write { Activity::Write } else { Activity::Read },
        }
    }
}

impl Sites {
    pub fn instrument(&mut self, block: &mut Block, simulation: &Simulation) {
        let accesses = if simulation.caches.is_some() { block.accesses() } else { Vec::new() };
        block.log(&accesses);
        let (number, range) = (block.id().0 as usize, block.range());
        self.blocks.resize(self.blocks.len().max(number + 1), TracedBlock::default());
        // Cold code that is translated again may keep its number.
        if self.blocks[number].length > 0 {
            return;
        }
        let branch = match block.transfer().filter(|_| simulation.predictor.is_some()) {
            Some(Transfer::Branch { .. }) => Some(Activity::Branch),
            Some(Transfer::Jump(None) | Transfer::Call(None)) => Some(Activity::IndirectBranch),
            _ => None,
        };
        let [bytes, last_instruction] = [range.end, block.last().address].map(|it| it.wrapping_sub(range.start) as u16);
        self.blocks[number] = TracedBlock {
            start: range.start,
            bytes,
            last_instruction,
            length: block.instructions().len() as u8,
            branch,
            first_site: self.sites.len() as u32,
            sites: accesses.len() as u16,
        };
        self.sites.extend(accesses.iter().map(|access| Site::of(access, block, simulation)));
    }

    pub(super) fn block(&self, BlockId(number): BlockId) -> (TracedBlock, &[Site]) {
        let block = self.blocks[number as usize];
        (block, &self.sites[block.site_range()])
    }
}
