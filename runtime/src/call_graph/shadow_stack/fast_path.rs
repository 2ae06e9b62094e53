//! Follows the records of ordinary calls, jumps and returns, which are nearly all, in as few instructions as it can.
//!
//! It does just what [`ShadowStack::follow_any`] would, and stops at the first record that needs more thought.

use plait_frontend::call_events::EventKind;

use super::frames::{Frame, Role, Tables};
use super::{ShadowStack, WORD};
use crate::call_graph::contexts::ContextTree;
use crate::call_graph::links::{Link, RecentLinks, slot};
use crate::call_graph::thread::CallEvent;
use crate::cpu::Record;

/// It has only slices, so that it can live in registers. The top frame is counted throughout.
struct FastPath<'a, 'n, Contexts> {
    records: &'n [Record],
    frames: &'a mut [Frame],
    top: usize,
    recent: &'a RecentLinks,
    tables: Tables<'a, Contexts>,
}

impl ShadowStack {
    /// Gives the records that are left.
    #[inline(never)]
    pub(super) fn follow_fast<'n>(&mut self, records: &'n [Record]) -> &'n [Record] {
        let links = &mut self.links.all;
        let depths = &mut self.links.depths;
        let recent = &self.links.recent;
        let (frames, top) = self.stack.room();
        let rest;
        (rest, *top) = match &mut self.contexts {
            Some(contexts) => {
                FastPath { records, frames, top: *top, recent, tables: Tables { links, depths, contexts } }.run()
            }
            None => {
                FastPath { records, frames, top: *top, recent, tables: Tables { links, depths, contexts: &mut () } }
                    .run()
            }
        };
        rest
    }
}

impl<'n, Contexts: ContextTree> FastPath<'_, 'n, Contexts> {
    #[inline(always)]
    fn run(mut self) -> (&'n [Record], usize) {
        if self.frames[self.top].role == Role::Counted {
            while self.follow().is_some() {}
        }
        (self.records, self.top)
    }

    /// Follows the first record, or a few that belong together.
    #[inline(always)]
    fn follow(&mut self) -> Option<()> {
        let records @ [record, _, _] = self.records.first_chunk()?;
        if record.event().is(EventKind::Call) {
            self.call(self.direct_link(record)?, records)
        } else if record.event().is(EventKind::Return) {
            self.follow_return(record)
        } else if record.event().is(EventKind::IndirectCall) {
            self.call(self.indirect_link(record)?, records)
        } else if record.event().is(EventKind::Jump) {
            self.jump(self.direct_link(record)?, records)
        } else {
            self.jump(self.indirect_link(record)?, records)
        }
    }

    #[inline(always)]
    fn consume(&mut self, records: usize) -> Option<()> {
        self.records = &self.records[records..];
        Some(())
    }

    #[inline(always)]
    fn link(&self, number: u32) -> Option<&Link> {
        self.tables.links.get(number as usize)
    }

    #[inline(always)]
    fn direct_link(&self, record: &Record) -> Option<u32> {
        let number = self.recent[slot(record.event(), 0)];
        (self.link(number)?.event == record.event()).then_some(number)
    }

    #[inline(always)]
    fn indirect_link(&self, record: &Record) -> Option<u32> {
        let number = self.recent[slot(record.event(), record.value)];
        self.link(number)?.is_for(record.event(), record.value).then_some(number)
    }

    #[inline(always)]
    fn call(&mut self, number: u32, [record, second, third]: &[Record; 3]) -> Option<()> {
        let top = self.frames.get(self.top)?;
        let link = self.link(number)?;
        let stack = record.stack().wrapping_sub(WORD);
        if top.stack <= stack || top.function != link.caller {
            return None;
        }
        let frame = Frame { stack, return_address: link.source + 1, link: number, ..top.above(record.clock) };
        if !link.is_to_stub {
            return self.enter(frame, second, 1);
        }
        self.enter(self.past_stub(&frame, second)?, third, 2)?;
        self.charge_stub(&frame, second)
    }

    /// Consumes the `records` that began the call. Mostly the `next` ends it, and then it need not go on the stack.
    #[inline(always)]
    fn enter(&mut self, frame: Frame, next: &Record, records: usize) -> Option<()> {
        if next.event().is(EventKind::Return) && next.stack() == frame.stack && next.value == frame.return_address {
            self.tables.begin_and_end(&frame, next.clock);
            return self.consume(records + 1);
        }
        self.push(frame)?;
        self.consume(records)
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
    fn past_stub(&self, stub: &Frame, jump: &Record) -> Option<Frame> {
        let link = self.link(stub.link)?.onward;
        let is_same = jump.event().is(EventKind::IndirectJump)
            && jump.value == self.link(link)?.target
            && jump.stack() == stub.stack;
        is_same.then_some(Frame { link, entered: jump.clock, ..*stub })
    }

    #[inline(always)]
    fn charge_stub(&mut self, stub: &Frame, jump: &Record) -> Option<()> {
        self.tables.links.get_mut(stub.link as usize)?.charge(jump.clock.wrapping_sub(stub.entered));
        Some(())
    }

    #[inline(always)]
    fn jump(&mut self, number: u32, [record, second, _]: &[Record; 3]) -> Option<()> {
        let top = self.frames.get(self.top)?;
        let link = self.link(number)?;
        if top.stack < record.stack() || top.is_resolver {
            return None;
        }
        let frame = Frame { link: number, ..top.above(record.clock) };
        if link.is_to_stub {
            self.tail_call(self.past_stub(&frame, second)?)?;
            self.charge_stub(&frame, second)?;
            return self.consume(2);
        }
        let below = self.frames.get(self.top.wrapping_sub(1))?;
        if below.function == link.callee && below.stack == top.stack && top.function != link.callee && !link.is_to_start
        {
            // A function's cold part goes back to the rest.
            self.pop(record.clock)?;
        } else {
            self.tail_call(frame)?;
        }
        self.consume(1)
    }

    /// Only to a function that is not on the stack.
    #[inline(always)]
    fn tail_call(&mut self, frame: Frame) -> Option<()> {
        let link = self.link(frame.link)?;
        if self.tables.depths[link.callee as usize] == 0 { self.push(frame) } else { None }
    }

    /// A frame that was jumped to ends with the one below, so its record stays.
    #[inline(always)]
    fn follow_return(&mut self, record: &Record) -> Option<()> {
        match *self.frames.get(self.top)? {
            Frame { stack, .. } if stack != record.stack() => None,
            Frame { return_address: 0, .. } => self.pop(record.clock),
            Frame { return_address, .. } if return_address == record.value => {
                self.pop(record.clock)?;
                self.consume(1)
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
