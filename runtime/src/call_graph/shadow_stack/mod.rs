//! A shadow stack that turns records into a call graph.
//!
//! Frames are matched by the guest's stack pointer and not by pairing calls with returns, so `longjmp` and exceptions
//! just end several at once. A tail call gets a frame that ends with the one it came from. A function's cost is taken
//! only when its outermost frame ends, so recursion is not counted twice. If only some functions are selected, the stack is
//! empty outside them.

mod fast_path;
mod frames;
mod inclusive;
mod selection;
mod suspended;
mod switches;

use plait_frontend::call_events::EventKind;
use plait_frontend::ir::Reg;
use plait_frontend::state::Registers;

use self::frames::{Frame, Frames, Role, Tables};
use self::inclusive::InclusiveEvents;
pub(super) use self::selection::SelectedStarts;
use self::selection::Toggles;
pub(super) use self::suspended::SuspendedStacks;
use super::contexts::ThreadContexts;
use super::costs::Costs;
use super::links::{Link, Links};
use super::simulation::AllOutcomes;
use crate::call_graph::CallGraph;
use crate::call_graph::thread::CallEvent;
use crate::cpu::Record;
use crate::linux::lock;

/// The size of a return address.
const WORD: u64 = 8;

pub(super) struct ShadowStack {
    stack: Frames,
    /// The thread's clock at the latest record, less any time for which it has not collected.
    now: u64,
    /// The clock at which the thread has stopped. Its memory is as a record with this clock left it.
    stopped_at: u64,
    /// The instructions of the outermost frames that have ended since they were last handed in.
    counted: u64,
    pub links: Links,
    contexts: Option<ThreadContexts>,
    counts_all: bool,
    may_be_in_handler: bool,
    expects_switch: bool,
    toggles: Option<Toggles>,
    events: Option<InclusiveEvents>,
}

impl ShadowStack {
    pub fn new(counts_all: bool, now: u64, graph: &CallGraph) -> ShadowStack {
        ShadowStack {
            stack: Frames::default(),
            now,
            stopped_at: now,
            counted: 0,
            links: Links::default(),
            contexts: graph.detail.keeps_contexts.then(ThreadContexts::default),
            counts_all,
            may_be_in_handler: false,
            expects_switch: false,
            toggles: graph.collection.map(|collection| Toggles::new(collection, now, graph)),
            events: graph.simulation.is_inclusive.then(InclusiveEvents::default),
        }
    }

    #[inline]
    fn top(&mut self) -> &mut Frame {
        self.stack.top()
    }

    fn link(&mut self, number: u32) -> &mut Link {
        &mut self.links.all[number as usize]
    }

