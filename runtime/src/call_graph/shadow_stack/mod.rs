//! A shadow stack that turns records into a call graph.
//!
//! Frames are matched by the guest's stack pointer and not by pairing calls with returns, so `longjmp` and exceptions
//! just end several at once. A tail call gets a frame that ends with the one it came from. A function's cost is taken
//! only when its outermost frame ends, so recursion is not counted twice.

mod fast_path;
mod frames;

use plait_frontend::call_events::EventKind;
use plait_frontend::ir::Reg;
use plait_frontend::state::Registers;

use self::frames::{Frame, Frames, Role, Tables};
use super::Graph;
use super::contexts::ThreadContexts;
use super::links::{Link, Links};
use crate::call_graph::CallGraph;
use crate::call_graph::thread::CallEvent;
use crate::cpu::Record;
use crate::linux::lock;

/// The size of a return address.
const WORD: u64 = 8;

pub(super) struct ShadowStack {
    stack: Frames,
    /// The thread's clock at the latest record.
    now: u64,
    /// The instructions of the outermost counted frames that have ended since the last collection.
    counted: u64,
    pub links: Links,
    contexts: Option<ThreadContexts>,
    may_be_in_handler: bool,
}

impl ShadowStack {
    pub fn new(keeps_contexts: bool) -> ShadowStack {
        let contexts = keeps_contexts.then(ThreadContexts::default);
        ShadowStack {
            stack: Frames::default(),
            now: 0,
            counted: 0,
            links: Links::default(),
            contexts,
            may_be_in_handler: false,
        }
    }

    fn top(&mut self) -> &mut Frame {
        self.stack.top()
    }

    fn link(&mut self, number: u32) -> &mut Link {
        &mut self.links.all[number as usize]
    }

    fn tables(&mut self) -> Tables<'_, Option<ThreadContexts>> {
        Tables { links: &mut self.links.all, depths: &mut self.links.depths, contexts: &mut self.contexts }
    }

    pub fn is_counting(&self) -> bool {
        self.stack.frames().last().is_some_and(|top| top.role != Role::Ignored)
    }

    pub fn advance(&mut self, clock: u64) {
        self.now = clock;
    }

    /// Leaves out one instruction that the clock has counted.
    pub fn uncount(&mut self) {
        for frame in self.stack.frames_mut() {
            frame.entered += 1;
        }
    }

    /// Follows the records up to the first that is not of a call, return or jump, and gives the rest.
    #[inline]
    pub fn follow<'a>(&mut self, mut records: &'a [Record], graph: &CallGraph) -> &'a [Record] {
        let is_transfer =
            |record: &Record| !record.event().is(EventKind::Block) && !record.event().is(EventKind::Repeat);
        while records.first().is_some_and(is_transfer) {
            records = self.follow_fast(records);
            if let Some(record) = records.first().filter(|record| is_transfer(record)) {
                self.follow_any(record, graph);
                records = &records[1..];
            }
        }
        records
    }

    fn follow_any(&mut self, record: &Record, graph: &CallGraph) {
        self.advance(record.clock);
        if record.event().is_call() {
            self.follow_call(record, record.stack().wrapping_sub(WORD), graph);
        } else if !record.event().is(EventKind::Return) {
            self.follow_jump(record, graph);
        } else if self.unwind(record.stack().saturating_add(1)) != record.value {
            self.follow_jump(&Record { address: record.stack().saturating_add(WORD), ..*record }, graph);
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
        if !(self.return_to(callee) || !is_to_start && self.escape_handler(callee, record.stack())) {
            let stack = self.top().stack;
            self.call(link, stack, 0, graph);
        } else if is_to_start && caller != callee && self.is_counting() {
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

    /// `siglongjmp` from a higher stack lowers the stack pointer, and so ends no frames by itself.
    fn escape_handler(&mut self, function: u32, stack: u64) -> bool {
        let Some(handler) = self.latest_handler() else { return false };
        let landing = self.stack.frames()[..handler].iter().rposition(|frame| frame.stack >= stack);
        let Some(landing) = landing.filter(|&index| self.stack.frames()[index].function == function) else {
            return false;
        };
        self.truncate(landing + 1);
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
        if !self.return_to(function.number) {
            let link = self.links.root(function.range.start, graph);
            let stack = self.top().stack;
            self.push(link, stack, 0);
        }
    }

    pub fn enter_handler(&mut self, regs: &Registers, graph: &CallGraph) {
        let link = self.links.root(regs.rip, graph);
        // The frame outlasts the handler's own return, which leads to the code that calls `rt_sigreturn`.
        self.call(link, regs[Reg::RSP].saturating_add(WORD), 0, graph);
        self.top().is_handler = true;
        self.may_be_in_handler = true;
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
        if !self.is_counting() && self.link(link).is_selected {
            // An edge from a function that is not counted is left out.
            let target = self.link(link).target;
            link = self.links.root(target, graph);
        }
        self.push(link, stack, return_address);
        self.link(link).cost.calls += u64::from(self.top().role == Role::Counted);
    }

    fn push(&mut self, link: u32, stack: u64, return_address: u64) {
        let Link { callee: function, is_selected, is_to_stub, .. } = *self.link(link);
        let frame = Frame { stack, return_address, function, link, ..self.stack.top().above(self.now) };
        let frame = if !self.is_counting() && !is_selected {
            frame
        } else if is_to_stub {
            Frame { role: Role::Stub, ..frame }
        } else {
            self.tables().begin(frame)
        };
        self.stack.push(frame);
    }

    fn pop(&mut self) {
        let frame = self.stack.pop();
        let below = *self.top();
        let now = self.now;
        let elapsed = self.now.wrapping_sub(frame.entered);
        match frame.role {
            Role::Ignored => return,
            Role::Stub => self.link(frame.link).charge(elapsed),
            Role::Counted => self.tables().end(&frame, below.context, now),
        }
        match below.role {
            Role::Counted => {}
            Role::Stub => self.link(below.link).charge(elapsed.wrapping_neg()),
            Role::Ignored => self.counted = self.counted.wrapping_add(elapsed),
        }
    }

    /// Moves everything so far into `graph`, calls under edge included, and says how many instructions there were.
    pub fn move_into(&mut self, graph: &mut Graph) -> u64 {
        let under_way = self.stack.frames()[1..].to_vec();
        self.truncate(1);
        for frame in under_way {
            self.links.depths[frame.function as usize] += u32::from(frame.role == Role::Counted);
            self.stack.push(Frame { entered: self.now, ..frame });
        }
        self.links.move_into(graph);
        if let Some(contexts) = &mut self.contexts {
            contexts.move_into(&mut graph.contexts);
        }
        std::mem::take(&mut self.counted)
    }
}
