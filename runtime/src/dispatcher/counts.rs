//! What a process's counters stand for, and the totals of its threads.

use std::hash::BuildHasher;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use plait_frontend::instrument::BlockId;
use plait_frontend::ir::Site;
use rustc_hash::{FxBuildHasher, FxHashMap};

use crate::cpu::{CounterPages, MAX_COUNTERS, Path, Paths, Position, Table};
use crate::host::Image;
use crate::tier::Tier;

/// So many blocks are numbered without looking for an earlier translation of the same code, which most programs never have.
const FRESH_NUMBERS: usize = 1 << 18;

#[derive(Clone, Default)]
struct BlockTotals {
    start: u64,
    /// Indices into [`Counts::lengths`].
    lengths: Range<u32>,
    executions: u64,
    failures: u64,
    /// Whether it may be among the [`Counts::cuts`].
    has_cuts: bool,
}

/// How often each [counted](plait_frontend::instrument::Block::count) block has run, in all the threads of a process.
#[derive(Clone)]
pub struct Counts {
    /// The first stands for no block.
    blocks: Vec<BlockTotals>,
    lengths: Vec<u8>,
    /// How often a block went no further than just before an instruction.
    cuts: FxHashMap<Position, u64>,
}

impl Default for Counts {
    fn default() -> Counts {
        Counts { blocks: vec![BlockTotals::default()], lengths: Vec::new(), cuts: FxHashMap::default() }
    }
}

impl Counts {
    /// Every block that has been translated, counted or not.
    pub fn blocks(&self) -> impl Iterator<Item = BlockId> + use<> {
        (1..self.blocks.len() as u32).map(BlockId)
    }

    /// How often the block began.
    pub fn executions(&self, block: BlockId) -> u64 {
        self.blocks[block.0 as usize].executions
    }

    /// How often a check of speculation failed in it.
    pub fn failures(&self, block: BlockId) -> u64 {
        self.blocks[block.0 as usize].failures
    }

    /// The guest addresses of its bytes.
    pub fn range(&self, block: BlockId) -> Range<u64> {
        let start = self.blocks[block.0 as usize].start;
        start..start.wrapping_add(self.lengths_of(block).iter().copied().map(u64::from).sum())
    }

    /// The address of each of its instructions, and how often that was completed in this block.
    pub fn instructions(&self, block: BlockId) -> impl Iterator<Item = (u64, u64)> {
        self.addresses(block)
            .zip(self.runs(block).flat_map(|(lengths, count)| std::iter::repeat_n(count, lengths.len())))
    }

    /// The same for each run of instructions that were completed equally often: their lengths, and the count.
    pub fn runs(&self, block: BlockId) -> impl Iterator<Item = (&[u8], u64)> {
        let (lengths, has_cuts) = (self.lengths_of(block), self.blocks[block.0 as usize].has_cuts);
        let cut_at = move |index: usize| self.cuts.get(&Position { block, index: index as u32 });
        let (mut start, mut count) = (0, self.executions(block));
        std::iter::from_fn(move || {
            let next_cut = has_cuts.then(|| (start + 1..lengths.len()).find(|&index| cut_at(index).is_some()));
            let run = lengths.get(start..next_cut.flatten().unwrap_or(lengths.len())).filter(|run| !run.is_empty())?;
            if has_cuts {
                count = count.saturating_sub(cut_at(start).copied().unwrap_or(0));
            }
            start += run.len();
            Some((run, count))
        })
    }

    /// For a tool that counts some blocks by its own means.
    pub fn add_executions(&mut self, block: BlockId, times: u64) {
        let executions = &mut self.blocks[block.0 as usize].executions;
        *executions = executions.wrapping_add(times);
    }

    /// Says that so many `times`, only the first `completed` instructions of the block counted.
    pub fn cut_short(&mut self, block: BlockId, completed: u32, times: u64) {
        self.blocks[block.0 as usize].has_cuts = true;
        *self.cuts.entry(Position { block, index: completed }).or_default() += times;
    }

    /// How many instructions the block has.
    pub fn length(&self, block: BlockId) -> u32 {
        self.lengths_of(block).len() as u32
    }

    pub(crate) fn add_block(&mut self, sites: &[Site]) -> BlockId {
        let instructions = || sites.iter().filter(|site| site.length > 0);
        let first = self.lengths.len() as u32;
        self.lengths.extend(instructions().map(|site| site.length));
        let start = instructions().next().map_or(0, |site| site.address);
        self.blocks.push(BlockTotals { start, lengths: first..self.lengths.len() as u32, ..BlockTotals::default() });
        BlockId(self.blocks.len() as u32 - 1)
    }

    /// The instruction of `block` that starts at `address`.
    pub(super) fn find(&self, block: BlockId, address: u64) -> Option<Position> {
        let index = self.addresses(block).position(|start| start == address)? as u32;
        Some(Position { block, index })
    }

    fn lengths_of(&self, block: BlockId) -> &[u8] {
        let range = &self.blocks[block.0 as usize].lengths;
        &self.lengths[range.start as usize..range.end as usize]
    }

    fn addresses(&self, block: BlockId) -> impl Iterator<Item = u64> {
        let advance = |next: &mut u64, &length: &u8| Some(std::mem::replace(next, next.wrapping_add(length.into())));
        self.lengths_of(block).iter().scan(self.blocks[block.0 as usize].start, advance)
    }
}

