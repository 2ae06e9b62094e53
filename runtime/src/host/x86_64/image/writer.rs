//! Writes an image to its plan.
//!
//! An image has its tables, then glue, hot code, cold code, indirect stubs and look-ups, and on pages of their own the words
//! that cold code writes. A *look-up* stands for a guest address that has no fragment, and goes there as an indirect jump would.
//! An instrumented image ends with an *appendix*, which has what is needed to load it.

use bytemuck::{Pod, bytes_of, cast_slice};
use rustc_hash::FxHashMap;

use super::blocks::BLOCK_STRIDE;
use super::fragment::{Fragment, Relocation, Target};
use super::linker::{LONE_STUB, Plan};
use super::{Extent, Header, IndirectTarget, JUMP, LOAD_TIME_TARGETS, ObjectLayout, Symbol};
use crate::host::x86_64::assembler::{Assembler, LINE_BYTES, NEIGHBOURHOOD, ReferenceKind, Rm};
use crate::host::x86_64::emit::{IndirectStub, indirect_branch};
use crate::host::x86_64::encodings::{INT3, JMP_RM};
use crate::host::x86_64::low_memory::{LowTables, USUAL_ADDRESS};
use crate::host::x86_64::registers::R11;
use crate::memory::PAGE;

/// Each piece of glue, and each look-up, has this much room.
const PIECE_BYTES: u32 = 12;
/// The same for an indirect stub that is not part of a fragment. None crosses a cache line.
const STUB_BYTES: u32 = 32;
const GLUE: [Target; 4] = [Target::Leave, Target::IndirectMiss, Target::MismatchedReturn, Target::ReturnAndLeave];
pub(super) const GLUE_BYTES: u32 = GLUE.len() as u32 * PIECE_BYTES;

pub(super) fn write(plan: &Plan, object: &ObjectLayout, is_instrumented: bool) -> Vec<u8> {
    let mut header = Header {
        indirect_targets: plan.symbols.values().filter(|symbol| symbol.stub[0] != 0).count() as u32,
        symbols: plan.symbols.len() as u32,
        extents: plan.placed.len() as u32 + 1,
        states: plan.placed.iter().map(|(fragment, _)| fragment.states.len() as u32).sum(),
        ..Header::default()
    };
    let code = (header.tables_end() as u32).next_multiple_of(LINE_BYTES);
    let stubs = (code + plan.code_end).next_multiple_of(STUB_BYTES);
    let look_ups = stubs + plan.stubs.len() as u32 * STUB_BYTES;
    let words = (look_ups + plan.look_ups * PIECE_BYTES).next_multiple_of(PAGE as u32);
    let end = (words + size_of_val(&plan.words[..]) as u32).next_multiple_of(PAGE as u32);
    let image = Vec::with_capacity(end as usize);
    let mut blocks: Vec<_> =
        plan.placed.iter().filter_map(|(fragment, _)| Some((fragment.block?.start, fragment))).collect();
    blocks.sort_unstable_by_key(|&(start, _)| start);
    let mut writer =
        Writer { plan, object, image, code, stubs, look_ups, words, end, blocks, load_time_fixups: Default::default() };

    append(&mut writer.image, &[header]);
    let stubs = writer.assemble_stubs();
    writer.tables(&stubs);
    writer.code(&stubs);
    writer.image.resize(words as usize, INT3);
    append(&mut writer.image, &plan.words);
    writer.image.resize(end as usize, 0);
    if is_instrumented {
        header.appendix = writer.appendix();
    }
    header = Header {
        indirect_miss: writer.glue(Target::IndirectMiss),
        cold_code: code + plan.cold_code,
        object: end,
        ..header
    };
    writer.image[..size_of::<Header>()].copy_from_slice(bytes_of(&header));
    writer.image
}

fn append<Item: Pod>(image: &mut Vec<u8>, items: &[Item]) {
    image.extend_from_slice(cast_slice(items));
}

fn add_to_field(image: &mut [u8], fixup: u32, addend: u32) {
    let field = image[fixup as usize..].first_chunk_mut().expect("a fixup is within its code");
    *field = u32::from_le_bytes(*field).wrapping_add(addend).to_le_bytes();
}

