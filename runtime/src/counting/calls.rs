//! A shadow stack that turns notes into a call graph.
//!
//! Frames are matched by the guest's stack pointer and not by pairing calls with returns, so `longjmp` and exceptions
//! just end several at once. A tail call gets a frame that ends with the one it came from. A function's cost is taken
//! only when its outermost frame ends, so recursion is not counted twice.

use plait_frontend::form::counting::Passage;
use plait_frontend::ir::Reg;
use plait_frontend::state::Registers;
use rustc_hash::FxHashMap;

use super::{Contexts, Function, Note};
use crate::engine::Engine;

const NO_LINK: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cost {
    pub calls: u64,
    /// With those of callees. For a [stub](Function::is_stub), without.
    pub instructions: u64,
}

impl Cost {
    fn take_from(&mut self, other: &mut Cost) {
        let Cost { calls, instructions } = std::mem::take(other);
        *self = Cost { calls: self.calls + calls, instructions: self.instructions.wrapping_add(instructions) };
    }
}

/// A way from one function to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Edge {
    pub caller: u32,
    /// The last byte of the instruction.
    pub from: u64,
    pub callee: u32,
}

/// What is known about a note's subject and value.
struct Link {
    edge: Edge,
    target: u64,
    callee: Callee,
    is_to_start: bool,
    cost: Cost,
    /// The context that it was last followed from, and the one that it led to.
    latest: (u32, u32),
}

#[derive(Clone, Copy)]
struct Callee {
    function: u32,
    is_stub: bool,
    is_selected: bool,
}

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
    instructions: u64,
    function: u32,
    link: u32,
    context: u32,
    kind: Kind,
    is_handler: bool,
}

/// Lies under every stack, and never ends.
const FLOOR: Frame = Frame {
    stack: u64::MAX,
    return_address: 0,
    entered: 0,
    instructions: 0,
    function: u32::MAX,
    link: NO_LINK,
    context: Contexts::ROOT,
    kind: Kind::Ignored,
    is_handler: false,
};

#[derive(Clone, Copy, Default)]
struct Activity {
    frames: u32,
    cost: Cost,
}

pub(super) struct Calls {
    top: Frame,
    below: Vec<Frame>,
    /// The thread's clock, as far as it has been charged, and how much of that counted.
    clock: u64,
    now: u64,
    links: Vec<Link>,
    link_numbers: FxHashMap<(u64, u64), u32>,
    functions: Vec<Activity>,
    contexts: Contexts,
}

impl Default for Calls {
    fn default() -> Calls {
        let (below, links, link_numbers, functions, contexts) = Default::default();
        Calls { top: FLOOR, below, clock: 0, now: 0, links, link_numbers, functions, contexts }
    }
}

impl Calls {
    pub fn is_counting(&self) -> bool {
        self.top.kind != Kind::Ignored
    }

    /// Charges the instructions up to `clock` to the top frame.
    #[inline]
    pub fn advance(&mut self, clock: u64) {
        let elapsed = clock.wrapping_sub(std::mem::replace(&mut self.clock, clock));
        let counted = if self.is_counting() { elapsed } else { 0 };
        self.top.instructions = self.top.instructions.wrapping_add(counted);
        self.now = self.now.wrapping_add(counted);
    }

    /// The same, but for the last.
    pub fn uncount(&mut self, clock: u64) {
        self.advance(clock - 1);
        self.clock = clock;
    }

    pub fn forget_addresses(&mut self) {
        self.link_numbers.clear();
    }

    #[inline]
    pub fn follow(&mut self, passage: Passage, note: &Note, engine: &Engine) {
        self.advance(note.clock);
        if passage == Passage::Call {
            let link = self.link(note.subject, note.value, engine);
            let Edge { caller, from, .. } = self.links[link as usize].edge;
            self.unwind(note.stack.saturating_add(1));
            if self.top.function != caller {
                self.resume_at(from, engine);
            }
            return self.call(link, note.stack, from + 1);
        }
        let return_address = self.unwind(note.stack);
        if passage != Passage::Return || return_address != note.value {
            let link = self.link(note.subject, note.value, engine);
            self.jump(link, note.stack, engine);
        }
    }