#[derive(Default)]
pub(crate) struct ProcessCounts {
    pub totals: Counts,
    pub paths: Paths,
    /// Whether the totals are wanted, and not only the lengths of blocks, for the clock.
    pub keeps_totals: bool,
    /// By its address and a hash of its bytes. Once numbers are scarce, cold code that is translated again keeps its own.
    cold_blocks: FxHashMap<u64, (u64, BlockId)>,
    threads: Vec<Arc<CounterPages>>,
}

/// Writing only where there is a count leaves unused pages unused.
fn take(counter: &AtomicU64) -> Option<u64> {
    let count = Some(counter.load(Relaxed)).filter(|&count| count != 0)?;
    counter.store(0, Relaxed);
    Some(count)
}

impl ProcessCounts {
    pub fn add_block(&mut self, sites: &[Site], bytes: &[u8], tier: Tier) -> BlockId {
        let start = sites.first().map_or(0, |site| site.address);
        let may_keep_number = tier != Tier::Hot && self.totals.blocks.len() >= FRESH_NUMBERS;
        let hash = may_keep_number.then(|| FxBuildHasher.hash_one(bytes));
        if let Some(hash) = hash
            && let Some(&(earlier_hash, earlier)) = self.cold_blocks.get(&start)
            && earlier_hash == hash
            && self
                .totals
                .lengths_of(earlier)
                .iter()
                .copied()
                .eq(sites.iter().map(|site| site.length).filter(|&it| it > 0))
        {
            return earlier;
        }
        if self.totals.blocks.len() == MAX_COUNTERS && self.keeps_totals {
            crate::exceed_limit(format_args!("cannot count more than {MAX_COUNTERS} different blocks of code"));
        }
        let block = self.totals.add_block(sites);
        if let Some(hash) = hash {
            self.cold_blocks.insert(start, (hash, block));
        }
        block
    }

    /// Numbers the blocks of an image, unless that might leave too few numbers for the rest. Gives the first.
    pub fn add_blocks_of(&mut self, image: &Image) -> Option<BlockId> {
        let (blocks, lengths) = image.blocks();
        let totals = &mut self.totals;
        let first = Some(totals.blocks.len()).filter(|first| first + blocks.len() < MAX_COUNTERS / 4)?;
        let mut end = totals.lengths.len() as u32;
        totals.lengths.extend(lengths);
        totals.blocks.extend(blocks.iter().map(|block| {
            let lengths = end..end + block.instructions();
            end = lengths.end;
            BlockTotals { start: block.start(image.object.span.start), lengths, ..BlockTotals::default() }
        }));
        Some(BlockId(first as u32))
    }

    /// Gives new numbers to the blocks that are translated in `range` from now on.
    pub fn forget_blocks(&mut self, range: Range<u64>) {
        self.cold_blocks.retain(|start, _| !range.contains(start));
    }

    /// Also frees the counters of threads that have ended.
    pub fn add_thread(&mut self, pages: Arc<CounterPages>) {
        let ended: Vec<_> = self.threads.extract_if(.., |pages| Arc::get_mut(pages).is_some()).collect();
        for pages in ended {
            self.take_in(&pages);
        }
        self.threads.push(pages);
    }

    pub fn count_path(&mut self, path: Path, times: u64) {
        for block in self.paths.blocks(path) {
            self.totals.add_executions(BlockId(block), times);
        }
    }

    pub fn cut_short(&mut self, Position { block, index }: Position) {
        if self.keeps_totals && index < self.totals.length(block) {
            self.totals.cut_short(block, index, 1);
        }
    }

    /// Moves every thread's counts into the totals. None may be in translated code.
    pub fn take_in_all(&mut self) {
        for pages in self.threads.clone() {
            self.take_in(&pages);
        }
    }

    fn take_in(&mut self, pages: &CounterPages) {
        for (index, counter) in pages.table(Table::Chords)[..self.paths.chords().len()].iter().enumerate() {
            if let Some(times) = take(counter) {
                let (from, to) = self.paths.chords()[index];
                self.count_path(from, times);
                self.count_path(to, times.wrapping_neg());
            }
        }
        let counters = pages.table(Table::Executions).iter().zip(pages.table(Table::Failures));
        for (totals, (executions, failures)) in self.totals.blocks.iter_mut().zip(counters) {
            totals.executions = totals.executions.wrapping_add(take(executions).unwrap_or(0));
            totals.failures += take(failures).unwrap_or(0);
        }
    }

    /// For a forked child, whose only thread has the counters `own`: forgets what the parent did.
    pub fn restart(&mut self, own: Option<&Arc<CounterPages>>) {
        self.threads = own.cloned().into_iter().collect();
        self.take_in_all();
        for totals in &mut self.totals.blocks {
            totals.executions = 0;
            totals.failures = 0;
        }
        self.totals.cuts.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn translating_the_same_code_again_does_not_use_up_the_numbers() {
        let mut counts = ProcessCounts::default();
        let mut add = |bytes: &[u8], tier| counts.add_block(&[Site::new(0x1000, 1)], bytes, tier).0 as usize;
        let highest = (0..2 * FRESH_NUMBERS).map(|_| add(&[0xc3], Tier::Cold)).max();
        assert_eq!(highest, Some(FRESH_NUMBERS));
        assert_eq!(add(&[0xc3], Tier::Hot), FRESH_NUMBERS + 1);
        assert_eq!(add(&[0x90], Tier::Cold), FRESH_NUMBERS + 2);
    }
}