struct Writer<'a> {
    plan: &'a Plan<'a>,
    object: &'a ObjectLayout,
    image: Vec<u8>,
    /// Where these parts start. The object follows the end.
    code: u32,
    stubs: u32,
    look_ups: u32,
    words: u32,
    end: u32,
    /// The instrumented fragments, by guest address, which is the order of their numbers.
    blocks: Vec<(u32, &'a Fragment<'a>)>,
    /// Those so far for each of [`LOAD_TIME_TARGETS`].
    load_time_fixups: [Vec<u32>; 3],
}

/// An indirect stub that is not part of a fragment.
struct LoneStub {
    /// As [`Symbol::stub`].
    offsets: [u32; 2],
    code: Assembler,
}

impl Writer<'_> {
    fn glue(&self, routine: Target) -> u32 {
        self.code + PIECE_BYTES * GLUE.iter().position(|&it| it == routine).expect("it is a routine") as u32
    }

    /// An assembler at `offset`, as though the image lay just below its object, or far from one that is low.
    fn assembler_at(&self, offset: u32) -> Assembler {
        let mut asm = Assembler::default();
        asm.restart(self.address(offset));
        asm.is_movable = true;
        asm
    }

    fn address(&self, offset: u32) -> u64 {
        let end = if self.object.is_low() { NEIGHBOURHOOD } else { self.object.span.start };
        end - u64::from(self.end - offset)
    }

    fn assemble_stubs(&self) -> FxHashMap<u32, LoneStub> {
        let assemble = |(&guest, index): (&u32, u32)| {
            let mut asm = self.assembler_at(self.stubs + index * STUB_BYTES);
            let stub = IndirectStub::emit(&mut asm, self.object.span.start + u64::from(guest));
            asm.patch_branch(stub.miss_fixup, self.address(self.glue(Target::IndirectMiss)));
            asm.jump(self.address(self.code + self.plan.symbols[&guest].code));
            let offsets = [stub.start, stub.miss_fixup].map(|address| (address - self.address(0)) as u32);
            (guest, LoneStub { offsets, code: asm })
        };
        self.plan.stubs.iter().zip(0..).map(assemble).collect()
    }

    fn tables(&mut self, stubs: &FxHashMap<u32, LoneStub>) {
        let moved = |offset: u32, start: u32| if offset == 0 { 0 } else { start + offset };
        let placed = |&Symbol { key, code, words, stub }: &Symbol| Symbol {
            key,
            code: moved(code, self.code),
            words: moved(words, self.words),
            stub: if stub[0] == LONE_STUB { stubs[&key].offsets } else { stub.map(|offset| moved(offset, self.code)) },
        };
        let mut symbols: Vec<_> = self.plan.symbols.values().map(placed).collect();
        symbols.sort_unstable_by_key(|symbol| symbol.key);
        for symbol in symbols.iter().filter(|symbol| symbol.stub[0] != 0) {
            append(&mut self.image, &[IndirectTarget { guest: symbol.key, stub: symbol.stub[0] }]);
        }
        append(&mut self.image, &symbols);

        let mut states = 0;
        for (fragment, start) in &self.plan.placed {
            let has_only_sse = fragment.head.has_only_sse.into();
            let extent = Extent { code: self.code + start, states, has_only_sse, block: self.number_of(fragment) };
            append(&mut self.image, &[extent]);
            states += fragment.states.len() as u32;
        }
        append(&mut self.image, &[Extent { code: self.code + self.plan.code_end, states, has_only_sse: 0, block: 0 }]);
        self.plan.placed.iter().for_each(|(fragment, _)| append(&mut self.image, fragment.states));
    }

    fn number_of(&self, fragment: &Fragment) -> u32 {
        fragment.block.map_or(0, |block| self.blocks.partition_point(|&(start, _)| start < block.start) as u32)
    }

    /// Gives the lengths of its tables.
    fn appendix(&mut self) -> [u32; 5] {
        let fragments = || self.blocks.iter().map(|(_, fragment)| fragment);
        let blocks: Vec<_> = fragments().filter_map(|fragment| fragment.block.copied()).collect();
        let lengths: Vec<_> = fragments().flat_map(|fragment| fragment.instruction_lengths).copied().collect();
        append(&mut self.image, &blocks);
        append(&mut self.image, &lengths);
        self.image.resize(self.image.len().next_multiple_of(size_of::<u32>()), 0);
        self.load_time_fixups.iter().for_each(|fixups| append(&mut self.image, fixups));
        self.image.resize(self.image.len().next_multiple_of(PAGE as usize), 0);
        let [guest, number, offset] = self.load_time_fixups.each_ref().map(Vec::len);
        [blocks.len(), lengths.len(), guest, number, offset].map(|length| length as u32)
    }

    fn note_fixup(&mut self, fixup: u32, target: Target) {
        if let Some(index) = LOAD_TIME_TARGETS.iter().position(|&it| it == target) {
            self.load_time_fixups[index].push(fixup);
        }
    }

    /// For code whose operands all lie in the object.
    fn put_assembled(&mut self, offset: u32, asm: &Assembler) {
        self.put(offset, &asm.bytes);
        let start = self.address(0);
        let operands = asm.references.iter().filter(|reference| matches!(reference.kind, ReferenceKind::Operand));
        operands.for_each(|reference| self.note_fixup((reference.fixup - start) as u32, Target::Guest));
    }

    fn put(&mut self, offset: u32, code: &[u8]) {
        assert!(self.image.len() <= offset as usize, "each piece of code has its room");
        self.image.resize(offset as usize, INT3);
        self.image.extend_from_slice(code);
    }

    fn code(&mut self, stubs: &FxHashMap<u32, LoneStub>) {
        for routine in GLUE {
            let mut asm = Assembler::default();
            let at = |offset| Rm::Memory { base: None, index: None, shift: 0, displacement: USUAL_ADDRESS + offset };
            match routine {
                Target::Leave => asm.legacy_rm(JMP_RM, at(LowTables::LEAVE)),
                Target::IndirectMiss => asm.legacy_rm(JMP_RM, at(LowTables::INDIRECT_MISS)),
                Target::ReturnAndLeave => asm.legacy_rm(JMP_RM, at(LowTables::RETURN_AND_LEAVE)),
                _ => indirect_branch(&mut asm, USUAL_ADDRESS + LowTables::FIRST, JMP_RM),
            }
            self.put(self.glue(routine), &asm.bytes);
        }

        let mut missing = Vec::new();
        for &(fragment, start) in &self.plan.placed {
            let start = self.code + start;
            self.put(start, fragment.code);
            let number = self.number_of(&fragment);
            for &relocation in fragment.relocations {
                let fixup = start + relocation.fixup();
                let addend = match relocation.target() {
                    Target::BlockNumber => number,
                    Target::BlockOffset => number * BLOCK_STRIDE,
                    _ => self.target(relocation, &mut missing).wrapping_sub(fixup + 4),
                };
                add_to_field(&mut self.image, fixup, addend);
                self.note_fixup(fixup, relocation.target());
            }
            if fragment.head.is_hot == 0 {
                fragment.entries.iter().for_each(|entry| self.pass_on_if_hot(entry.guest, start + entry.code));
            }
        }

        for (guest, index) in self.plan.stubs.iter().zip(0..) {
            self.put_assembled(self.stubs + index * STUB_BYTES, &stubs[guest].code);
        }
        let mut asm = self.assembler_at(self.look_ups);
        for guest in missing {
            let end = asm.bytes.len() + PIECE_BYTES as usize;
            asm.constant(R11, self.object.span.start + u64::from(guest));
            asm.jump(self.address(self.glue(Target::MismatchedReturn)));
            asm.bytes.resize(end, INT3);
        }
        self.put_assembled(self.look_ups, &asm);
    }

    /// `missing` lists the guest addresses of the look-ups so far.
    fn target(&self, relocation: Relocation, missing: &mut Vec<u32>) -> u32 {
        let (symbols, guest) = (&self.plan.symbols, relocation.guest);
        match relocation.target() {
            Target::Guest => self.end + guest,
            Target::Counter => self.words + symbols[&guest].words,
            Target::History => self.words + symbols[&(guest | Symbol::HISTORY)].words,
            Target::Code => symbols.get(&guest).map(|symbol| self.code + symbol.code).unwrap_or_else(|| {
                missing.push(guest);
                self.look_ups + (missing.len() as u32 - 1) * PIECE_BYTES
            }),
            routine => self.glue(routine),
        }
    }

    /// A cold block may still be reached from the one before it.
    fn pass_on_if_hot(&mut self, guest: u32, entry: u32) {
        let code = self.plan.symbols[&guest].code;
        if code < self.plan.cold_code {
            self.image[entry as usize..][..5].copy_from_slice(&[JUMP, 0, 0, 0, 0]);
            add_to_field(&mut self.image, entry + 1, (self.code + code).wrapping_sub(entry + 5));
        }
    }
}
