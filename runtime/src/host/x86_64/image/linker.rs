//! Joins fragments into an image.
//!
//! An image has its tables, then glue, hot code, cold code and stubs, and on pages of their own the words that cold code
//! writes. A stub stands for a guest address that has no fragment, and looks it up as an indirect jump would.

use bytemuck::{Pod, cast_slice};
use plait_frontend::ir::Size;
use rustc_hash::FxHashMap;

use super::fragment::{Fragment, LINE_BYTES, Relocation, Target};
use super::{Extent, Header, JUMP, ObjectLayout, Symbol};
use crate::host::x86_64::assembler::{Assembler, Rm};
use crate::host::x86_64::emit::indirect_branch;
use crate::host::x86_64::encodings::{INT3, JMP_RM};
use crate::host::x86_64::low_memory::{Constants, LowTable};
use crate::host::x86_64::registers::R11;
use crate::memory::PAGE;

/// Each piece of glue, and each stub, has this much room.
const PIECE_BYTES: u32 = 12;
const GLUE: [Target; 3] = [Target::Leave, Target::IndirectMiss, Target::MismatchedReturn];

/// What the words of cold code hold at first.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LinkOptions {
    pub hot_threshold: u32,
    /// They are zeros.
    pub history_words: usize,
}

pub(crate) struct Linked<'a> {
    /// Whole pages.
    pub image: Vec<u8>,
    /// The fragments that are in it. The rest had nothing to add.
    pub fragments: Vec<&'a [u32]>,
}

/// All that is known before anything is written. Offsets are from the start of the code, or of the words.
#[derive(Default)]
struct Plan<'a> {
    placed: Vec<(Fragment<'a>, u32)>,
    symbols: FxHashMap<u32, Symbol>,
    cold_code: u32,
    code_end: u32,
    stubs: u32,
    /// The first is unused, so that no offset is 0.
    words: Vec<u32>,
}

/// `batches` each have whole fragments, and `text` is the object's as its file has it.
pub(crate) fn link<'a>(
    batches: &[&'a [u32]],
    object: &ObjectLayout,
    text: &[u8],
    LinkOptions { hot_threshold, history_words }: LinkOptions,
) -> Linked<'a> {
    let fragments = batches
        .iter()
        .flat_map(|&(mut rest)| std::iter::from_fn(move || (!rest.is_empty()).then(|| Fragment::take(&mut rest))));
    let (hot, cold): (Vec<_>, Vec<_>) = fragments.partition(|fragment| fragment.head.is_hot != 0);
    let is_sound = |fragment: &Fragment| fragment.matches(text, (object.text.start - object.span.start) as u32);

    let mut plan = Plan { code_end: GLUE.len() as u32 * PIECE_BYTES, words: vec![0], ..Plan::default() };
    plan.symbols.reserve(cold.iter().map(|fragment| fragment.entries.len()).sum());
    for fragment in hot {
        if !plan.has_code(fragment.entries[0].guest) && is_sound(&fragment) {
            plan.place(fragment);
        }
    }
    plan.cold_code = plan.code_end;
    for fragment in cold {
        if !fragment.entries.iter().all(|entry| plan.has_code(entry.guest)) && is_sound(&fragment) {
            plan.place(fragment);
        }
    }
    plan.provide_targets(&[hot_threshold], &vec![0; history_words]);
    Linked { image: plan.write(object), fragments: plan.placed.iter().map(|(fragment, _)| fragment.words).collect() }
}

fn append<Item: Pod>(image: &mut Vec<u8>, items: &[Item]) {
    image.extend_from_slice(cast_slice(items));
}

/// Adds the distance to `target` to the displacement at `fixup`.
fn aim(image: &mut [u8], fixup: u32, target: u32) {
    let field = image[fixup as usize..].first_chunk_mut().expect("a fixup is within its code");
    *field = u32::from_le_bytes(*field).wrapping_add(target.wrapping_sub(fixup + 4)).to_le_bytes();
}

