//! The links from one function to another that a thread has taken, and what each has cost.

use plait_frontend::call_events::{CallSite, EventKind, EventTag};
use rustc_hash::FxHashMap;

use super::{Contexts, Function};
use crate::call_graph::CallGraph;
use crate::call_graph::thread::CallEvent;
use crate::cpu::Record;
use crate::linux::lock;

const RECENT: usize = 1 << 16;

pub(super) type RecentLinks = [u32; RECENT];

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

/// All that following a record needs, in one cache line.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct Link {
    pub event: EventTag,
    /// The last byte of the instruction, or 0 if the link is a [root](Links::root).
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

    /// Whether counting begins with it, if it has not already.
    #[inline]
    pub fn begins_selection(&self) -> bool {
        self.is_selected && self.is_to_start
    }

    /// None for a root.
    pub fn edge(&self) -> Option<Edge> {
        (self.source != 0).then_some(Edge { caller: self.caller, from: self.source, callee: self.callee })
    }

    #[inline]
    pub fn is_for(&self, event: EventTag, recorded_target: u64) -> bool {
        self.event == event && (!event.has_target_value() || self.target == recorded_target)
    }
}

pub(super) struct Links {
    /// The first stands for none.
    pub all: Vec<Link>,
    numbers: FxHashMap<(EventTag, u64), u32>,
    /// The function that each link's target lay in.
    callees: FxHashMap<u64, u32>,
    /// The latest link in each [`slot`]. Looking here takes half as long as in `numbers`.
    pub recent: Box<RecentLinks>,
    /// How many frames each callee has on the stack.
    pub depths: Vec<u32>,
}

/// Call sites with neighbouring numbers tend to run together, so direct ones stay neighbours.
#[inline(always)]
pub(super) fn slot(event: EventTag, recorded_target: u64) -> usize {
    const SCATTER: u64 = 0x9e37_79b9_7f4a_7c15;
    (event.number() as usize + (recorded_target.wrapping_mul(SCATTER) >> 48) as usize) % RECENT
}

impl Default for Links {
    fn default() -> Links {
        let none = Link { event: EventTag(u32::MAX), ..Link::default() };
        let recent = vec![0; RECENT].try_into().expect("it has that length");
        let (numbers, callees, depths) = Default::default();
        Links { all: vec![none], numbers, callees, recent, depths }
    }
}

impl Links {
    #[inline]
    pub fn of(&mut self, record: &Record, graph: &CallGraph) -> u32 {
        self.number(record.event(), record.target(), graph)
    }

    #[inline]
    pub fn number(&mut self, event: EventTag, recorded_target: u64, graph: &CallGraph) -> u32 {
        let slot = slot(event, recorded_target);
        if !self.all[self.recent[slot] as usize].is_for(event, recorded_target) {
            self.recent[slot] = self.find_or_add(event, recorded_target, graph);
        }
        self.recent[slot]
    }

    /// The link that stands for `incoming` and for the jump in `record` together.
    pub fn past(&mut self, incoming: u32, record: &Record, graph: &CallGraph) -> u32 {
        let jump = self.of(record, graph);
        let event = EventTag::new(EventKind::IndirectCall, self.all[incoming as usize].event.number());
        let onward = self.number(event, self.all[jump as usize].target, graph);
        if !self.all[onward as usize].is_to_stub {
            self.all[incoming as usize].onward = onward;
        }
        onward
    }

    /// A link from nowhere, for a function that nothing counted has called.
    #[inline]
    pub fn root(&mut self, target: u64, graph: &CallGraph) -> u32 {
        self.number(EventTag::new(EventKind::IndirectCall, 0), target, graph)
    }

    #[inline(never)]
    fn find_or_add(&mut self, event: EventTag, recorded_target: u64, graph: &CallGraph) -> u32 {
        *self.numbers.entry((event, recorded_target)).or_insert_with(|| {
            let link = {
                let mut process = lock(&graph.process);
                let CallSite { source, target } = process.call_sites.get(event.number());
                let target = if event.has_target_value() { recorded_target } else { target.unwrap_or(recorded_target) };
                let caller = process.function(if source == 0 { target } else { source }).number;
                let Function { number, range, is_stub, is_selected } = process.function(target);
                Link {
                    event,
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
            };
            self.depths.resize(self.depths.len().max(link.callee as usize + 1), 0);
            self.callees.insert(link.target, link.callee);
            self.all.push(link);
            self.all.len() as u32 - 1
        })
    }

    pub fn forget_addresses(&mut self) {
        self.numbers.clear();
        self.recent.fill(0);
    }

    /// Forgets the indirect links to `target` if the guest has generated another function there.
    pub fn forget_if_replaced(&mut self, target: u64, graph: &CallGraph) {
        let Some(&callee) = self.callees.get(&target) else { return };
        let mut process = lock(&graph.process);
        process.forget_functions();
        if process.function(target).number != callee {
            self.callees.remove(&target);
            self.numbers.retain(|&(_, recorded_target), _| recorded_target != target);
            self.recent.fill(0);
        }
    }

    pub fn move_into(&mut self, graph: &mut Graph) {
        graph.functions.resize(graph.functions.len().max(self.depths.len()), Cost::default());
        for link in self.all.iter_mut().filter(|link| link.cost != Cost::default()) {
            let cost = std::mem::take(&mut link.cost);
            if !link.is_to_stub {
                graph.functions[link.callee as usize].add(cost);
            }
            if let Some(edge) = link.edge() {
                graph.edges.entry(edge).or_default().add(cost);
            }
        }
    }
}
