//! Chooses the fragments of an image, and gives each its place.

use rustc_hash::FxHashMap;

use super::fragment::{Fragment, Target};
use super::writer::{GLUE_BYTES, write};
use super::{ObjectLayout, PATCHED_ENTRY_BYTES, Symbol};
use crate::host::x86_64::assembler::{LINE_BYTES, is_within_line};

/// In a [`Plan`], it stands for the offset of a stub that is not part of a fragment.
pub(super) const LONE_STUB: u32 = u32::MAX;

#[derive(Clone, Copy, Debug)]
pub(crate) struct LinkOptions {
    /// What the counters of cold code hold at first.
    pub hot_threshold: u32,
    /// They start as zeros.
    pub history_words: usize,
    pub is_instrumented: bool,
}

pub(crate) struct Linked<'a> {
    /// Whole pages.
    pub image: Vec<u8>,
    /// The fragments that are in it. The rest had nothing to add.
    pub fragments: Vec<&'a [u32]>,
}

/// All that is known before anything is written. Offsets are from the start of the code, or of the words.
#[derive(Default)]
pub(super) struct Plan<'a> {
    pub placed: Vec<(Fragment<'a>, u32)>,
    /// Those that only name an indirect target, and that have been given a stub.
    used_for_stubs: Vec<Fragment<'a>>,
    pub symbols: FxHashMap<u32, Symbol>,
    pub cold_code: u32,
    pub code_end: u32,
    /// The guest addresses of the indirect stubs that follow the code.
    pub stubs: Vec<u32>,
    pub look_ups: u32,
    /// The first is unused, so that no offset is 0.
    pub words: Vec<u32>,
}

/// `batches` each have whole fragments, and `text` is the object's as its file has it.
pub(crate) fn link<'a>(
    batches: &[&'a [u32]],
    object: &ObjectLayout,
    text: &[u8],
    LinkOptions { hot_threshold, history_words, is_instrumented }: LinkOptions,
) -> Linked<'a> {
    let fragments = batches
        .iter()
        .flat_map(|&(mut rest)| std::iter::from_fn(move || (!rest.is_empty()).then(|| Fragment::take(&mut rest))));
    let (hot, cold): (Vec<_>, Vec<_>) = fragments.partition(|fragment| fragment.head.is_hot != 0);
    let is_sound = |fragment: &Fragment| fragment.matches(text, (object.text.start - object.span.start) as u32);

    let mut plan = Plan { code_end: GLUE_BYTES, words: vec![0], ..Plan::default() };
    plan.symbols.reserve(cold.iter().map(|fragment| fragment.entries.len()).sum());
    for fragment in hot {
        if !plan.has_code(fragment.entries[0].guest) && is_sound(&fragment) {
            plan.place(fragment);
        }
    }
    plan.cold_code = plan.code_end;
    for &fragment in cold.iter().filter(|fragment| !fragment.code.is_empty()) {
        if !fragment.entries.iter().all(|entry| plan.has_code(entry.guest)) && is_sound(&fragment) {
            plan.place(fragment);
        }
    }
    for fragment in cold.into_iter().filter(|fragment| fragment.code.is_empty() || fragment.head.stub[0] != 0) {
        plan.provide_stub(fragment);
    }
    plan.provide_targets(&[hot_threshold], &vec![0; history_words]);
    let fragments = plan.placed.iter().map(|(fragment, _)| fragment).chain(&plan.used_for_stubs);
    Linked {
        image: write(&plan, object, is_instrumented),
        fragments: fragments.map(|fragment| fragment.words).collect(),
    }
}

impl<'a> Plan<'a> {
    fn has_code(&self, guest: u32) -> bool {
        self.symbols.contains_key(&guest)
    }

    fn place(&mut self, fragment: Fragment<'a>) {
        let head = fragment.head;
        // What may be patched must stay within a cache line, and hot loops have been aligned.
        let is_patchable = |start: u32| {
            fragment.entries.iter().all(|entry| is_within_line(start + entry.code, PATCHED_ENTRY_BYTES))
                && is_within_line(start + fragment.entries[0].code - u32::from(head.stub[1]), 4)
        };
        let suits = |&start: &u32| {
            start % LINE_BYTES == u32::from(head.place_in_line) || head.is_hot == 0 && is_patchable(start)
        };
        let start = (self.code_end..).find(suits).expect("each line has the place that the code had");
        for (index, entry) in fragment.entries.iter().enumerate() {
            let has_stub = index == 0 && head.stub[0] != 0;
            let stub =
                if has_stub { head.stub.map(|distance| start + entry.code - u32::from(distance)) } else { [0; 2] };
            let symbol = Symbol { key: entry.guest, code: start + entry.code, words: 0, stub };
            self.symbols.entry(entry.guest).or_insert(symbol);
        }
        self.code_end = start + fragment.code.len() as u32;
        self.placed.push((fragment, start));
    }

    /// For a fragment whose head is an indirect target, although the code for that may be another's.
    fn provide_stub(&mut self, fragment: Fragment<'a>) {
        let guest = fragment.entries[0].guest;
        if let Some(symbol) = self.symbols.get_mut(&guest).filter(|symbol| symbol.stub[0] == 0) {
            symbol.stub[0] = LONE_STUB;
            self.stubs.push(guest);
            self.used_for_stubs.push(fragment);
        }
    }

    /// Makes room for the look-ups and the words that the code refers to. These are their first values.
    fn provide_targets(&mut self, counter: &[u32], history: &[u32]) {
        for relocation in self.placed.iter().flat_map(|(fragment, _)| fragment.relocations) {
            let (key, values) = match relocation.target() {
                Target::Counter => (relocation.guest, counter),
                Target::History => (relocation.guest | Symbol::HISTORY, history),
                target => {
                    self.look_ups += u32::from(target == Target::Code && !self.symbols.contains_key(&relocation.guest));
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
}
