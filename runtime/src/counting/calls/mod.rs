//! A shadow stack that turns notes into a call graph.
//!
//! Frames are matched by the guest's stack pointer and not by pairing calls with returns, so `longjmp` and exceptions
//! just end several at once. A tail call gets a frame that ends with the one it came from. A function's cost is taken
//! only when its outermost frame ends, so recursion is not counted twice.

mod frames;
mod plain;

use plait_frontend::form::notes::Kind;
use plait_frontend::ir::Reg;
use plait_frontend::state::Registers;

use self::frames::{Frame, Role, Stack, Tables};
use super::links::{Link, Links};
use super::{Graph, Note, ThreadContexts};
use crate::engine::Engine;

/// The size of a return address.
const WORD: u64 = 8;

pub(super) struct Calls {
    stack: Stack,
    /// The thread's clock at the latest passage.
    now: u64,
    /// The instructions of the outermost counted frames that have ended since the last collection.
    counted: u64,
    pub links: Links,
    contexts: Option<ThreadContexts>,
    may_be_in_handler: bool,
}

impl Calls {
    pub fn new(keeps_contexts: bool) -> Calls {
        let contexts = keeps_contexts.then(ThreadContexts::default);
        Calls {
            stack: Stack::default(),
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
        self.stack.frames_mut().iter_mut().for_each(|frame| frame.entered += 1);
    }

    /// Follows the notes up to the first that is not of a passage, and gives the rest.
    #[inline]
    pub fn follow<'a>(&mut self, mut notes: &'a [Note], engine: &Engine) -> &'a [Note] {
        let is_passage = |note: &Note| !note.subject.is(Kind::Run) && !note.subject.is(Kind::Repeat);
        while notes.first().is_some_and(is_passage) {
            notes = self.follow_plain(notes);
            if let Some(note) = notes.first().filter(|note| is_passage(note)) {
                self.follow_any(note, engine);
                notes = &notes[1..];
            }
        }
        notes
    }

    fn follow_any(&mut self, note: &Note, engine: &Engine) {
        self.advance(note.clock);
        if note.subject.is_call() {
            self.follow_call(note, note.stack.wrapping_sub(WORD), engine);
        } else if !note.subject.is(Kind::Return) {
            self.follow_jump(note, engine);
        } else if self.unwind(note.stack.saturating_add(1)) != note.value {
            self.follow_jump(&Note { stack: note.stack.saturating_add(WORD), ..*note }, engine);
        }
    }

    fn follow_call(&mut self, note: &Note, stack: u64, engine: &Engine) {
        let link = self.links.of(note, engine);
        let Link { source, caller, .. } = *self.link(link);
        self.unwind(stack.saturating_add(1));
        if self.top().function != caller {
            self.resume_at(source, engine);
        }
        self.call(link, stack, source + 1, engine);
    }

    fn follow_jump(&mut self, note: &Note, engine: &Engine) {
        self.unwind(note.stack);
        let Frame { stack, return_address, link: way_in, role, is_resolver, .. } = *self.top();
        let link = if role == Role::Stub || is_resolver {
            // The call goes on as if there had been no stub.
            self.pop();
            let link = self.links.past(way_in, note, engine);
            if return_address != 0 {
                self.call(link, stack, return_address, engine);
                self.top().is_resolver = note.stack < stack;
                return;
            }
            link
        } else {
            self.links.of(note, engine)
        };
        let Link { caller, callee, is_to_start, .. } = *self.link(link);
        if !(self.return_to(callee) || !is_to_start && self.escape_handler(callee, note.stack)) {
            let stack = self.top().stack;
            self.call(link, stack, 0, engine);
        } else if is_to_start && caller != callee && self.is_counting() {
            self.link(link).cost.calls += 1;
        }
    }

    /// Goes back to `function` if the top frame came from it by jumps, as a function's cold part does.
    fn return_to(&mut self, function: u32) -> bool {
        let stack = self.top().stack;
        let mut by_jumps = self.stack.frames().iter().rev().take_while(|frame| frame.stack == stack);
        let depth = by_jumps.position(|frame| frame.function == function);
        depth.inspect(|depth| self.truncate(self.stack.frames().len() - depth)).is_some()
    }

    /// `siglongjmp` from a higher stack lowers the stack pointer, and so ends no frames by itself.
    fn escape_handler(&mut self, function: u32, stack: u64) -> bool {
        let Some(handler) = self.latest_handler() else { return false };
        let landing = self.stack.frames()[..handler].iter().rposition(|frame| frame.stack >= stack);
        let landing = landing.filter(|&index| self.stack.frames()[index].function == function);
        landing.inspect(|index| self.truncate(index + 1)).is_some()
    }

    fn latest_handler(&mut self) -> Option<usize> {
        let found = self.may_be_in_handler.then(|| self.stack.frames().iter().rposition(|frame| frame.is_handler))?;
        self.may_be_in_handler = found.is_some();
        found
    }

    /// Makes the function at `address` the current one, when no note says how the thread got there.
    #[cold]
    pub fn resume_at(&mut self, address: u64, engine: &Engine) {
        let function = engine.with_book(|book| book.function(address));
        if !self.return_to(function.number) {
            let (link, stack) = (self.links.entrance(function.range.start, engine), self.top().stack);
            self.push(link, stack, 0);
        }
    }

    pub fn enter_handler(&mut self, regs: &Registers, engine: &Engine) {
        let link = self.links.entrance(regs.rip, engine);
        // The frame outlasts the handler's own return, which leads to the code that calls `rt_sigreturn`.
        self.call(link, regs[Reg::RSP].saturating_add(WORD), 0, engine);
        (self.top().is_handler, self.may_be_in_handler) = (true, true);
    }

    pub fn leave_handler(&mut self, regs: &Registers, engine: &Engine) {
        if let Some(handler) = self.latest_handler() {
            self.truncate(handler);
        }
        self.unwind(regs[Reg::RSP]);
        self.resume_at(regs.rip, engine);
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
        (length..self.stack.frames().len()).for_each(|_| self.pop());
    }

    fn call(&mut self, mut link: u32, stack: u64, return_address: u64, engine: &Engine) {
        if !self.is_counting() && self.link(link).is_selected {
            // An edge from a function that is not counted is left out.
            let target = self.link(link).target;
            link = self.links.entrance(target, engine);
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
        let (below, now, elapsed) = (*self.top(), self.now, self.now.wrapping_sub(frame.entered));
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

    /// Moves everything so far into `graph`, calls under way included, and says how many instructions there were.
    pub fn move_into(&mut self, graph: &mut Graph) -> u64 {
        let under_way = self.stack.frames()[1..].to_vec();
        self.truncate(1);
        for frame in under_way {
            self.links.depths[frame.function as usize] += u32::from(frame.role == Role::Counted);
            self.stack.push(Frame { entered: self.now, ..frame });
        }
        self.links.move_into(graph);
        self.contexts.iter_mut().for_each(|contexts| contexts.move_into(&mut graph.contexts));
        std::mem::take(&mut self.counted)
    }
}