impl<'a> Plan<'a> {
    fn has_code(&self, guest: u32) -> bool {
        self.symbols.contains_key(&guest)
    }

    fn place(&mut self, fragment: Fragment<'a>) {
        let head = fragment.head;
        // What may be patched must stay within a cache line, and hot loops have been aligned.
        let is_within_line = |offset: u32| offset % LINE_BYTES <= LINE_BYTES - size_of::<u64>() as u32;
        let patched = || {
            let stub = (head.stub[0] != 0).then(|| fragment.entries[0].code - u32::from(head.stub[1]));
            fragment.entries.iter().map(|entry| entry.code).chain(stub)
        };
        let suits = |start: &u32| match head.is_hot {
            0 => patched().all(|offset| is_within_line(start + offset)),
            _ => start % LINE_BYTES == u32::from(head.place_in_line),
        };
        let Some(start) = (self.code_end..self.code_end + LINE_BYTES).find(suits) else { return };
        for (index, entry) in fragment.entries.iter().enumerate() {
            let stub = if index == 0 { head.stub } else { [0; 2] };
            let symbol = Symbol { key: entry.guest, code: start + entry.code, words: 0, stub };
            self.symbols.entry(entry.guest).or_insert(symbol);
        }
        self.code_end = start + fragment.code.len() as u32;
        self.placed.push((fragment, start));
    }

    /// Makes room for the stubs and the words that the code refers to. These are their first values.
    fn provide_targets(&mut self, counter: &[u32], history: &[u32]) {
        for relocation in self.placed.iter().flat_map(|(fragment, _)| fragment.relocations) {
            let (key, values) = match relocation.target() {
                Target::Counter => (relocation.guest, counter),
                Target::History => (relocation.guest | Symbol::HISTORY, history),
                target => {
                    self.stubs += u32::from(target == Target::Code && !self.symbols.contains_key(&relocation.guest));
                    continue;
                }
            };
            let symbol = self.symbols.entry(key).or_insert(Symbol { key, ..Symbol::default() });
            if symbol.words == 0 {
                symbol.words = size_of_val(&self.words[..]) as u32;
                self.words.extend(values);
            }
        }
    }

    fn write(&self, object: &ObjectLayout) -> Vec<u8> {
        let states: usize = self.placed.iter().map(|(fragment, _)| fragment.states.len()).sum();
        let (symbols, extents) = (self.symbols.len(), self.placed.len() + 1);
        let tables = size_of::<Header>() + symbols * size_of::<Symbol>() + extents * size_of::<Extent>() + states * 4;
        let code = (tables as u32).next_multiple_of(LINE_BYTES);
        let words = (code + self.code_end + self.stubs * PIECE_BYTES).next_multiple_of(PAGE as u32);
        let end = (words + size_of_val(&self.words[..]) as u32).next_multiple_of(PAGE as u32);
        let mut writer = Writer { plan: self, object, image: Vec::with_capacity(end as usize), code, words, end };

        let (indirect_miss, cold_code) = (writer.glue(Target::IndirectMiss), code + self.cold_code);
        let [symbols, extents, states] = [symbols, extents, states].map(|length| length as u32);
        append(&mut writer.image, &[Header { symbols, extents, states, indirect_miss, cold_code }]);
        writer.tables();
        writer.code();
        writer.image.resize(words as usize, INT3);
        append(&mut writer.image, &self.words);
        writer.image.resize(end as usize, 0);
        writer.image
    }
}

struct Writer<'a> {
    plan: &'a Plan<'a>,
    object: &'a ObjectLayout,
    image: Vec<u8>,
    /// Where these parts start. The object follows the end.
    code: u32,
    words: u32,
    end: u32,
}

