//! The ways from one function to another that a thread has taken, and what each has cost.

use plait_frontend::form::counting::Passage;
use rustc_hash::FxHashMap;

use super::{Contexts, Function, Note};
use crate::engine::Engine;

const RECENT_BITS: u32 = 15;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cost {
    pub calls: u64,
    /// With those of callees. For a [stub](Function::is_stub), without.
    pub instructions: u64,
}

impl Cost {
    fn add(&mut self, more: Cost) {
        *self =
            Cost { calls: self.calls + more.calls, instructions: self.instructions.wrapping_add(more.instructions) };
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Edge {
    pub caller: u32,
    /// The last byte of the instruction.
    pub from: u64,
    pub callee: u32,
}

/// The calls of all threads.
#[derive(Default)]
pub struct Graph {
    /// By [`Function::number`]. Those at the end may be missing.
    pub functions: Vec<Cost>,
    pub edges: FxHashMap<Edge, Cost>,
    pub contexts: Contexts,
}

/// All that following a note needs, in one cache line.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct Link {
    /// The note's subject and value.
    key: (u64, u64),
    pub target: u64,
    pub cost: Cost,
    /// The context that it was last followed from, and the one that it led to. A link to a stub has no context of
    /// its own, and keeps here the link that [`Links::past`] last gave.
    pub latest: (u32, u32),
    pub caller: u32,
    pub callee: u32,
    /// Of the target, from the start of the callee.
    pub offset: u32,
    pub is_to_stub: bool,
    pub is_selected: bool,
}

impl Link {
    /// The last byte of the instruction, or 0 if the link is an [entrance](Links::entrance).
    pub fn source(&self) -> u64 {
        Passage::of(self.key.0).1
    }

    #[inline]
    pub fn charge(&mut self, instructions: u64) {
        self.cost.instructions = self.cost.instructions.wrapping_add(instructions);
    }
}

pub(super) struct Links {
    /// The first stands for none.
    pub all: Vec<Link>,
    numbers: FxHashMap<(u64, u64), u32>,
    /// The latest link with each hash. Looking here takes half as long as in `numbers`.
    recent: Box<[u32; 1 << RECENT_BITS]>,
    /// How many frames each callee has on the stack.
    pub frames: Vec<u32>,
}

impl Default for Links {
    fn default() -> Links {
        let none = Link { key: (u64::MAX, 0), ..Link::default() };
        let recent = vec![0; 1 << RECENT_BITS].try_into().expect("it has that length");
        Links { all: vec![none], numbers: FxHashMap::default(), recent, frames: Vec::new() }
    }
}

impl Links {
    #[inline(always)]
    pub fn number(&mut self, subject: u64, value: u64, engine: &Engine) -> u32 {
        const SCATTER: u64 = 0x9e37_79b9_7f4a_7c15;
        let slot = (subject.wrapping_add(value << 20).wrapping_mul(SCATTER) >> (u64::BITS - RECENT_BITS)) as usize;
        if self.all[self.recent[slot] as usize].key != (subject, value) {
            self.recent[slot] = self.find_or_add(subject, value, engine);
        }
        self.recent[slot]
    }

    /// The link that stands for `way_in` and for the jump in `note` together.
    #[inline]
    pub fn past(&mut self, way_in: u32, note: &Note, engine: &Engine) -> u32 {
        let stub = &self.all[way_in as usize];
        let (source, is_stub, latest) = (stub.source(), stub.is_to_stub, stub.latest.1);
        let target = (stub.target - u64::from(stub.offset)).wrapping_add(note.value);
        let is_indirect = Passage::of(note.subject).0 == Passage::IndirectJump;
        if is_stub && is_indirect && self.all[latest as usize].target == target && latest != 0 {
            return latest;
        }
        let jump = self.number(note.subject, note.value, engine);
        let onward = self.number(Passage::Call.at(source), self.all[jump as usize].target, engine);
        if is_stub {
            self.all[way_in as usize].latest.1 = onward;
        }
        onward
    }

    /// A link from nowhere, for a function that nothing counted has called.
    pub fn entrance(&mut self, target: u64, engine: &Engine) -> u32 {
        self.number(Passage::Call.at(0), target, engine)
    }

    #[inline(never)]
    fn find_or_add(&mut self, subject: u64, value: u64, engine: &Engine) -> u32 {
        *self.numbers.entry((subject, value)).or_insert_with(|| {
            let (passage, source) = Passage::of(subject);
            let (caller, target, Function { number, range, is_stub, is_selected }) = engine.with_book(|book| {
                let caller = book.function(if source == 0 { value } else { source });
                let target =
                    if passage == Passage::IndirectJump { caller.range.start.wrapping_add(value) } else { value };
                (caller.number, target, book.function(target))
            });
            self.frames.resize(self.frames.len().max(number as usize + 1), 0);
            self.all.push(Link {
                key: (subject, value),
                target,
                cost: Cost::default(),
                latest: (u32::MAX, Contexts::ROOT),
                caller,
                callee: number,
                offset: (target - range.start) as u32,
                is_to_stub: is_stub && source != 0,
                is_selected,
            });
            self.all.len() as u32 - 1
        })
    }

    pub fn forget_addresses(&mut self) {
        self.numbers.clear();
        self.recent.fill(0);
    }

    pub fn move_into(&mut self, graph: &mut Graph) {
        graph.functions.resize(graph.functions.len().max(self.frames.len()), Cost::default());
        for link in self.all.iter_mut().filter(|link| link.cost != Cost::default()) {
            let cost = std::mem::take(&mut link.cost);
            if !link.is_to_stub {
                graph.functions[link.callee as usize].add(cost);
            }
            if let from @ 1.. = link.source() {
                graph.edges.entry(Edge { caller: link.caller, from, callee: link.callee }).or_default().add(cost);
            }
        }
    }
}
