//! The frames of the shadow stack, and what beginning and ending one does to the costs.

use crate::call_graph::contexts::{ContextTree, Contexts};
use crate::call_graph::links::Link;

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Counted,
    /// Its instructions are its caller's.
    Stub,
    /// It is the [bottom](Frame::BOTTOM).
    None,
}

#[derive(Clone, Copy)]
pub struct Frame {
    /// The frame ends when the stack pointer rises above this.
    pub stack: u64,
    /// 0 if it was not called.
    pub return_address: u64,
    pub entered: u64,
    pub function: u32,
    pub link: u32,
    pub context: u32,
    pub role: Role,
    pub is_handler: bool,
    /// A stub jumped to it with more on the stack, as to the dynamic linker, which will pass the call on in its turn.
    pub is_resolver: bool,
    /// It was called on another stack than its caller's.
    pub is_base: bool,
}

impl Frame {
    /// Lies under every stack, and never ends.
    pub const BOTTOM: Frame = Frame {
        stack: u64::MAX,
        return_address: 0,
        entered: 0,
        function: u32::MAX,
        link: 0,
        context: Contexts::ROOT,
        role: Role::None,
        is_handler: false,
        is_resolver: false,
        is_base: false,
    };

    /// The makings of a frame that is entered from this one, at `now`.
    #[inline(always)]
    pub fn above(&self, now: u64) -> Frame {
        Frame { stack: self.stack, entered: now, context: self.context, ..Frame::BOTTOM }
    }
}

/// The bottom, the frames above it, and room for more.
pub struct Frames {
    frames: Vec<Frame>,
    top: usize,
}

impl Default for Frames {
    fn default() -> Frames {
        Frames { frames: vec![Frame::BOTTOM], top: 0 }
    }
}

impl Frames {
    pub fn frames(&self) -> &[Frame] {
        &self.frames[..=self.top]
    }

    pub fn frames_mut(&mut self) -> &mut [Frame] {
        &mut self.frames[..=self.top]
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.top == 0
    }

    #[inline]
    pub fn top(&mut self) -> &mut Frame {
        &mut self.frames[self.top]
    }

    #[inline]
    pub fn push(&mut self, frame: Frame) {
        self.top += 1;
        if self.top == self.frames.len() { self.frames.push(frame) } else { self.frames[self.top] = frame }
    }

    pub fn pop(&mut self) -> Frame {
        self.top -= 1;
        self.frames[self.top + 1]
    }

    /// All the room, and the index of the top frame.
    pub fn room(&mut self) -> (&mut [Frame], &mut usize) {
        (&mut self.frames, &mut self.top)
    }
}

/// Where counted frames are charged.
pub struct Tables<'a, Contexts> {
    pub links: &'a mut [Link],
    /// How many frames each function has on the stack.
    pub depths: &'a mut [u32],
    pub contexts: &'a mut Contexts,
}

impl<Contexts: ContextTree> Tables<'_, Contexts> {
    /// Completes a frame that has its link, and the context of the frame below.
    #[inline(always)]
    pub fn begin(&mut self, frame: Frame) -> Frame {
        let function = self.links[frame.link as usize].callee;
        let depth = &mut self.depths[function as usize];
        *depth += 1;
        let context = self.contexts.child(frame.context, function);
        Frame { function, context, role: Role::Counted, ..frame }
    }

    #[inline(always)]
    pub fn end(&mut self, frame: &Frame, context_below: u32, now: u64) {
        let depth = &mut self.depths[frame.function as usize];
        let elapsed = now.wrapping_sub(frame.entered);
        *depth -= 1;
        self.links[frame.link as usize].charge(if *depth == 0 { elapsed } else { 0 });
        self.contexts.charge(context_below, frame.function, elapsed);
    }

    /// Counts a call, and does what beginning and ending its frame would.
    #[inline(always)]
    pub fn begin_and_end(&mut self, frame: &Frame, now: u64) {
        let link = &mut self.links[frame.link as usize];
        let elapsed = now.wrapping_sub(frame.entered);
        link.cost.calls += 1;
        if self.depths[link.callee as usize] == 0 {
            link.charge(elapsed);
        }
        self.contexts.charge(frame.context, link.callee, elapsed);
    }
}
