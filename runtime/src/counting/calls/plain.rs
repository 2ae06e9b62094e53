//! Follows the notes of ordinary calls, jumps and returns, which are nearly all, in as few instructions as it can.
//!
//! It does just what [`Calls::follow_any`] would, and stops at the first note that needs more thought.

use plait_frontend::form::notes::Kind;

use super::frames::{Frame, Role, Tables};
use super::{Calls, WORD};
use crate::counting::Note;
use crate::counting::contexts::Tree;
use crate::counting::links::{Link, Recent, slot};

/// It has only slices, so that it can live in registers. The top frame is counted throughout.
struct Follower<'a, 'n, Contexts> {
    notes: &'n [Note],
    frames: &'a mut [Frame],
    top: usize,
    recent: &'a Recent,
    tables: Tables<'a, Contexts>,
}

impl Calls {
    /// Gives the notes that are left.
    #[inline(never)]
    pub(super) fn follow_plain<'n>(&mut self, notes: &'n [Note]) -> &'n [Note] {
        let (links, depths, recent) = (&mut self.links.all, &mut self.links.depths, &self.links.recent);
        let (frames, top) = self.stack.room();
        let rest;
        (rest, *top) = match &mut self.contexts {
            Some(contexts) => {
                Follower { notes, frames, top: *top, recent, tables: Tables { links, depths, contexts } }.run()
            }
            None => {
                Follower { notes, frames, top: *top, recent, tables: Tables { links, depths, contexts: &mut () } }.run()
            }
        };
        rest
    }
}

impl<'n, Contexts: Tree> Follower<'_, 'n, Contexts> {
    #[inline(always)]
    fn run(mut self) -> (&'n [Note], usize) {
        if self.frames[self.top].role == Role::Counted {
            while self.follow().is_some() {}
        }
        (self.notes, self.top)
    }

    /// Follows the first note, or a few that belong together.
    #[inline(always)]
    fn follow(&mut self) -> Option<()> {
        let notes @ [note, _, _] = self.notes.first_chunk()?;
        if note.subject.is(Kind::Call) {
            self.call(self.direct_link(note)?, notes)
        } else if note.subject.is(Kind::Return) {
            self.come_back(note)
        } else if note.subject.is(Kind::IndirectCall) {
            self.call(self.indirect_link(note)?, notes)
        } else if note.subject.is(Kind::Jump) {
            self.jump(self.direct_link(note)?, notes)
        } else {
            self.jump(self.indirect_link(note)?, notes)
        }
    }

    #[inline(always)]
    fn pass(&mut self, notes: usize) -> Option<()> {
        self.notes = &self.notes[notes..];
        Some(())
    }

    #[inline(always)]
    fn link(&self, number: u32) -> Option<&Link> {
        self.tables.links.get(number as usize)
    }

    #[inline(always)]
    fn direct_link(&self, note: &Note) -> Option<u32> {
        let number = self.recent[slot(note.subject, 0)];
        (self.link(number)?.subject == note.subject).then_some(number)
    }

    #[inline(always)]
    fn indirect_link(&self, note: &Note) -> Option<u32> {
        let number = self.recent[slot(note.subject, note.value)];
        self.link(number)?.is_for(note.subject, note.value).then_some(number)
    }

    #[inline(always)]
    fn call(&mut self, number: u32, [note, second, third]: &[Note; 3]) -> Option<()> {
        let (top, link, stack) = (self.frames.get(self.top)?, self.link(number)?, note.stack.wrapping_sub(WORD));
        if top.stack <= stack || top.function != link.caller {
            return None;
        }
        let frame = Frame { stack, return_address: link.source + 1, link: number, ..top.above(note.clock) };
        if !link.is_to_stub {
            return self.enter(frame, second, 1);
        }
        self.enter(self.past_stub(&frame, second)?, third, 2)?;
        self.charge_stub(&frame, second)
    }

    /// Passes the `notes` that began the call. Mostly the `next` ends it, and then it need not go on the stack.
    #[inline(always)]
    fn enter(&mut self, frame: Frame, next: &Note, notes: usize) -> Option<()> {
        if next.subject.is(Kind::Return) && next.stack == frame.stack && next.value == frame.return_address {
            self.tables.visit(&frame, next.clock);
            return self.pass(notes + 1);
        }
        self.push(frame)?;
        self.pass(notes)
    }

    #[inline(always)]
    fn push(&mut self, frame: Frame) -> Option<()> {
        let place = self.frames.get_mut(self.top + 1)?;
        self.tables.links.get_mut(frame.link as usize)?.cost.calls += 1;
        *place = self.tables.begin(frame);
        self.top += 1;
        Some(())
    }

    /// The frame that takes the place of a stub's, if `jump` goes where it did last time.
    #[inline(always)]
    fn past_stub(&self, stub: &Frame, jump: &Note) -> Option<Frame> {
        let link = self.link(stub.link)?.onward;
        let is_same =
            jump.subject.is(Kind::IndirectJump) && jump.value == self.link(link)?.target && jump.stack == stub.stack;
        is_same.then_some(Frame { link, entered: jump.clock, ..*stub })
    }

    #[inline(always)]
    fn charge_stub(&mut self, stub: &Frame, jump: &Note) -> Option<()> {
        self.tables.links.get_mut(stub.link as usize).map(|link| link.charge(jump.clock.wrapping_sub(stub.entered)))
    }

    #[inline(always)]
    fn jump(&mut self, number: u32, [note, second, _]: &[Note; 3]) -> Option<()> {
        let (top, link) = (self.frames.get(self.top)?, self.link(number)?);
        if top.stack < note.stack || top.is_resolver {
            return None;
        }
        let frame = Frame { link: number, ..top.above(note.clock) };
        if link.is_to_stub {
            self.tail_call(self.past_stub(&frame, second)?)?;
            self.charge_stub(&frame, second)?;
            return self.pass(2);
        }
        let below = self.frames.get(self.top.wrapping_sub(1))?;
        if below.function == link.callee && below.stack == top.stack && top.function != link.callee && !link.is_to_start
        {
            // A function's cold part goes back to the rest.
            self.pop(note.clock)?;
        } else {
            self.tail_call(frame)?;
        }
        self.pass(1)
    }

    /// Only to a function that is not on the stack. One that is not selected may have ignored frames there.
    #[inline(always)]
    fn tail_call(&mut self, frame: Frame) -> Option<()> {
        let link = self.link(frame.link)?;
        if link.is_selected && self.tables.depths[link.callee as usize] == 0 { self.push(frame) } else { None }
    }

    /// A frame that was jumped to ends with the one below, so its note stays.
    #[inline(always)]
    fn come_back(&mut self, note: &Note) -> Option<()> {
        match *self.frames.get(self.top)? {
            Frame { stack, .. } if stack != note.stack => None,
            Frame { return_address: 0, .. } => self.pop(note.clock),
            Frame { return_address, .. } if return_address == note.value => {
                self.pop(note.clock)?;
                self.pass(1)
            }
            _ => None,
        }
    }

    #[inline(always)]
    fn pop(&mut self, now: u64) -> Option<()> {
        let top = self.frames.get(self.top)?;
        let below = self.frames.get(self.top.wrapping_sub(1)).filter(|below| below.role == Role::Counted)?;
        self.tables.end(top, below.context, now);
        self.top -= 1;
        Some(())
    }
}
