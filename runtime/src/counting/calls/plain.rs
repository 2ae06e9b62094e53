//! Follows the notes of ordinary calls and returns, which are nearly all, with everything in registers.
//!
//! It does just what [`Calls::follow_any`] would, and stops at the first note that needs more thought.

use plait_frontend::form::notes::Kind;

use super::{Calls, Frame, Role, Tables, WORD};
use crate::counting::Note;
use crate::counting::links::slot;

impl Calls {
    /// Gives the notes that are left.
    #[inline(never)]
    pub(super) fn follow_plain<'a, const KEEPS_CONTEXTS: bool>(&mut self, mut notes: &'a [Note]) -> &'a [Note] {
        let (mut frames, skipped, recent) = (std::mem::take(&mut self.frames), self.skipped, &*self.links.recent);
        let counts_all = self.counts_all;
        let contexts = self.contexts.as_mut().filter(|_| KEEPS_CONTEXTS);
        let mut tables = Tables { links: &mut self.links.all, depths: &mut self.links.frames, contexts };
        while let ([note, later @ ..], [.., top]) = (notes, &frames[..])
            && top.role == Role::Counted
        {
            if note.subject.is(Kind::Return) {
                let [.., below, _] = &frames[..] else { break };
                let is_jumped_to = top.return_address == 0;
                if top.stack != note.stack
                    || below.role != Role::Counted
                    || top.return_address != note.value && !is_jumped_to
                {
                    break;
                }
                tables.end(top, below, note.clock.wrapping_sub(skipped));
                frames.pop();
                notes = if is_jumped_to { notes } else { later };
                continue;
            }

            let mut number = recent[slot(note.subject, note.target())];
            let Some(link) = tables.links.get(number as usize) else { break };
            let is_call = note.subject.is_call();
            let stack = if is_call { note.stack.wrapping_sub(WORD) } else { top.stack };
            let is_plain = if is_call {
                top.stack > stack && top.function == link.caller
            } else {
                top.stack >= note.stack && !top.is_resolver && counts_all
            };
            if !link.is_for(note.subject, note.target()) || !is_plain || frames.len() == frames.capacity() {
                break;
            }
            let (mut clock, mut later, return_address) = (note.clock, later, if is_call { link.source + 1 } else { 0 });
            if link.is_to_stub {
                let [jump, rest @ ..] = later else { break };
                let onward = &tables.links[link.latest.1 as usize];
                let goes_on = jump.subject.is(Kind::IndirectJump) && jump.value == onward.target && jump.stack == stack;
                if !goes_on
                    || link.latest.1 == 0
                    || onward.is_to_stub
                    || !is_call && tables.depths[onward.callee as usize] != 0
                {
                    break;
                }
                let stub = &mut tables.links[number as usize];
                stub.cost.calls += 1;
                stub.charge(jump.clock.wrapping_sub(clock));
                (number, clock, later) = (stub.latest.1, jump.clock, rest);
            } else if !is_call && tables.depths[link.callee as usize] != 0 {
                break;
            }
            let frame =
                Frame { stack, return_address, entered: clock.wrapping_sub(skipped), link: number, ..Frame::FLOOR };
            let frame = tables.begin(frame, top.context);
            tables.links[number as usize].cost.calls += 1;
            frames.push(frame);
            notes = later;
        }
        self.frames = frames;
        notes
    }
}