    fn jump(&mut self, mut link: u32, stack: u64, engine: &Engine) {
        if self.top.kind == Kind::Stub {
            // The call goes on as if there had been no stub.
            let stub = self.pop();
            let from = self.links[stub.link as usize].edge.from;
            link = self.link(Passage::Call.at(from), self.links[link as usize].target, engine);
            if stub.return_address != 0 {
                return self.call(link, stub.stack, stub.return_address);
            }
        }
        let Link { edge, is_to_start, .. } = self.links[link as usize];
        if !(self.return_to(edge.callee) || !is_to_start && self.escape_handler(edge.callee, stack)) {
            self.call(link, self.top.stack, 0);
        } else if is_to_start && edge.caller != edge.callee && self.is_counting() {
            self.links[link as usize].cost.calls += 1;
            self.functions[edge.callee as usize].cost.calls += 1;
        }
    }

    /// Goes back to `function` if the top frame came from it by jumps, as a function's cold part does.
    fn return_to(&mut self, function: u32) -> bool {
        let frames = [&self.top].into_iter().chain(self.below.iter().rev());
        let depth =
            frames.take_while(|frame| frame.stack == self.top.stack).position(|frame| frame.function == function);
        depth.inspect(|&depth| (0..depth).for_each(|_| _ = self.pop())).is_some()
    }

    /// `siglongjmp` from a higher stack lowers the stack pointer, and so ends no frames by itself.
    fn escape_handler(&mut self, function: u32, stack: u64) -> bool {
        let handler = if self.top.is_handler {
            Some(self.below.len())
        } else {
            self.below.iter().rposition(|frame| frame.is_handler)
        };
        let landing = handler.and_then(|handler| self.below[..handler].iter().rposition(|frame| frame.stack >= stack));
        let landing = landing.filter(|&index| self.below[index].function == function);
        landing.inspect(|&index| (index..self.below.len()).for_each(|_| _ = self.pop())).is_some()
    }

    /// Makes the function at `address` the current one, when no note says how the thread got there.
    #[cold]
    pub fn resume_at(&mut self, address: u64, engine: &Engine) {
        let (callee, _) = self.callee_at(address, engine);
        if !self.return_to(callee.function) {
            self.push(callee, NO_LINK, self.top.stack, 0);
        }
    }

    pub fn enter_handler(&mut self, regs: &Registers, engine: &Engine) {
        let (callee, _) = self.callee_at(regs.rip, engine);
        // The frame outlasts the handler's own return, which leads to the code that calls `rt_sigreturn`.
        self.push(callee, NO_LINK, regs[Reg::RSP].saturating_add(8), 0);
        self.top.is_handler = true;
        self.functions[callee.function as usize].cost.calls += u64::from(self.is_counting());
    }

    pub fn leave_handler(&mut self, regs: &Registers, engine: &Engine) {
        if self.top.is_handler || self.below.iter().rev().any(|frame| frame.is_handler) {
            while !self.pop().is_handler {}
        }
        self.unwind(regs[Reg::RSP]);
        self.resume_at(regs.rip, engine);
    }

    /// Ends the frames below `stack`, and gives the return address of the last.
    #[inline]
    fn unwind(&mut self, stack: u64) -> u64 {
        let mut return_address = 0;
        while self.top.stack < stack {
            return_address = self.pop().return_address;
        }
        return_address
    }

    #[inline(always)]
    fn call(&mut self, link: u32, stack: u64, return_address: u64) {
        let callee = self.links[link as usize].callee;
        // An edge from a function that is not counted is left out.
        let link = if self.is_counting() { link } else { NO_LINK };
        self.push(callee, link, stack, return_address);
        self.functions[callee.function as usize].cost.calls += u64::from(self.top.kind == Kind::Counted);
        if let Some(link) = self.links.get_mut(link as usize) {
            link.cost.calls += 1;
        }
    }

