//! The ways from one function to another that a thread has taken, and what each has cost.

use plait_frontend::form::notes::{Kind, Passage, Subject};
use rustc_hash::FxHashMap;

use super::{Contexts, Function, Note};
use crate::engine::Engine;

const RECENT: usize = 1 << 16;

pub(super) type Recent = [u32; RECENT];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cost {
    pub calls: u64,
    /// With those of callees. For a [stub](Function::is_stub), without, and its calls are not counted.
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
    pub subject: Subject,
    /// The last byte of the instruction, or 0 if the link is an [entrance](Links::entrance).
    pub source: u64,
    pub target: u64,
    pub cost: Cost,
    /// What [`Links::past`] last gave for this link, unless that was to a stub. At first, no link has this number.
    pub onward: u32,
    pub caller: u32,
    pub callee: u32,
    /// Whether the target is the callee's first instruction.
    pub is_to_start: bool,
    pub is_to_stub: bool,
    pub is_selected: bool,
}

impl Link {
    #[inline]
    pub fn charge(&mut self, instructions: u64) {
        self.cost.instructions = self.cost.instructions.wrapping_add(instructions);
    }

    #[inline]
    pub fn is_for(&self, subject: Subject, noted_target: u64) -> bool {
        self.subject == subject && (!subject.has_target_value() || self.target == noted_target)
    }
}

pub(super) struct Links {
    /// The first stands for none.
    pub all: Vec<Link>,
    numbers: FxHashMap<(Subject, u64), u32>,
    /// The latest link in each [`slot`]. Looking here takes half as long as in `numbers`.
    pub recent: Box<Recent>,
    /// How many frames each callee has on the stack.
    pub depths: Vec<u32>,
}

/// Passages with neighbouring numbers tend to run together, so direct ones stay neighbours.
#[inline(always)]
pub(super) fn slot(subject: Subject, noted_target: u64) -> usize {
    const SCATTER: u64 = 0x9e37_79b9_7f4a_7c15;
    (subject.number() as usize + (noted_target.wrapping_mul(SCATTER) >> 48) as usize) % RECENT
}

impl Default for Links {
    fn default() -> Links {
        let none = Link { subject: Subject(u32::MAX), ..Link::default() };
        let recent = vec![0; RECENT].try_into().expect("it has that length");
        Links { all: vec![none], numbers: FxHashMap::default(), recent, depths: Vec::new() }
    }
}

impl Links {
    pub fn of(&mut self, note: &Note, engine: &Engine) -> u32 {
        self.number(note.subject, note.target(), engine)
    }

    fn number(&mut self, subject: Subject, noted_target: u64, engine: &Engine) -> u32 {
        let slot = slot(subject, noted_target);
        if !self.all[self.recent[slot] as usize].is_for(subject, noted_target) {
            self.recent[slot] = self.find_or_add(subject, noted_target, engine);
        }
        self.recent[slot]
    }

    /// The link that stands for `way_in` and for the jump in `note` together.
    pub fn past(&mut self, way_in: u32, note: &Note, engine: &Engine) -> u32 {
        let jump = self.of(note, engine);
        let subject = Subject::new(Kind::IndirectCall, self.all[way_in as usize].subject.number());
        let onward = self.number(subject, self.all[jump as usize].target, engine);
        if !self.all[onward as usize].is_to_stub {
            self.all[way_in as usize].onward = onward;
        }
        onward
    }

    /// A link from nowhere, for a function that nothing counted has called.
    pub fn entrance(&mut self, target: u64, engine: &Engine) -> u32 {
        self.number(Subject::new(Kind::IndirectCall, 0), target, engine)
    }

    #[inline(never)]
    fn find_or_add(&mut self, subject: Subject, noted_target: u64, engine: &Engine) -> u32 {
        *self.numbers.entry((subject, noted_target)).or_insert_with(|| {
            let link = engine.with_book(|book| {
                let Passage { source, target } = book.passage(subject.number());
                let target = target.filter(|_| !subject.has_target_value()).unwrap_or(noted_target);
                let caller = book.function(if source == 0 { target } else { source }).number;
                let Function { number, range, is_stub, is_selected } = book.function(target);
                Link {
                    subject,
                    source,
                    target,
                    cost: Cost::default(),
                    onward: u32::MAX,
                    caller,
                    callee: number,
                    is_to_start: target == range.start,
                    is_to_stub: is_stub && source != 0,
                    is_selected,
                }
            });
            self.depths.resize(self.depths.len().max(link.callee as usize + 1), 0);
            self.all.push(link);
            self.all.len() as u32 - 1
        })
    }

    pub fn forget_addresses(&mut self) {
        self.numbers.clear();
        self.recent.fill(0);
    }

    pub fn move_into(&mut self, graph: &mut Graph) {
        graph.functions.resize(graph.functions.len().max(self.depths.len()), Cost::default());
        for link in self.all.iter_mut().filter(|link| link.cost != Cost::default()) {
            let cost = std::mem::take(&mut link.cost);
            if !link.is_to_stub {
                graph.functions[link.callee as usize].add(cost);
            }
            if let from @ 1.. = link.source {
                graph.edges.entry(Edge { caller: link.caller, from, callee: link.callee }).or_default().add(cost);
            }
        }
    }
}
