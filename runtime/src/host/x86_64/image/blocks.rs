//! What fragments and images keep of instrumented blocks.
//!
//! Such code has its block's number in the addresses of counters and in the tags of records. An image numbers its blocks from
//! 0, and a process moves them up past those that it has. So it is copied into memory, and may as well lie anywhere.

use std::ops::Range;

use bytemuck::{Pod, Zeroable};
use plait_frontend::instrument::{Block, BlockId, Transfer};

use super::ObjectLayout;

/// What a field in the code grows by from one block to the next: the size of a counter.
pub(super) const BLOCK_STRIDE: u32 = size_of::<u64>() as u32;

/// A block whose instrumented code is kept in the cache on disk.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CachedBlock {
    pub id: BlockId,
    /// As [`Block::range`].
    pub range: Range<u64>,
    /// As [`Block::transfer`].
    pub transfer: Option<Transfer>,
}

impl CachedBlock {
    /// The tags of its records are its number times this, plus less than this.
    pub const TAGS: u32 = BLOCK_STRIDE;

    pub(crate) fn of(block: &Block) -> CachedBlock {
        CachedBlock { id: block.id(), range: block.range(), transfer: block.transfer() }
    }
}

/// Its addresses are offsets in the object.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct StoredBlock {
    pub(super) start: u32,
    bytes: u16,
    instructions: u8,
    /// An index into [`transfers`], or beyond them for none.
    transfer: u8,
    targets: [u32; 2],
}

/// Every kind of transfer, with these targets.
fn transfers([target, other]: [u64; 2]) -> [Transfer; 8] {
    use Transfer::*;
    let (direct, branch) = (Some(target), Branch { taken: target, not_taken: other });
    [FallThrough(target), Jump(direct), Jump(None), Call(direct), Call(None), Return, branch, Repeat]
}

impl StoredBlock {
    /// None if it does not fit.
    pub(super) fn new(block: &CachedBlock, instructions: usize, object: &ObjectLayout) -> Option<StoredBlock> {
        use Transfer::*;
        let targets = match block.transfer {
            Some(FallThrough(target) | Jump(Some(target)) | Call(Some(target))) => [target; 2],
            Some(Branch { taken, not_taken }) => [taken, not_taken],
            _ => [block.range.start; 2],
        };
        Some(StoredBlock {
            start: object.offset_of(block.range.start)?,
            bytes: (block.range.end - block.range.start).try_into().ok()?,
            instructions: instructions.try_into().ok()?,
            transfer: block
                .transfer
                .map_or(Some(usize::MAX), |own| transfers(targets).iter().position(|it| *it == own))?
                as u8,
            targets: [object.offset_of(targets[0])?, object.offset_of(targets[1])?],
        })
    }

    pub fn instructions(&self) -> u32 {
        self.instructions.into()
    }

    /// For an object whose span starts at `base`.
    pub fn start(&self, base: u64) -> u64 {
        base + u64::from(self.start)
    }

    pub fn load(&self, id: BlockId, base: u64) -> CachedBlock {
        let targets = self.targets.map(|target| base + u64::from(target));
        let transfer = transfers(targets).get(usize::from(self.transfer)).copied();
        CachedBlock { id, range: self.start(base)..self.start(base) + u64::from(self.bytes), transfer }
    }
}
