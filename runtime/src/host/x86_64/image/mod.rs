//! Host code that outlasts its process.
//!
//! An *object* is an executable or a library. Each region of one is recorded as a [fragment], which says what its code refers
//! to. The [linker] joins fragments into an *image*, which is mapped just below its object. Its code finds guest addresses by
//! their distance, so it runs wherever the two are loaded, and nothing in it need be touched before it does. Only
//! [instrumented](blocks) code differs.

mod blocks;
mod fragment;
mod linker;
mod mapped;
mod writer;

use std::ops::Range;

pub use blocks::CachedBlock;
pub(crate) use blocks::StoredBlock;
use bytemuck::{Pod, Zeroable};
use fragment::Target;
pub(super) use fragment::write_fragment;
pub(crate) use fragment::{Source, Words, write_indirect_target};
pub(crate) use linker::{LinkOptions, link};
pub(super) use mapped::is_in_an_image;
pub(crate) use mapped::{CachedEntry, Image};

/// Where an object lies. Fragments and images count its addresses from the start of its span.
#[derive(Clone, PartialEq)]
pub(crate) struct ObjectLayout {
    pub span: Range<u64>,
    /// The part that has code.
    pub text: Range<u64>,
}

impl ObjectLayout {
    /// The top bit of an offset is free for other uses.
    pub const LONGEST: u64 = 1 << 30;

    /// Whether code has its addresses as 32-bit constants. Its image then runs anywhere, and with the object only there.
    pub fn is_low(&self) -> bool {
        self.span.end <= i32::MAX as u64
    }

    pub fn moved_to(&self, start: u64) -> ObjectLayout {
        let moved = |range: &Range<u64>| start + (range.start - self.span.start)..start + (range.end - self.span.start);
        ObjectLayout { span: moved(&self.span), text: moved(&self.text) }
    }

    pub fn has_code_in(&self, range: &Range<u64>) -> bool {
        self.text.start < range.end && range.start < self.text.end
    }

    fn offset_of(&self, address: u64) -> Option<u32> {
        (self.span.start..=self.span.end).contains(&address).then(|| (address - self.span.start) as u32)
    }
}

/// The start of an image. All offsets are from there.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
struct Header {
    /// The lengths of the tables that follow: of [`IndirectTarget`]s, [`Symbol`]s, [`Extent`]s and the words of state maps.
    indirect_targets: u32,
    symbols: u32,
    extents: u32,
    states: u32,
    /// Code that leads to the routine of that name.
    indirect_miss: u32,
    /// Hot code comes before this.
    cold_code: u32,
    /// Where the object is taken to start. The image ends there, unless it is instrumented.
    object: u32,
    /// If it is, the lengths of the tables that lie there: of [`StoredBlock`]s, the lengths of their instructions, and the
    /// fixups for each of [`LOAD_TIME_TARGETS`].
    appendix: [u32; 5],
}

impl Header {
    fn tables_end(&self) -> usize {
        let sizes = [size_of::<IndirectTarget>(), size_of::<Symbol>(), size_of::<Extent>(), size_of::<u32>()];
        let lengths = [self.indirect_targets, self.symbols, self.extents, self.states];
        size_of::<Header>() + sizes.iter().zip(lengths).map(|(size, length)| size * length as usize).sum::<usize>()
    }
}

/// What an image has for one guest address. An offset of 0 stands for nothing.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
struct Symbol {
    /// The table is in this order. It has [`Symbol::HISTORY`] if the words are an indirect jump's, and not a block's.
    key: u32,
    code: u32,
    words: u32,
    /// Where its indirect stub starts, and has its fixup.
    stub: [u32; 2],
}

/// A symbol's stub again, in a list that is quick to read through.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct IndirectTarget {
    guest: u32,
    stub: u32,
}

impl Symbol {
    const HISTORY: u32 = 1 << 31;
}

/// One region of an image, which ends where the next begins. The last is only an end.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Extent {
    code: u32,
    /// An index into the words of state maps.
    states: u32,
    has_only_sse: u32,
    /// The number of its block in the image, if it is instrumented.
    block: u32,
}

/// What an instrumented image has to be fitted to as it is loaded.
const LOAD_TIME_TARGETS: [Target; 3] = [Target::Guest, Target::BlockNumber, Target::BlockOffset];

/// Every cold entry starts with `mov ecx, [counter]`, over which a jump can be written in one store.
const COLD_ENTRY: [u8; 2] = [0x8b, 0x0d];
pub(super) const PATCHED_ENTRY_BYTES: u32 = 8;
const JUMP: u8 = 0xe9;

/// Splits `count` items off the front of `words`.
pub(super) fn take<'a, Item: Pod>(words: &mut &'a [u32], count: u32) -> &'a [Item] {
    let (front, rest) = words.split_at((count as usize * size_of::<Item>()).div_ceil(size_of::<u32>()));
    *words = rest;
    &bytemuck::cast_slice(front)[..count as usize]
}
