//! An image in memory. It is a private mapping of its file, so only the pages that are patched or counted in are copied.
//! An instrumented one is a copy.

use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use xxhash_rust::xxh3::xxh3_64;

use super::blocks::BLOCK_STRIDE;
use super::{COLD_ENTRY, Extent, Header, IndirectTarget, JUMP, ObjectLayout, StoredBlock, Symbol, take};
use crate::host::x86_64::emit::IndirectStub;
use crate::host::x86_64::executable::Executable;
use crate::host::x86_64::state_map::StateMap;
use crate::memory::{OwnMapping, PAGE};
use crate::tier::Tier;

/// Where each image lies, for signal handlers that may not take a lock: its number of pages, above its address.
static RANGES: [AtomicU64; 512] = [const { AtomicU64::new(0) }; 512];
const ADDRESS_BITS: u32 = 47;

pub(in crate::host::x86_64) fn is_in_an_image(address: u64) -> bool {
    let contains = |packed: u64| address.wrapping_sub(packed % (1 << ADDRESS_BITS)) < (packed >> ADDRESS_BITS) * PAGE;
    RANGES.iter().any(|range| contains(range.load(Acquire)))
}

pub(crate) struct Image {
    pub(in crate::host::x86_64) memory: Executable,
    pub object: ObjectLayout,
    header: Header,
    /// The number that the process has for the first of its blocks.
    first_block: u32,
    listed_at: &'static AtomicU64,
}

struct Tables<'a> {
    indirect_targets: &'a [IndirectTarget],
    symbols: &'a [Symbol],
    extents: &'a [Extent],
    states: &'a [u32],
}

/// It is empty unless the image is instrumented.
struct Appendix<'a> {
    blocks: &'a [StoredBlock],
    instruction_lengths: &'a [u8],
    /// For each of [`LOAD_TIME_TARGETS`](super::LOAD_TIME_TARGETS).
    fixups: [&'a [u32]; 3],
}

/// Where an image can be entered for a guest address.
#[derive(Clone, Copy)]
pub(crate) struct CachedEntry {
    pub address: u64,
    pub tier: Tier,
    pub(in crate::host::x86_64) stub: Option<IndirectStub>,
}

impl CachedEntry {
    pub fn has_stub(&self) -> bool {
        self.stub.is_some()
    }
}

impl Image {
    /// The longest that an image may be.
    pub const LONGEST: u64 = 256 << 20;

    /// None if the process has too many. `mapping` must have just what [`link`](super::link) made for this object, and end
    /// where that begins unless it [is low](ObjectLayout::is_low) or the image is [relocated](Self::relocate).
    pub fn new(mapping: OwnMapping, object: ObjectLayout) -> Option<Image> {
        let Range { start, end } = mapping.range();
        assert!(end - start <= Image::LONGEST);
        let packed = start | ((end - start) / PAGE) << ADDRESS_BITS;
        let listed_at = RANGES.iter().find(|range| range.compare_exchange(0, packed, Release, Relaxed).is_ok())?;
        let memory = Executable::of(mapping);
        let header = bytemuck::pod_read_unaligned(&memory.read(start..start + size_of::<Header>() as u64));
        Some(Image { memory, object, header, first_block: 0, listed_at })
    }

    pub fn range(&self) -> Range<u64> {
        self.memory.range()
    }

    pub fn regions(&self) -> u32 {
        self.header.extents - 1
    }

    /// It tells the image from others, in any process.
    pub fn fingerprint(&self) -> u64 {
        xxh3_64(bytemuck::bytes_of(&self.header))
    }

    fn address(&self, offset: u32) -> u64 {
        self.range().start + u64::from(offset)
    }

    /// The words at these offsets, which must be those of tables.
    fn table_words(&self, Range { start, end }: Range<usize>) -> &[u32] {
        assert!(start <= end && self.address(end as u32) <= self.range().end);
        // SAFETY: the words are in the mapping, and nothing writes to tables.
        unsafe {
            std::slice::from_raw_parts(self.address(start as u32) as *const u32, (end - start) / size_of::<u32>())
        }
    }

