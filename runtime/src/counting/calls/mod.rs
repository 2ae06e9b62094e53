//! A shadow stack that turns notes into a call graph.
//!
//! Frames are matched by the guest's stack pointer and not by pairing calls with returns, so `longjmp` and exceptions
//! just end several at once. A tail call gets a frame that ends with the one it came from. A function's cost is taken
//! only when its outermost frame ends, so recursion is not counted twice.

mod plain;

use plait_frontend::form::notes::Kind;
use plait_frontend::ir::Reg;
use plait_frontend::state::Registers;

use super::links::{Link, Links};
use super::{Contexts, Detail, Graph, Note};
use crate::engine::Engine;

/// The size of a return address.
const WORD: u64 = 8;

#[derive(Clone, Copy, PartialEq)]
enum Role {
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
    role: Role,
    is_handler: bool,
    /// A stub jumped to it with more on the stack, as to the dynamic linker, which will pass the call on in its turn.
    is_resolver: bool,
}

impl Frame {
    /// Lies under every stack, and never ends.
    const FLOOR: Frame = Frame {
        stack: u64::MAX,
        return_address: 0,
        entered: 0,
        function: u32::MAX,
        link: 0,
        context: Contexts::ROOT,
        role: Role::Ignored,
        is_handler: false,
        is_resolver: false,
    };
}

/// Where counted frames are charged.
struct Tables<'a> {
    links: &'a mut [Link],
    /// How many frames each function has on the stack.
    depths: &'a mut [u32],
    contexts: Option<&'a mut Contexts>,
}

impl Tables<'_> {
    /// Completes a frame that is about to go on top of one with that `context`.
    #[inline(always)]
    fn begin(&mut self, frame: Frame, mut context: u32) -> Frame {
        let link = &mut self.links[frame.link as usize];
        let depth = &mut self.depths[link.callee as usize];
        *depth += 1;
        if let Some(contexts) = &mut self.contexts {
            if link.latest.0 != context {
                link.latest = (context, contexts.enter_or_stay(context, link.callee, *depth > 1));
            }
            context = link.latest.1;
        }
        Frame { function: link.callee, context, role: Role::Counted, ..frame }
    }

    #[inline(always)]
    fn end(&mut self, frame: &Frame, below: &Frame, now: u64) {
        let (depth, elapsed) = (&mut self.depths[frame.function as usize], now.wrapping_sub(frame.entered));
        *depth -= 1;
        self.links[frame.link as usize].charge(elapsed & u64::from(*depth == 0).wrapping_neg());
        if let Some(contexts) = &mut self.contexts {
            contexts.charge(frame.context, elapsed);
            contexts.charge(below.context, elapsed.wrapping_neg());
        }
    }
}

pub(super) struct Calls {
    frames: Vec<Frame>,
    /// The thread's clock at the latest passage, less the instructions that it should have `skipped`.
    now: u64,
    skipped: u64,
    /// The instructions of the outermost counted frames that have ended since the last collection.
    counted: u64,
    pub links: Links,
    contexts: Option<Contexts>,
    /// Whether no frame is ignored.
    counts_all: bool,
    may_be_in_handler: bool,
}

impl Calls {
    pub fn new(Detail { counts_all, keeps_contexts }: Detail) -> Calls {
        let (frames, links, contexts) = (vec![Frame::FLOOR], Links::default(), keeps_contexts.then(Contexts::default));
        Calls { frames, now: 0, skipped: 0, counted: 0, links, contexts, counts_all, may_be_in_handler: false }
    }

    fn top(&mut self) -> &mut Frame {
        self.frames.last_mut().expect("the floor stays")
    }

    fn link(&mut self, number: u32) -> &mut Link {
        &mut self.links.all[number as usize]
    }

    fn tables(&mut self) -> Tables<'_> {
        Tables { links: &mut self.links.all, depths: &mut self.links.frames, contexts: self.contexts.as_mut() }
    }

    pub fn is_counting(&self) -> bool {
        self.frames.last().is_some_and(|top| top.role != Role::Ignored)
    }

    pub fn advance(&mut self, clock: u64) {
        self.now = clock.wrapping_sub(self.skipped);
    }

    /// Leaves out one instruction that the clock has counted.
    pub fn uncount(&mut self) {
        self.skipped += 1;
    }

    /// Follows the notes up to the first that is not of a passage, and gives the rest.
    #[inline]
    pub fn follow<'a>(&mut self, mut notes: &'a [Note], engine: &Engine) -> &'a [Note] {
        let is_passage = |note: &Note| !note.subject.is(Kind::Run) && !note.subject.is(Kind::Repeat);
        while notes.first().is_some_and(is_passage) {
            notes = match self.contexts {
                Some(_) => self.follow_plain::<true>(notes),
                None => self.follow_plain::<false>(notes),
            };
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
        (length..self.frames.len()).for_each(|_| self.pop());
    }

    fn call(&mut self, mut link: u32, stack: u64, return_address: u64, engine: &Engine) {
        if !self.is_counting() && self.link(link).is_selected {
            // An edge from a function that is not counted is left out.
            let target = self.link(link).target;
            link = self.links.entrance(target, engine);
        }
        self.push(link, stack, return_address);
        self.link(link).cost.calls += u64::from(self.is_counting());
    }

    fn push(&mut self, link: u32, stack: u64, return_address: u64) {
        let (context, &mut Link { callee: function, is_selected, is_to_stub, .. }) =
            (self.top().context, self.link(link));
        let frame = Frame { stack, return_address, entered: self.now, function, link, context, ..Frame::FLOOR };
        let frame = if !self.is_counting() && !is_selected {
            frame
        } else if is_to_stub {
            Frame { role: Role::Stub, ..frame }
        } else {
            self.tables().begin(frame, context)
        };
        self.frames.push(frame);
    }

    fn pop(&mut self) {
        let Some(frame) = self.frames.pop().filter(|frame| frame.role != Role::Ignored) else { return };
        let (below, now, elapsed) = (*self.top(), self.now, self.now.wrapping_sub(frame.entered));
        match frame.role {
            Role::Stub => self.link(frame.link).charge(elapsed),
            _ => self.tables().end(&frame, &below, now),
        }
        match below.role {
            Role::Counted => {}
            Role::Stub => self.link(below.link).charge(elapsed.wrapping_neg()),
            Role::Ignored => self.counted = self.counted.wrapping_add(elapsed),
        }
    }

    /// Moves everything so far into `graph`, calls under way included, and says how many instructions there were.
    pub fn move_into(&mut self, graph: &mut Graph) -> u64 {
        let under_way = self.frames[1..].to_vec();
        self.truncate(1);
        for frame in under_way {
            self.links.frames[frame.function as usize] += u32::from(frame.role == Role::Counted);
            self.frames.push(Frame { entered: self.now, ..frame });
        }
        self.links.move_into(graph);
        self.contexts.iter_mut().for_each(|contexts| graph.contexts.take_from(contexts));
        std::mem::take(&mut self.counted)
    }
}