    #[inline(always)]
    fn push(&mut self, Callee { function, is_stub, is_selected }: Callee, link: u32, stack: u64, return_address: u64) {
        let parent = self.top.context;
        let (kind, context) = if !is_selected && !self.is_counting() {
            (Kind::Ignored, parent)
        } else if is_stub && link != NO_LINK {
            (Kind::Stub, parent)
        } else {
            let frames = &mut self.functions[function as usize].frames;
            *frames += 1;
            let mut enter = || self.contexts.enter_or_stay(parent, function, *frames > 1);
            match self.links.get_mut(link as usize) {
                Some(link) if link.latest.0 == parent => (Kind::Counted, link.latest.1),
                Some(link) => {
                    link.latest = (parent, enter());
                    (Kind::Counted, link.latest.1)
                }
                None => (Kind::Counted, enter()),
            }
        };
        let frame = Frame { stack, return_address, entered: self.now, function, link, context, kind, ..FLOOR };
        self.below.push(std::mem::replace(&mut self.top, frame));
    }

    #[inline(always)]
    fn pop(&mut self) -> Frame {
        let frame = std::mem::replace(&mut self.top, self.below.pop().unwrap_or(FLOOR));
        self.contexts.charge(frame.context, frame.instructions);
        let cost = match frame.kind {
            Kind::Ignored => 0,
            Kind::Stub => frame.instructions,
            Kind::Counted => {
                let Activity { frames, cost } = &mut self.functions[frame.function as usize];
                *frames -= 1;
                let elapsed = if *frames == 0 { self.now.wrapping_sub(frame.entered) } else { 0 };
                cost.instructions = cost.instructions.wrapping_add(elapsed);
                elapsed
            }
        };
        if let Some(link) = self.links.get_mut(frame.link as usize) {
            link.cost.instructions = link.cost.instructions.wrapping_add(cost);
        }
        frame
    }

    #[inline]
    fn link(&mut self, subject: u64, value: u64, engine: &Engine) -> u32 {
        self.link_numbers.get(&(subject, value)).copied().unwrap_or_else(|| self.add_link(subject, value, engine))
    }

    #[cold]
    fn add_link(&mut self, subject: u64, value: u64, engine: &Engine) -> u32 {
        let (passage, from) = Passage::of(subject);
        let (caller, base) = self.callee_at(from, engine);
        let target = if passage == Passage::IndirectJump { base.wrapping_add(value) } else { value };
        let (callee, start) = self.callee_at(target, engine);
        let edge = Edge { caller: caller.function, from, callee: callee.function };
        let (cost, latest) = (Cost::default(), (u32::MAX, Contexts::ROOT));
        self.links.push(Link { edge, target, callee, is_to_start: target == start, cost, latest });
        self.link_numbers.insert((subject, value), self.links.len() as u32 - 1);
        self.links.len() as u32 - 1
    }

    /// Also gives the start of the function.
    fn callee_at(&mut self, address: u64, engine: &Engine) -> (Callee, u64) {
        let Function { number, range, is_stub, is_selected } = engine.with_book(|book| book.function(address));
        if self.functions.len() <= number as usize {
            self.functions.resize(number as usize + 1, Activity::default());
        }
        (Callee { function: number, is_stub, is_selected }, range.start)
    }

    /// Moves everything so far into `graph`, calls under way included, and says how many instructions there were.
    pub fn move_into(&mut self, graph: &mut Graph) -> u64 {
        let frames: Vec<Frame> = (0..self.below.len()).map(|_| self.pop()).collect();
        for frame in frames.into_iter().rev() {
            self.functions[frame.function as usize].frames += u32::from(frame.kind == Kind::Counted);
            self.below.push(std::mem::replace(&mut self.top, Frame { entered: self.now, instructions: 0, ..frame }));
        }
        graph.functions.resize(graph.functions.len().max(self.functions.len()), Cost::default());
        graph.functions.iter_mut().zip(&mut self.functions).for_each(|(total, own)| total.take_from(&mut own.cost));
        for link in self.links.iter_mut().filter(|link| link.cost != Cost::default()) {
            graph.edges.entry(link.edge).or_default().take_from(&mut link.cost);
        }
        graph.contexts.take_from(&mut self.contexts)
    }
}

/// The calls of all threads.
#[derive(Default)]
pub struct Graph {
    /// By [`Function::number`]. Those at the end may be missing.
    pub functions: Vec<Cost>,
    pub edges: FxHashMap<Edge, Cost>,
    pub contexts: Contexts,
}
