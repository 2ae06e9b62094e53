//! Decides what counts: the calls of selected functions, or else whatever runs while collection is toggled on.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use plait_frontend::call_events::EventKind;

use super::frames::{Frame, Role};
use super::{ShadowStack, WORD, past_return};
use crate::call_graph::thread::CallEvent;
use crate::call_graph::{CallGraph, Collection};
use crate::cpu::Record;

/// A Bloom filter of the addresses at which selected functions start, once they have been translated.
#[derive(Default)]
pub struct SelectedStarts(AtomicU64);

impl SelectedStarts {
    fn bit(address: u64) -> u64 {
        1 << (address % 61)
    }

    pub fn add(&self, address: u64) {
        self.0.fetch_or(SelectedStarts::bit(address), Relaxed);
    }

    #[inline]
    fn may_include(&self, address: u64) -> bool {
        self.0.load(Relaxed) & SelectedStarts::bit(address) != 0
    }
}

pub struct Toggles {
    is_on: bool,
    is_instrumented: bool,
    /// The thread's own clock, at the latest record.
    clock: u64,
}

impl Toggles {
    pub fn new(collection: Collection, clock: u64, graph: &CallGraph) -> Toggles {
        Toggles { is_on: collection.collects_at_start, is_instrumented: graph.is_instrumented.load(Relaxed), clock }
    }
}

impl ShadowStack {
    /// Whether the instructions that run now count.
    #[inline]
    pub fn is_collecting(&self) -> bool {
        match &self.toggles {
            Some(toggles) => toggles.is_on && toggles.is_instrumented,
            None => self.counts_all || !self.stack.is_empty(),
        }
    }

    /// Whether the tracer's work depends on which calls are under way.
    pub fn affects_tracing(&self) -> bool {
        !self.counts_all || self.toggles.is_some() || self.events.is_some()
    }

    /// For [`Locals::set_scope`](crate::cpu::Locals::set_scope).
    pub fn scope(&self) -> u64 {
        if self.counts_all { u64::MAX } else { self.stack.frames().get(1).map_or(0, |outermost| outermost.stack) }
    }

    /// The thread has stopped with that clock, and its records follow.
    pub fn begin_batch(&mut self, stopped_at: u64, graph: &CallGraph) {
        self.stopped_at = stopped_at;
        if let Some(toggles) = &mut self.toggles {
            toggles.is_instrumented = graph.is_instrumented.load(Relaxed);
        }
    }

    #[inline]
    pub fn advance(&mut self, clock: u64) {
        let is_collecting = self.is_collecting();
        self.now = match &mut self.toggles {
            Some(toggles) => {
                let elapsed = clock.wrapping_sub(std::mem::replace(&mut toggles.clock, clock));
                self.now.wrapping_add(if is_collecting { elapsed } else { 0 })
            }
            None => clock,
        };
    }

    /// A `rep` instruction has done so many elements, and the clock has counted it again for each of its `comebacks`.
    pub fn repeated(&mut self, elements: u64, comebacks: u64) {
        if self.toggles.is_some() {
            self.now = self.now.wrapping_add(elements - comebacks);
        } else if comebacks > 0 {
            self.stack.frames_mut().iter_mut().for_each(|frame| frame.entered += comebacks);
        }
    }

    pub fn toggle(&mut self) {
        self.toggles.iter_mut().for_each(|toggles| toggles.is_on ^= true);
    }

    /// For a frame that has just begun or ended. Only a function's outermost toggles, and leaves it at that `depth`.
    #[inline]
    pub(super) fn toggle_for(&mut self, frame: &Frame, depth: u32) {
        if self.toggles.is_some()
            && frame.role == Role::Counted
            && self.link(frame.link).is_selected
            && self.links.depths[frame.function as usize] == depth
        {
            self.toggle();
        }
    }

    /// While the stack is empty, follows calls, returns and jumps up to one that enters a selected function.
    pub(super) fn follow_unselected<'a>(&mut self, mut records: &'a [Record], graph: &CallGraph) -> &'a [Record] {
        while let [record, later @ ..] = records
            && record.event().is_transfer()
        {
            records = later;
            let has_run = record.clock != self.stopped_at;
            if record.event().has_target_value() && has_run && !graph.selected_starts.may_include(record.value) {
                continue;
            }
            let link = self.links.of(record, graph);
            if !self.link(link).begins_selection() {
                continue;
            }
            let (stack, return_address) = match record.event() {
                event if event.is_call() => (record.stack().wrapping_sub(WORD), self.link(link).source + 1),
                event if event.is(EventKind::Return) => (past_return(record).stack(), 0),
                _ => (record.stack(), 0),
            };
            self.now = record.clock;
            self.call(link, stack, return_address, graph);
            let ends_it = |next: &&Record| next.event().is(EventKind::Return) && next.value == return_address;
            let Some(next) = later.first().filter(ends_it) else { break };
            self.now = next.clock;
            self.pop();
            records = &later[1..];
        }
        records
    }
}