    fn tables(&mut self) -> Tables<'_, Option<ThreadContexts>> {
        Tables { links: &mut self.links.all, depths: &mut self.links.depths, contexts: &mut self.contexts }
    }

    /// For the tracer to add to, if calls are to be charged with events.
    #[inline]
    pub fn running_events(&mut self) -> Option<&mut AllOutcomes> {
        self.events.as_mut().map(|events| &mut events.running)
    }

    /// Follows the records up to the first that is not of a call, return or jump, and gives the rest.
    #[inline]
    pub fn follow<'a>(&mut self, mut records: &'a [Record], graph: &CallGraph) -> &'a [Record] {
        while let Some(record) = records.first().filter(|record| record.event().is_transfer()) {
            if std::mem::take(&mut self.expects_switch) {
                self.follow_switch(record, graph);
            } else if self.stack.is_empty() && !self.counts_all {
                records = self.follow_unselected(records, graph);
                continue;
            } else {
                if self.toggles.is_none() && self.events.is_none() {
                    records = self.follow_fast(records);
                }
                let Some(record) = records.first().filter(|record| record.event().is_transfer()) else { break };
                self.follow_any(record, graph);
            }
            records = &records[1..];
        }
        records
    }

    fn follow_any(&mut self, record: &Record, graph: &CallGraph) {
        self.advance(record.clock);
        if record.event().is_call() {
            self.follow_call(record, record.stack().wrapping_sub(WORD), graph);
        } else if !record.event().is(EventKind::Return) {
            self.follow_jump(record, graph);
        } else if !self.follow_far_return(record, graph)
            && self.unwind(record.stack().saturating_add(1)) != record.value
        {
            self.follow_jump(&past_return(record), graph);
        }
    }

    fn follow_call(&mut self, record: &Record, stack: u64, graph: &CallGraph) {
        let link = self.links.of(record, graph);
        let Link { source, caller, .. } = *self.link(link);
        self.unwind(stack.saturating_add(1));
        if self.top().function != caller {
            self.resume_at(source, graph);
        }
        self.call(link, stack, source + 1, graph);
    }

    fn follow_jump(&mut self, record: &Record, graph: &CallGraph) {
        self.unwind(record.stack());
        let Frame { stack, return_address, link: incoming, role, is_resolver, .. } = *self.top();
        let link = if role == Role::Stub || is_resolver {
            // The call goes on as if there had been no stub.
            self.pop();
            let link = self.links.past(incoming, record, graph);
            if return_address != 0 {
                self.call(link, stack, return_address, graph);
                self.top().is_resolver = record.stack() < stack;
                return;
            }
            link
        } else {
            self.links.of(record, graph)
        };
        let Link { caller, callee, is_to_start, .. } = *self.link(link);
        if !self.return_to(callee) {
            let stack = if self.stack.is_empty() && is_to_start { record.stack() } else { self.top().stack };
            self.call(link, stack, 0, graph);
        } else if is_to_start && caller != callee && self.is_collecting() {
            self.link(link).cost.calls += 1;
        }
    }

    /// Goes back to `function` if the top frame came from it by jumps, as a function's cold part does.
    fn return_to(&mut self, function: u32) -> bool {
        let stack = self.top().stack;
        let mut by_jumps = self.stack.frames().iter().rev().take_while(|frame| frame.stack == stack);
        let Some(depth) = by_jumps.position(|frame| frame.function == function) else { return false };
        self.truncate(self.stack.frames().len() - depth);
        true
    }

    fn latest_handler(&mut self) -> Option<usize> {
        if !self.may_be_in_handler {
            return None;
        }
        let found = self.stack.frames().iter().rposition(|frame| frame.is_handler);
        self.may_be_in_handler = found.is_some();
        found
    }

    /// Makes the function at `address` the current one, when no record says how the thread got there.
    #[cold]
    pub fn resume_at(&mut self, address: u64, graph: &CallGraph) {
        let function = lock(&graph.process).function(address);
        let is_counted =
            self.counts_all || !self.stack.is_empty() || function.is_selected && address == function.range.start;
        if is_counted && !self.return_to(function.number) {
            let link = self.links.root(function.range.start, graph);
            let stack = self.top().stack;
            self.push(link, stack, 0);
        }
    }

    pub fn enter_handler(&mut self, regs: &Registers, graph: &CallGraph) {
        let link = self.links.root(regs.rip, graph);
        // The frame outlasts the handler's own return, which leads to the code that calls `rt_sigreturn`.
        self.call(link, regs[Reg::RSP].saturating_add(WORD), 0, graph);
        if !self.stack.is_empty() {
            self.top().is_handler = true;
            self.may_be_in_handler = true;
        }
    }

    pub fn leave_handler(&mut self, regs: &Registers, graph: &CallGraph) {
        if let Some(handler) = self.latest_handler() {
            self.truncate(handler);
        }
        self.unwind(regs[Reg::RSP]);
        self.resume_at(regs.rip, graph);
    }

    /// Ends the frames below `stack`, and gives the return address of the last.
    fn unwind(&mut self, stack: u64) -> u64 {
        let mut return_address = 0;
        while self.top().stack < stack {
            return_address = self.top().return_address;
            self.pop();
        }
        return_address
    }

    fn truncate(&mut self, length: usize) {
        while self.stack.frames().len() > length {
            self.pop();
        }
    }

    fn call(&mut self, mut link: u32, stack: u64, return_address: u64, graph: &CallGraph) {
        if self.stack.is_empty() {
            if !self.counts_all && !self.link(link).begins_selection() {
                return;
            }
            // An edge from a function that is not counted is left out.
            let target = self.link(link).target;
            link = self.links.root(target, graph);
        }
        self.push(link, stack, return_address);
        self.link(link).cost.calls += u64::from(self.top().role == Role::Counted && self.is_collecting());
    }

    fn push(&mut self, link: u32, stack: u64, return_address: u64) {
        let Link { callee: function, is_to_stub, .. } = *self.link(link);
        let frame = Frame { stack, return_address, function, link, ..self.stack.top().above(self.now) };
        let frame = if is_to_stub { Frame { role: Role::Stub, ..frame } } else { self.tables().begin(frame) };
        self.stack.push(frame);
        self.events.iter_mut().for_each(InclusiveEvents::begin);
        self.toggle_for(&frame, 1);
    }

    fn pop(&mut self) {
        let frame = self.stack.pop();
        let (below, now) = (*self.top(), self.now);
        let elapsed = now.wrapping_sub(frame.entered);
        match frame.role {
            Role::Counted => self.tables().end(&frame, below.context, now),
            _ => self.link(frame.link).charge(elapsed),
        }
        match below.role {
            Role::Counted => {}
            Role::Stub => self.link(below.link).charge(elapsed.wrapping_neg()),
            Role::None => self.counted = self.counted.wrapping_add(elapsed),
        }
        if let Some(events) = &mut self.events {
            let is_outermost = frame.role == Role::Counted && self.links.depths[frame.function as usize] == 0;
            events.end(is_outermost.then_some(frame.link));
        }
        self.toggle_for(&frame, 0);
    }

    /// Moves everything so far into `costs`, calls under way included, and says how many instructions there were.
    pub fn move_into(&mut self, costs: &mut Costs) -> u64 {
        let (under_way, toggles) = (self.stack.frames()[1..].to_vec(), self.toggles.take());
        self.truncate(1);
        self.toggles = toggles;
        for frame in under_way {
            self.links.depths[frame.function as usize] += u32::from(frame.role == Role::Counted);
            self.stack.push(Frame { entered: self.now, ..frame });
            self.events.iter_mut().for_each(InclusiveEvents::begin);
        }
        self.links.move_into(&mut costs.graph);
        if let Some(contexts) = &mut self.contexts {
            contexts.move_into(&mut costs.graph.contexts);
        }
        if let Some(events) = &mut self.events {
            events.move_into(&mut costs.edge_events, &self.links);
        }
        std::mem::take(&mut self.counted)
    }
}

/// A return, as the jump that it is once it has popped its address.
fn past_return(record: &Record) -> Record {
    Record { address: record.stack().saturating_add(WORD), ..*record }
}
