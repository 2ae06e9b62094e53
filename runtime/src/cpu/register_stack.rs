//! The register stack engine.
//!
//! The current frame is always in the registers from r32 up. Callers' frames stay in the rest of a ring of 96 registers,
//! and the oldest of them are spilled to a backing store when a new frame needs the room.

use std::collections::VecDeque;
use std::ops::Range;

use plait_frontend::ir::TraceId;

use super::Cpu;

/// The stacked registers, by index.
pub(crate) const STACKED: Range<usize> = 32..128;
/// The most calls that may be outstanding, and the most registers in the backing store.
const DEEPEST: usize = 1 << 20;

#[derive(Clone, Copy, Default)]
struct Frame {
    locals: usize,
    outputs: usize,
}

/// A value and its NaT bit.
type Saved = (u64, bool);

#[derive(Default)]
pub struct RegisterStack {
    frame: Frame,
    /// Each caller's frame, and where it goes on.
    callers: Vec<(Frame, TraceId)>,
    resident: VecDeque<Saved>,
    backing_store: Vec<Saved>,
    /// How many registers have gone to the backing store, and come back.
    pub spills: u64,
    pub fills: u64,
}

pub(crate) struct Overflow;

impl RegisterStack {
    pub fn is_full(&self) -> bool {
        self.callers.len().max(self.backing_store.len()) >= DEEPEST
    }
}

impl Cpu {
    pub(crate) fn allocate_frame(&mut self, locals: usize, outputs: usize) -> Result<(), Overflow> {
        let stack = &mut self.frames;
        let excess = (stack.resident.len() + locals + outputs).saturating_sub(STACKED.len());
        stack.backing_store.extend(stack.resident.drain(..excess));
        stack.spills += excess as u64;
        stack.frame = Frame { locals, outputs };
        if stack.is_full() { Err(Overflow) } else { Ok(()) }
    }

    pub(crate) fn call_frame(&mut self, continuation: TraceId) -> Result<(), Overflow> {
        let Frame { locals, outputs } = self.frames.frame;
        let first_output = STACKED.start + locals;
        self.frames.resident.extend((STACKED.start..first_output).map(|reg| (self.regs.scalars[reg], self.nat[reg])));
        self.move_registers(first_output..first_output + outputs, STACKED.start);
        self.frames.callers.push((self.frames.frame, continuation));
        self.frames.frame = Frame { locals: 0, outputs };
        if self.frames.is_full() { Err(Overflow) } else { Ok(()) }
    }

    /// Where the caller goes on, if there is one.
    pub(crate) fn return_frame(&mut self) -> Option<TraceId> {
        let (frame, continuation) = self.frames.callers.pop()?;
        let first_output = STACKED.start + frame.locals;
        self.move_registers(STACKED.start..STACKED.start + frame.outputs, first_output);
        let stack = &mut self.frames;
        stack.fills += frame.locals.saturating_sub(stack.resident.len()) as u64;
        for reg in (STACKED.start..first_output).rev() {
            (self.regs.scalars[reg], self.nat[reg]) =
                stack.resident.pop_back().or_else(|| stack.backing_store.pop())?;
        }
        stack.frame = frame;
        Some(continuation)
    }

    fn move_registers(&mut self, from: Range<usize>, to: usize) {
        self.regs.scalars.copy_within(from.clone(), to);
        self.nat.copy_within(from, to);
    }
}
