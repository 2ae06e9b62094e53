//! A shadow stack that turns notes into a call graph.
//!
//! Frames are matched by the guest's stack pointer and not by pairing calls with returns, so `longjmp` and exceptions
//! just end several at once. A tail call gets a frame that ends with the one it came from. A function's cost is taken
//! only when its outermost frame ends, so recursion is not counted twice.

use plait_frontend::form::counting::Passage;
use plait_frontend::ir::Reg;
use plait_frontend::state::Registers;

use super::links::{Link, Links};
use super::{Contexts, Graph, Note};
use crate::engine::Engine;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Counted,
    /// Its instructions are its caller's.
    Stub,
    /// No selected function has been entered yet.
    Ignored,
}

#[derive(Clone, Copy)]
struct Frame {
    /// The frame ends when the stack pointer rises above this.
    stack: u64,
    /// 0 if it was not called.
    return_address: u64,
    entered: u64,
    function: u32,
    link: u32,
    context: u32,
    kind: Kind,
    is_handler: bool,
    /// A stub jumped to it with more on the stack, as to the dynamic linker, which will pass the call on in its turn.
    is_resolver: bool,
}

/// Lies under every stack, and never ends.
const FLOOR: Frame = Frame {
    stack: u64::MAX,
    return_address: 0,
    entered: 0,
    function: u32::MAX,
    link: 0,
    context: Contexts::ROOT,
    kind: Kind::Ignored,
    is_handler: false,
    is_resolver: false,
};

pub(super) struct Calls {
    frames: Vec<Frame>,
    /// The thread's clock, as far as it has been charged, and how much of that has counted since the last collection.
    clock: u64,
    now: u64,
    pub links: Links,
    contexts: Contexts,
    keeps_contexts: bool,
    may_be_in_handler: bool,
}

impl Calls {
    pub fn new(keeps_contexts: bool) -> Calls {
        let (links, contexts) = Default::default();
        Calls { frames: vec![FLOOR], clock: 0, now: 0, links, contexts, keeps_contexts, may_be_in_handler: false }
    }

    #[inline(always)]
    fn top(&mut self) -> &mut Frame {
        self.frames.last_mut().expect("the floor stays")
    }

    #[inline(always)]
    fn link(&mut self, number: u32) -> &mut Link {
        &mut self.links.all[number as usize]
    }

    #[inline(always)]
    pub fn is_counting(&self) -> bool {
        self.frames.last().is_some_and(|top| top.kind != Kind::Ignored)
    }

    /// Charges the instructions up to `clock` to the top frame.
    #[inline(always)]
    pub fn advance(&mut self, clock: u64) {
        let elapsed = clock.wrapping_sub(std::mem::replace(&mut self.clock, clock));
        let Frame { link, context, kind, .. } = *self.top();
        match kind {
            Kind::Counted => {}
            Kind::Stub => self.link(link).charge(elapsed),
            Kind::Ignored => return,
        }
        self.now = self.now.wrapping_add(elapsed);
        if self.keeps_contexts {
            self.contexts.charge(context, elapsed);
        }
    }

    /// The same, but for the last.
    pub fn uncount(&mut self, clock: u64) {
        self.advance(clock - 1);
        self.clock = clock;
    }

    #[inline(always)]
    pub fn follow_call(&mut self, note: &Note, engine: &Engine) {
        self.advance(note.clock);
        let (link, (_, source)) = (self.links.number(note.subject, note.value, engine), Passage::of(note.subject));
        self.unwind(note.stack.saturating_add(1));
        if self.top().function != self.link(link).caller {
            self.resume_at(source, engine);
        }
        self.call(link, note.stack, source + 1, engine);
    }

    #[inline(always)]
    pub fn follow_return(&mut self, note: &Note, engine: &Engine) {
        self.advance(note.clock);
        if self.unwind(note.stack) != note.value {
            self.follow_jump(note, engine);
        }
    }