    fn appendix(&self) -> Appendix<'_> {
        let [blocks, instruction_lengths, fixups @ ..] = self.header.appendix;
        let words =
            &mut self.table_words(self.header.object as usize..(self.range().end - self.range().start) as usize);
        Appendix {
            blocks: take(words, blocks),
            instruction_lengths: take(words, instruction_lengths),
            fixups: fixups.map(|count| take(words, count)),
        }
    }

    /// Its instrumented blocks, and the lengths of all their instructions.
    pub fn blocks(&self) -> (&[StoredBlock], &[u8]) {
        let Appendix { blocks, instruction_lengths, .. } = self.appendix();
        (blocks, instruction_lengths)
    }

    /// Fits instrumented code to where it lies, and numbers its blocks. It must be done once, before any of it runs.
    pub fn relocate(&mut self, first_block: u32) {
        self.first_block = first_block;
        let distance = self.object.span.start.wrapping_sub(self.address(self.header.object));
        for (fixups, addend) in
            self.appendix().fixups.into_iter().zip([distance as u32, first_block, first_block * BLOCK_STRIDE])
        {
            for address in fixups.iter().map(|&fixup| self.address(fixup)) {
                self.memory.write(address, &(self.memory.word(address) as u32).wrapping_add(addend).to_le_bytes());
            }
        }
    }

    fn tables(&self) -> Tables<'_> {
        let Header { indirect_targets, symbols, extents, states, .. } = self.header;
        let words = &mut self.table_words(size_of::<Header>()..self.header.tables_end());
        Tables {
            indirect_targets: take(words, indirect_targets),
            symbols: take(words, symbols),
            extents: take(words, extents),
            states: take(words, states),
        }
    }

    /// The guest addresses that indirect jumps are known to go to, with the starts of their stubs.
    pub fn indirect_stubs(&self) -> impl Iterator<Item = (u64, u64)> {
        let addresses = |it: &IndirectTarget| (self.object.span.start + u64::from(it.guest), self.address(it.stub));
        self.tables().indirect_targets.iter().map(addresses)
    }

    fn symbol(&self, guest: u64, kind: u32) -> Option<&Symbol> {
        let (symbols, key) = (self.tables().symbols, self.object.offset_of(guest)? | kind);
        symbols.binary_search_by_key(&key, |symbol| symbol.key).ok().map(|index| &symbols[index])
    }

    /// None also if that has been [redirected](Self::redirect).
    pub fn entry(&self, guest: u64) -> Option<CachedEntry> {
        let &Symbol { code, stub, .. } = self.symbol(guest, 0)?;
        let address = self.address(code);
        let [start, miss_fixup] = stub.map(|offset| self.address(offset));
        let tier = if code < self.header.cold_code { Tier::Hot } else { Tier::Cold };
        let stub = (stub[0] != 0).then_some(IndirectStub { start, miss_fixup });
        (tier == Tier::Hot || self.memory.word(address) as u8 == COLD_ENTRY[0]).then_some(CachedEntry {
            address,
            tier,
            stub,
        })
    }

    /// Writes a jump to `code` over a cold entry, and gives its fixup.
    pub(in crate::host::x86_64) fn redirect(&self, entry: u64, code: u64) -> u64 {
        let mut bytes = self.memory.word(entry).to_le_bytes();
        bytes[0] = JUMP;
        bytes[1..5].copy_from_slice(&(code.wrapping_sub(entry + 5) as u32).to_le_bytes());
        self.memory.patch_word(entry, u64::from_le_bytes(bytes));
        entry + 1
    }

    /// Whether the branch at `fixup` still leads where it was linked to, if that was the routine for an indirect miss.
    pub(in crate::host::x86_64) fn leads_to_indirect_miss(&self, fixup: u64) -> bool {
        (fixup + 4).wrapping_add_signed((self.memory.word(fixup) as i32).into())
            == self.address(self.header.indirect_miss)
    }

    pub fn counter(&self, guest: u64) -> Option<&AtomicU32> {
        self.words_of(self.symbol(guest, 0)?)?.first()
    }

    /// It runs on into other words.
    pub fn history(&self, guest: u64) -> Option<&[AtomicU32]> {
        self.words_of(self.symbol(guest, Symbol::HISTORY)?)
    }

    fn words_of(&self, symbol: &Symbol) -> Option<&[AtomicU32]> {
        let start = self.address(Some(symbol.words).filter(|&offset| offset != 0)?);
        let count = (self.address(self.header.object) - start) as usize / size_of::<u32>();
        // SAFETY: the words are aligned and in the mapping, and any bits make a valid one.
        Some(unsafe { std::slice::from_raw_parts(start as *const AtomicU32, count) })
    }

    fn state_map(&self, [extent, next]: &[Extent; 2]) -> StateMap {
        let words = &self.tables().states[extent.states as usize..next.states as usize];
        StateMap::load(words, self.address(extent.code), self.object.span.start, self.first_block + extent.block)
    }

    fn extent_at(&self, address: u64) -> Option<&[Extent; 2]> {
        let extents = self.tables().extents;
        extents[extents.partition_point(|extent| self.address(extent.code) <= address).checked_sub(1)?..].first_chunk()
    }

    /// The region that has a host address.
    pub fn code_around(&self, address: u64) -> Option<Range<u64>> {
        self.extent_at(address).map(|[extent, next]| self.address(extent.code)..self.address(next.code))
    }

    /// That of the region at a host address. It is empty for glue.
    pub(in crate::host::x86_64) fn states_at(&self, address: u64) -> StateMap {
        self.extent_at(address).map_or_else(StateMap::default, |extent| self.state_map(extent))
    }

    pub(in crate::host::x86_64) fn all_states(&self) -> impl Iterator<Item = StateMap> {
        self.tables().extents.windows(2).filter_map(<[_]>::first_chunk).map(|extent| self.state_map(extent))
    }

    pub(in crate::host::x86_64) fn has_only_sse_at(&self, address: u64) -> bool {
        self.extent_at(address).is_some_and(|[extent, _]| extent.has_only_sse != 0)
    }
}

impl Drop for Image {
    fn drop(&mut self) {
        self.listed_at.store(0, Release);
    }
}
