//! One region's code as words, with all that is needed to put it somewhere else.

use std::ops::Range;

use bytemuck::{Pod, Zeroable, cast_slice, cast_slice_mut};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::blocks::BLOCK_STRIDE;
use super::{COLD_ENTRY, CachedBlock, ObjectLayout, StoredBlock, take};
use crate::host::x86_64::assembler::{LINE_BYTES, Reference, ReferenceKind};
use crate::host::x86_64::cache::Encoded;
use crate::host::x86_64::routines::Routines;
use crate::memory::access;
use crate::tier::Tier;

/// What a region was translated from.
pub(crate) struct Source<'a> {
    pub object: &'a ObjectLayout,
    pub tier: Tier,
    /// The guest's bytes that it depends on, all in the object's text.
    pub bytes: &'a [Range<u64>],
    pub words: &'a [Words],
    /// If it is instrumented: its only block, and the lengths of that block's instructions.
    pub block: Option<&'a (CachedBlock, Vec<u8>)>,
}

/// Words among the counters that cold code keeps for a guest address.
pub(crate) struct Words {
    kind: Target,
    guest: u64,
    host: Range<u64>,
}

impl Words {
    pub fn counter(block: u64, host: u64) -> Words {
        Words { kind: Target::Counter, guest: block, host: host..host + size_of::<u32>() as u64 }
    }

    pub fn history(jump: u64, host: u64, words: usize) -> Words {
        Words { kind: Target::History, guest: jump, host: host..host + (words * size_of::<u32>()) as u64 }
    }
}

#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Head {
    pub is_hot: u8,
    pub has_only_sse: u8,
    pub place_in_line: u16,
    /// How far before the first entry its indirect stub starts, and has its fixup, if it has one.
    pub stub: [u16; 2],
    guest_hash: [u32; 2],
    /// The lengths of the rest of a [`Fragment`], in its order.
    lengths: [u32; 6],
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Entry {
    pub guest: u32,
    pub code: u32,
}

/// A displacement in the code, which holds only what is to be added to its distance.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Relocation {
    /// The fixup's offset, above four bits for the [`Target`].
    place: u32,
    /// The guest address that the target belongs to.
    pub guest: u32,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Target {
    /// The address itself.
    Guest,
    /// Its translation.
    Code,
    Counter,
    History,
    /// The [`Routines`] of these names.
    Leave,
    IndirectMiss,
    MismatchedReturn,
    ReturnAndLeave,
    /// No distance, but the number of the fragment's block; and that times [`BLOCK_STRIDE`].
    BlockNumber,
    BlockOffset,
}

impl Relocation {
    pub fn fixup(self) -> u32 {
        self.place >> 4
    }

    pub fn target(self) -> Target {
        use Target::*;
        [Guest, Code, Counter, History, Leave, IndirectMiss, MismatchedReturn, ReturnAndLeave, BlockNumber, BlockOffset]
            [self.place as usize & 15]
    }
}

#[derive(Clone, Copy)]
pub(super) struct Fragment<'a> {
    pub words: &'a [u32],
    pub head: &'a Head,
    pub code: &'a [u8],
    pub entries: &'a [Entry],
    pub relocations: &'a [Relocation],
    /// The starts and ends of [`Source::bytes`].
    guest_bytes: &'a [[u32; 2]],
    pub states: &'a [u32],
    /// Those of the instructions of an instrumented block.
    pub instruction_lengths: &'a [u8],
    pub block: Option<&'a StoredBlock>,
}