impl Writer<'_> {
    fn glue(&self, routine: Target) -> u32 {
        self.code + PIECE_BYTES * GLUE.iter().position(|&it| it == routine).expect("it is a routine") as u32
    }

    fn tables(&mut self) {
        let moved = |offset: u32, start: u32| if offset == 0 { 0 } else { start + offset };
        let placed =
            |it: &Symbol| Symbol { code: moved(it.code, self.code), words: moved(it.words, self.words), ..*it };
        let mut symbols: Vec<_> = self.plan.symbols.values().map(placed).collect();
        symbols.sort_unstable_by_key(|symbol| symbol.key);
        append(&mut self.image, &symbols);

        let mut states = 0;
        for (fragment, start) in &self.plan.placed {
            let has_only_sse = fragment.head.has_only_sse.into();
            append(&mut self.image, &[Extent { code: self.code + start, states, has_only_sse }]);
            states += fragment.states.len() as u32;
        }
        append(&mut self.image, &[Extent { code: self.code + self.plan.code_end, states, has_only_sse: 0 }]);
        self.plan.placed.iter().for_each(|(fragment, _)| append(&mut self.image, fragment.states));
    }

    fn put(&mut self, offset: u32, code: &[u8]) {
        assert!(self.image.len() <= offset as usize, "each piece of code has its room");
        self.image.resize(offset as usize, INT3);
        self.image.extend_from_slice(code);
    }

    fn code(&mut self) {
        let mut asm = Assembler::default();
        for routine in GLUE {
            asm.restart(0);
            let displacement = LowTable::Constants.usual_address();
            let at = |offset| Rm::Memory { base: None, index: None, shift: 0, displacement: displacement + offset };
            match routine {
                Target::Leave => asm.legacy_rm(JMP_RM, at(Constants::LEAVE)),
                Target::IndirectMiss => asm.legacy_rm(JMP_RM, at(Constants::INDIRECT_MISS)),
                _ => indirect_branch(&mut asm, LowTable::FirstTargets.usual_address(), JMP_RM),
            }
            self.put(self.glue(routine), &asm.bytes);
        }

        let mut missing = Vec::new();
        for &(fragment, start) in &self.plan.placed {
            let start = self.code + start;
            self.put(start, fragment.code);
            for &relocation in fragment.relocations {
                let target = self.target(relocation, &mut missing);
                aim(&mut self.image, start + relocation.fixup(), target);
            }
            if fragment.head.is_hot == 0 {
                fragment.entries.iter().for_each(|entry| self.pass_on_if_hot(entry.guest, start + entry.code));
            }
        }

        for (index, guest) in missing.into_iter().enumerate() {
            asm.restart(self.stub(index).into());
            if self.object.is_low() {
                asm.constant(R11, self.object.span.start + u64::from(guest));
            } else {
                asm.lea(Size::B64, R11, Rm::Relative((self.end + guest).into()));
            }
            asm.jump(self.glue(Target::MismatchedReturn).into());
            self.put(self.stub(index), &asm.bytes);
        }
    }

    fn stub(&self, index: usize) -> u32 {
        self.code + self.plan.code_end + index as u32 * PIECE_BYTES
    }

    /// `missing` lists the guest addresses of the stubs so far.
    fn target(&self, relocation: Relocation, missing: &mut Vec<u32>) -> u32 {
        let (symbols, guest) = (&self.plan.symbols, relocation.guest);
        match relocation.target() {
            Target::Guest => self.end + guest,
            Target::Counter => self.words + symbols[&guest].words,
            Target::History => self.words + symbols[&(guest | Symbol::HISTORY)].words,
            Target::Code => symbols.get(&guest).map(|symbol| self.code + symbol.code).unwrap_or_else(|| {
                missing.push(guest);
                self.stub(missing.len() - 1)
            }),
            routine => self.glue(routine),
        }
    }

    /// A cold block may still be reached from the one before it.
    fn pass_on_if_hot(&mut self, guest: u32, entry: u32) {
        let code = self.plan.symbols[&guest].code;
        if code < self.plan.cold_code {
            self.image[entry as usize..][..5].copy_from_slice(&[JUMP, 0, 0, 0, 0]);
            aim(&mut self.image, entry + 1, self.code + code);
        }
    }
}