    pub fn follow_jump(&mut self, note: &Note, engine: &Engine) {
        self.advance(note.clock);
        self.unwind(note.stack);
        let Frame { stack, return_address, link: way_in, kind, is_resolver, .. } = *self.top();
        let link = if kind == Kind::Stub || is_resolver {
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
            self.links.number(note.subject, note.value, engine)
        };
        let Link { caller, callee, offset, .. } = *self.link(link);
        let is_to_start = offset == 0;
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
        let mut by_jumps = self.frames.iter().rev().take_while(|frame| frame.stack == stack);
        let depth = by_jumps.position(|frame| frame.function == function);
        depth.inspect(|depth| self.truncate(self.frames.len() - depth)).is_some()
    }

    /// `siglongjmp` from a higher stack lowers the stack pointer, and so ends no frames by itself.
    fn escape_handler(&mut self, function: u32, stack: u64) -> bool {
        let Some(handler) = self.latest_handler() else { return false };
        let landing = self.frames[..handler].iter().rposition(|frame| frame.stack >= stack);
        let landing = landing.filter(|&index| self.frames[index].function == function);
        landing.inspect(|index| self.truncate(index + 1)).is_some()
    }

    fn latest_handler(&mut self) -> Option<usize> {
        let found = self.may_be_in_handler.then(|| self.frames.iter().rposition(|frame| frame.is_handler))?;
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
        self.call(link, regs[Reg::RSP].saturating_add(8), 0, engine);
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
    #[inline(always)]
    fn unwind(&mut self, stack: u64) -> u64 {
        let mut return_address = 0;
        while self.top().stack < stack {
            return_address = self.top().return_address;
            self.pop();
        }
        return_address
    }

    fn truncate(&mut self, length: usize) {
        (length..self.frames.len()).for_each(|_| self.pop());
    }

    #[inline(always)]
    fn call(&mut self, mut link: u32, stack: u64, return_address: u64, engine: &Engine) {
        if !self.is_counting() && self.link(link).is_selected {
            // An edge from a function that is not counted is left out.
            let target = self.link(link).target;
            link = self.links.entrance(target, engine);
        }
        self.push(link, stack, return_address);
        self.link(link).cost.calls += u64::from(self.is_counting());
    }

    #[inline(always)]
    fn push(&mut self, number: u32, stack: u64, return_address: u64) {
        let (mut context, is_counting) = (self.top().context, self.is_counting());
        let link = &mut self.links.all[number as usize];
        let kind = if !is_counting && !link.is_selected {
            Kind::Ignored
        } else if link.is_to_stub {
            Kind::Stub
        } else {
            let frames = &mut self.links.frames[link.callee as usize];
            *frames += 1;
            if self.keeps_contexts {
                if link.latest.0 != context {
                    link.latest = (context, self.contexts.enter_or_stay(context, link.callee, *frames > 1));
                }
                context = link.latest.1;
            }
            Kind::Counted
        };
        let (entered, function) = (self.now, link.callee);
        self.frames.push(Frame { stack, return_address, entered, function, link: number, context, kind, ..FLOOR });
    }

    #[inline(always)]
    fn pop(&mut self) {
        let Some(Frame { entered, function, link, kind, .. }) = self.frames.pop() else { return };
        if kind == Kind::Counted {
            let frames = &mut self.links.frames[function as usize];
            *frames -= 1;
            let elapsed = if *frames == 0 { self.now.wrapping_sub(entered) } else { 0 };
            self.link(link).charge(elapsed);
        }
    }

    /// Moves everything so far into `graph`, calls under way included, and says how many instructions there were.
    pub fn move_into(&mut self, graph: &mut Graph) -> u64 {
        let under_way = self.frames[1..].to_vec();
        self.truncate(1);
        for frame in under_way {
            self.links.frames[frame.function as usize] += u32::from(frame.kind == Kind::Counted);
            self.frames.push(Frame { entered: 0, ..frame });
        }
        self.links.move_into(graph);
        graph.contexts.take_from(&mut self.contexts);
        std::mem::take(&mut self.now)
    }
}