impl<'a> Fragment<'a> {
    /// Splits one off the front of `log`.
    pub fn take(log: &mut &'a [u32]) -> Fragment<'a> {
        let whole = *log;
        let head: &Head = &take(log, 1)[0];
        let [code, entries, relocations, guest_bytes, states, instructions] = head.lengths;
        Fragment {
            head,
            code: take(log, code),
            entries: take(log, entries),
            relocations: take(log, relocations),
            guest_bytes: take(log, guest_bytes),
            states: take(log, states),
            instruction_lengths: take(log, instructions),
            block: take(log, instructions.min(1)).first(),
            words: &whole[..whole.len() - log.len()],
        }
    }

    /// Whether it was translated from what the object's file has. A debugger may have changed the bytes in memory.
    pub fn matches(&self, text: &[u8], text_offset: u32) -> bool {
        let hash = self.guest_bytes.iter().try_fold(0, |hash, &[start, end]| {
            let range = start.checked_sub(text_offset)? as usize..(end - text_offset) as usize;
            Some(xxh3_64_with_seed(text.get(range)?, hash))
        });
        hash == Some(bytemuck::cast(self.head.guest_hash))
    }
}

fn hash_in_memory(ranges: &[Range<u64>]) -> Option<u64> {
    let mut bytes = Vec::new();
    ranges.iter().try_fold(0, |hash, range| {
        bytes.resize((range.end - range.start) as usize, 0);
        access::read(range.start, &mut bytes).ok().map(|()| xxh3_64_with_seed(&bytes, hash))
    })
}

/// What a reference is to, the guest address that goes with that, and the part of its field that linking will replace.
fn resolve(reference: Reference, routines: &Routines, source: &Source) -> Option<(Target, u64, u32)> {
    let (address, no_guest) = (reference.target, source.object.span.start);
    let distance = |to: u64| to.wrapping_sub(reference.fixup + 4) as u32;
    let block = source.block.map(|(block, _)| block.id.0);
    Some(match reference.kind {
        ReferenceKind::Branch => {
            let known = [
                (routines.leave, Target::Leave),
                (routines.mismatched_return, Target::MismatchedReturn),
                (routines.return_and_leave, Target::ReturnAndLeave),
            ];
            (known.into_iter().find(|&(routine, _)| routine == address)?.1, no_guest, distance(address))
        }
        ReferenceKind::OutOfReach => return None,
        ReferenceKind::Operand => match source.words.iter().find(|words| words.host.contains(&address)) {
            Some(Words { kind, guest, host }) => (*kind, *guest, distance(host.start)),
            None => (Target::Guest, address, distance(address)),
        },
        ReferenceKind::BlockNumber => (Target::BlockNumber, no_guest, block?),
        ReferenceKind::BlockOffset => (Target::BlockOffset, no_guest, block?.wrapping_mul(BLOCK_STRIDE)),
    })
}

/// Appends a fragment with no code, which says that indirect jumps go to `guest`.
pub(crate) fn write_indirect_target(object: &ObjectLayout, guest: u64, log: &mut Vec<u32>) {
    log.extend(cast_slice::<_, u32>(&[Head { lengths: [0, 1, 0, 0, 0, 0], ..Head::default() }]));
    log.extend([(guest - object.span.start) as u32, 0]);
}

/// Appends nothing if the code refers to something that would not move with the object.
pub(in crate::host::x86_64) fn write_fragment(
    region: &Encoded,
    routines: &Routines,
    source: &Source,
    log: &mut Vec<u32>,
) {
    let start = log.len();
    if try_to_write(region, routines, source, log).is_none() {
        log.truncate(start);
    }
}

fn append_bytes(log: &mut Vec<u32>, bytes: &[u8]) {
    let start = log.len();
    log.resize(start + bytes.len().div_ceil(size_of::<u32>()), 0);
    cast_slice_mut(&mut log[start..])[..bytes.len()].copy_from_slice(bytes);
}

fn try_to_write(region: &Encoded, routines: &Routines, source: &Source, log: &mut Vec<u32>) -> Option<()> {
    let Encoded { asm, output, .. } = region;
    let (origin, object) = (region.code.start, source.object);
    let offset = |host: u64| (host - origin) as usize;
    let head_at = log.len();
    let code_at = head_at + size_of::<Head>() / size_of::<u32>();
    log.resize(code_at, 0);
    append_bytes(log, &asm.bytes);

    for &(guest, host) in &output.entries {
        (source.tier == Tier::Hot || asm.bytes[offset(host)..].starts_with(&COLD_ENTRY)).then_some(())?;
        log.extend([object.offset_of(guest)?, offset(host) as u32]);
    }

    let mut relocations = 0;
    let mut relocate = |fixup: u64, target: Target, guest: u64, addend: u32| {
        cast_slice_mut(&mut log[code_at..])[offset(fixup)..][..4].copy_from_slice(&addend.to_le_bytes());
        log.extend([(offset(fixup) as u32) << 4 | target as u32, object.offset_of(guest)?]);
        relocations += 1;
        Some(())
    };
    for &reference in &asm.references {
        let (target, guest, variable) = resolve(reference, routines, source)?;
        // An immediate may lie between a displacement and the end of the instruction, from which that counts.
        let field = u32::from_le_bytes(*asm.bytes[offset(reference.fixup)..].first_chunk()?);
        relocate(reference.fixup, target, guest, field.wrapping_sub(variable))?;
    }
    output.links.iter().try_for_each(|link| relocate(link.fixup, Target::Code, link.guest, 0))?;
    output.stub.iter().try_for_each(|stub| relocate(stub.miss_fixup, Target::IndirectMiss, object.span.start, 0))?;

    for range in source.bytes {
        log.extend([object.offset_of(range.start)?, object.offset_of(range.end)?]);
    }
    let states_at = log.len();
    region.state_map.store(origin, object.span.start, log);
    let states = log.len() - states_at;
    if let Some((block, lengths)) = source.block {
        append_bytes(log, lengths);
        log.extend(cast_slice::<_, u32>(&[StoredBlock::new(block, lengths.len(), object)?]));
    }

    let instructions = source.block.map_or(0, |(_, lengths)| lengths.len());
    let &(_, entry) = output.entries.first()?;
    let lengths = [asm.bytes.len(), output.entries.len(), relocations, source.bytes.len(), states, instructions];
    let head = Head {
        is_hot: (source.tier == Tier::Hot).into(),
        has_only_sse: region.has_only_sse.into(),
        place_in_line: (origin % u64::from(LINE_BYTES)) as u16,
        stub: output.stub.map_or([0; 2], |stub| [stub.start, stub.miss_fixup].map(|at| (entry - at) as u16)),
        guest_hash: bytemuck::cast(hash_in_memory(source.bytes)?),
        lengths: lengths.map(|length| length as u32),
    };
    log[head_at..code_at].copy_from_slice(cast_slice(&[head]));
    Some(())
}
