//! The records from which the profiler builds its call graph, and the instrumentation that makes them.
//!
//! This is a tool's code, written against [`instrument`](crate::instrument). The rest of the frontend does not use it.

use std::ops::Range;

use crate::instrument::{Block, BlockId, Outcome, Transfer};
use crate::ir::{Append, LogWrite, Op, Opcode};

/// An instruction that may lead to another function.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct CallSite {
    /// The address of its last byte.
    pub source: u64,
    /// If it has none, the record's value is the target.
    pub target: Option<u64>,
}

/// Those that have a target for their value are odd.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventKind {
    Call = 0,
    IndirectCall = 1,
    Jump = 2,
    IndirectJump = 3,
    /// [`Repetitions`](crate::instrument::Repetitions).
    Repeat = 4,
    Return = 5,
    /// A block has begun.
    Block = 6,
    /// The next call, jump or return may be on another stack.
    StackSwitch = 7,
}

/// A record's tag: an [`EventKind`], and the number of a [`CallSite`]. For a repeat or a block, it has the block's number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(transparent)]
pub struct EventTag(pub u32);

impl EventTag {
    const KINDS: u32 = 8;

    pub fn new(kind: EventKind, number: u32) -> EventTag {
        EventTag(number * EventTag::KINDS + kind as u32)
    }

    #[inline]
    pub fn is(self, kind: EventKind) -> bool {
        self.0 % EventTag::KINDS == kind as u32
    }

    #[inline]
    pub fn is_call(self) -> bool {
        self.is(EventKind::Call) || self.is(EventKind::IndirectCall)
    }

    /// Whether it is of a call, jump or return.
    #[inline]
    pub fn is_transfer(self) -> bool {
        self.0 % EventTag::KINDS < EventKind::Repeat as u32 || self.is(EventKind::Return)
    }

    #[inline]
    pub fn has_target_value(self) -> bool {
        self.0 % 2 == 1
    }

    #[inline]
    pub fn number(self) -> u32 {
        self.0 / EventTag::KINDS
    }
}

/// The block that `op` counts, or whose beginning it logs or records.
pub fn block_begun_by(op: &Op) -> Option<BlockId> {
    match (Append::of(op).map(|append| EventTag(append.tag)), LogWrite::of(op)) {
        (Some(tag), _) => tag.is(EventKind::Block).then(|| BlockId(tag.number())),
        (_, Some(LogWrite::Block { block, .. })) => Some(BlockId(block)),
        _ if op.opcode == Opcode::Tally => op.a.constant().map(|block| BlockId(block as u32)),
        _ => None,
    }
}

/// Makes `block` record each way in which it leaves its `function`. Most indirect jumps stay inside, and are
/// recorded only with `every_jump`.
pub fn record_departures(
    block: &mut Block,
    function: Range<u64>,
    every_jump: bool,
    mut number: impl FnMut(CallSite) -> u32,
) {
    let source = block.range().end.wrapping_sub(1);
    let mut tag = |kind, target| EventTag::new(kind, number(CallSite { source, target })).0;
    let Some(transfer) = block.transfer() else { return };
    match transfer {
        Transfer::Call(target @ Some(_)) => block.record_transfer(tag(EventKind::Call, target)),
        Transfer::Call(None) => block.record_transfer(tag(EventKind::IndirectCall, None)),
        Transfer::Return => block.record_transfer(tag(EventKind::Return, None)),
        Transfer::Jump(None) if every_jump => block.record_transfer(tag(EventKind::IndirectJump, None)),
        Transfer::Jump(None) => block.record_target_outside(function, tag(EventKind::IndirectJump, None)),
        Transfer::Jump(Some(target)) | Transfer::FallThrough(target) => {
            if !function.contains(&target) {
                block.record_transfer(tag(EventKind::Jump, Some(target)));
            }
        }
        Transfer::Branch { taken, not_taken } => {
            for (outcome, target) in [(Outcome::Taken, taken), (Outcome::NotTaken, not_taken)] {
                if !function.contains(&target) {
                    block.record_outcome(outcome, tag(EventKind::Jump, Some(target)));
                }
            }
        }
        Transfer::Repeat => {}
    }
}
