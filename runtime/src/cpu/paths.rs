//! Lets hot code count whole paths of blocks, and not each block, after Ball and Larus.
//!
//! The JIT gives every point of a region one path: the blocks that are passed on the likeliest way there, and that have
//! not been counted yet. Code that goes that way does nothing. Any other way is a *chord*, which has a counter and
//! moves the clock: it counts the path that it comes from, and uncounts the one that it joins.

use super::MAX_COUNTERS;

/// More than any one region needs.
const HEADROOM: usize = 1 << 16;

/// The default is the empty path.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Path(u32);

#[derive(Clone, Copy)]
struct LastBlock {
    before: Path,
    block: u32,
    /// With those of the blocks before.
    instructions: u32,
}

/// The paths of a process, or those of one region that are to be [appended](Paths::append) to them.
#[derive(Default)]
pub struct Paths {
    earlier_paths: usize,
    earlier_chords: usize,
    last_blocks: Vec<LastBlock>,
    chords: Vec<(Path, Path)>,
}

impl Path {
    pub const EMPTY: Path = Path(0);
}

impl Paths {
    pub fn has_room(&self) -> bool {
        self.earlier_chords + self.chords.len() + HEADROOM < MAX_COUNTERS
    }

    pub fn extend(&mut self, before: Path, block: u32, instructions: u32) -> Path {
        self.last_blocks.push(LastBlock { before, block, instructions: self.instructions(before) + instructions });
        Path((self.earlier_paths + self.last_blocks.len()) as u32)
    }

    pub fn instructions(&self, path: Path) -> u32 {
        self.last_block(path).map_or(0, |last| last.instructions)
    }

    /// Gives the index of its counter.
    pub fn add_chord(&mut self, from: Path, to: Path) -> usize {
        self.chords.push((from, to));
        self.earlier_chords + self.chords.len() - 1
    }

    /// An empty set, whose numbers follow on from these.
    pub(crate) fn continuation(&self) -> Paths {
        Paths { earlier_paths: self.last_blocks.len(), earlier_chords: self.chords.len(), ..Paths::default() }
    }

    pub(crate) fn append(&mut self, more: Paths) {
        assert_eq!((more.earlier_paths, more.earlier_chords), (self.last_blocks.len(), self.chords.len()));
        self.last_blocks.extend(more.last_blocks);
        self.chords.extend(more.chords);
    }

    /// The path that each chord comes from, and the one that it joins.
    pub(crate) fn chords(&self) -> &[(Path, Path)] {
        &self.chords
    }

    /// The numbers of the blocks on a path, last first.
    pub(crate) fn blocks(&self, path: Path) -> impl Iterator<Item = u32> {
        std::iter::successors(self.last_block(path), |last| self.last_block(last.before)).map(|last| last.block)
    }

    fn last_block(&self, Path(number): Path) -> Option<LastBlock> {
        Some(self.last_blocks[(number as usize).checked_sub(self.earlier_paths + 1)?])
    }
}
