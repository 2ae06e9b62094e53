//! Follows a thread from one guest stack to another.
//!
//! A jump or a return to another stack ends the frames of the one that it leaves, and begins those of the other again. A
//! call on another stack is still a call, so its frames lie above its caller's.

use plait_frontend::call_events::EventKind;

use super::frames::Frame;
use super::suspended::{Landing, Resumption, SuspendedStack};
use super::{ShadowStack, WORD, past_return};
use crate::call_graph::CallGraph;
use crate::call_graph::links::Link;
use crate::call_graph::thread::CallEvent;
use crate::cpu::Record;
use crate::linux::lock;

/// A return that is further than this from the top frame may be on another stack, though its code does not look it.
const NEAR: u64 = 4096;

impl ShadowStack {
    /// The next record is of a block that [may switch stacks](plait_frontend::stack_switches).
    pub fn expect_switch(&mut self) {
        self.expects_switch = true;
    }

    #[cold]
    pub(super) fn follow_switch(&mut self, record: &Record, graph: &CallGraph) {
        self.advance(record.clock);
        if record.event().is_call() {
            return self.call_on_other_stack(record, graph);
        }
        let is_return = record.event().is(EventKind::Return);
        let place = self.top().stack;
        let called = self.stack.frames().iter().rev().take_while(|frame| frame.stack == place).last();
        if record.stack() == place && (!is_return || called.is_some_and(|frame| frame.return_address == record.value)) {
            lock(&graph.process).suspended.remove(place);
            self.follow_any(record, graph);
        } else {
            self.land(&if is_return { past_return(record) } else { *record }, graph);
        }
    }

    /// Says whether the return was far enough from the top frame to be taken for a switch, and has been followed.
    #[inline]
    pub(super) fn follow_far_return(&mut self, record: &Record, graph: &CallGraph) -> bool {
        let place = self.top().stack;
        let is_far = place != u64::MAX && record.stack().abs_diff(place) > NEAR;
        if is_far {
            self.land(&past_return(record), graph);
        }
        is_far
    }

    fn call_on_other_stack(&mut self, record: &Record, graph: &CallGraph) {
        let link = self.links.of(record, graph);
        let Link { source, caller, .. } = *self.link(link);
        if self.top().function != caller {
            self.resume_at(source, graph);
        }
        // Another thread may resume the caller's stack before this one is back.
        self.keep_top_stack(graph);
        self.call(link, record.stack().wrapping_sub(WORD), source + 1, graph);
        if !self.stack.is_empty() {
            self.top().is_base = true;
        }
    }

    /// The index of the first frame on the guest stack that the thread is using.
    fn base(&self) -> usize {
        self.stack.frames().iter().rposition(|frame| frame.is_base).unwrap_or(1)
    }

    fn keep_top_stack(&mut self, graph: &CallGraph) {
        let frames = self.stack.frames()[self.base()..].to_vec();
        let links = frames.iter().map(|frame| &self.links.all[frame.link as usize]);
        let links = links.map(|link| (link.event, link.target)).collect();
        if !frames.is_empty() {
            lock(&graph.process).suspended.add(SuspendedStack { frames, links });
        }
    }

    /// Follows a jump that may have arrived on any stack.
    #[cold]
    fn land(&mut self, jump: &Record, graph: &CallGraph) {
        let link = self.links.of(jump, graph);
        let Link { target: address, callee: function, is_to_start, .. } = *self.link(link);
        let landing = Landing { stack: jump.stack(), address, function, can_read_stack: jump.clock == self.stopped_at };
        let (base, top) = (self.base(), *self.top());
        let frames = &self.stack.frames()[base..];
        let own = landing.frame_among(frames).filter(|_| !is_to_start);
        let outermost = frames.iter().map(|frame| frame.stack).find(|&stack| stack != u64::MAX).unwrap_or(0);
        // The code that switches is often on top of both stacks, and so that frame proves nothing.
        let is_sure = own.is_some_and(|index| frames[index].stack != top.stack && frames[index].stack != u64::MAX);

        let resumption = if is_sure || is_to_start { None } else { lock(&graph.process).suspended.resume(&landing) };
        match (resumption, own) {
            (None, Some(index)) => self.truncate(base + index + 1),
            (None, None) if !is_to_start && (top.stack..=outermost).contains(&landing.stack) => {
                self.follow_jump(jump, graph)
            }
            (resumption, _) => {
                self.keep_top_stack(graph);
                self.truncate(1);
                match resumption {
                    Some(resumption) => self.resume(resumption, graph),
                    None if is_to_start => self.call(link, landing.stack, 0, graph),
                    None => self.resume_at(address, graph),
                }
            }
        }
    }

    fn resume(&mut self, Resumption { stack, frames, distance }: Resumption, graph: &CallGraph) {
        for (frame, &(event, target)) in stack.frames[..frames].iter().zip(&stack.links) {
            let Frame { stack, return_address, is_handler, .. } = *frame;
            let link = match self.stack.is_empty() {
                true => self.links.root(target, graph),
                false => self.links.number(event, if event.has_target_value() { target } else { 0 }, graph),
            };
            self.push(link, if stack == u64::MAX { stack } else { stack.wrapping_add(distance) }, return_address);
            self.top().is_handler = is_handler;
            self.may_be_in_handler |= is_handler;
        }
    }
}
