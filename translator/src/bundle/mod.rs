//! Bundles: operations arranged in the slots of a machine's templates, and divided into groups by stops.
//!
//! A group ends at a stop or a taken exit, and ignores the edges of bundles. No operation reads or writes a register
//! that an earlier one of its group writes, with these exceptions, which all follow slot order:
//!
//! - a branch may read flags or a predicate;
//! - a [parallel compare](is_parallel_compare) may read the predicate that it goes on from;
//! - the result of `ld.c` may be read;
//! - operations whose guards exclude one another do not conflict;
//! - memory, the ALAT, and the state that a fault or an exit shows, are as all earlier slots left them.
//!
//! So running the operations one by one, in slot order, gives the meaning of any valid bundles.

mod automaton;
mod check;
mod layout;
mod pack;
mod print;
mod writer;

use std::ops::Range;

pub(crate) use automaton::{Automaton, StateId, UnitSetId};
pub(crate) use check::conflict;
pub use check::{Violation, check, check_with};
pub(crate) use layout::{has_units, inner_stops};
pub(crate) use pack::Packer;
use plait_frontend::ir::{Bank, Class, Op, Opcode, Reg};
pub use print::Listing;
pub(crate) use writer::Writer;

/// The most slots that a bundle may have.
pub const MAX_SLOTS: usize = u16::BITS as usize;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Bundle {
    /// The index of its first operation in the region. The others follow, in slot order.
    pub first: u32,
    /// An index into the machine's templates.
    pub template: u16,
    /// One bit per slot, set if it holds an operation. The other slots hold nops.
    pub filled: u16,
    /// One bit per slot, set if a stop follows it.
    pub stops: u16,
}

/// One slot of a bundle.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot {
    /// The index of its operation in the region, unless it holds a nop.
    pub op: Option<usize>,
    pub has_stop: bool,
}

impl Bundle {
    /// The indices of its operations in the region.
    pub fn ops(&self) -> Range<usize> {
        self.first as usize..(self.first + self.filled.count_ones()) as usize
    }

    /// Its slots, up to the last that has an operation or a stop.
    pub fn slots(&self) -> impl Iterator<Item = Slot> + use<> {
        let bundle = *self;
        (0..u16::BITS - (self.filled | self.stops).leading_zeros()).map(move |slot| bundle.slot(slot as usize))
    }

    pub fn slot(&self, slot: usize) -> Slot {
        let before = (self.filled & ((1 << slot) - 1)).count_ones();
        let op = (self.filled >> slot & 1 == 1).then_some((self.first + before) as usize);
        Slot { op, has_stop: self.stops >> slot & 1 == 1 }
    }
}

/// The bundles of one trace.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Schedule {
    /// Indices into [`Translation::bundles`](crate::Translation::bundles). A trace starts a new bundle.
    pub bundles: Range<u32>,
    /// The cycles from its first group to its last, inclusive, if no load misses.
    pub cycles: u32,
    /// Present if the trace is the kernel of a pipelined loop.
    pub pipeline: Option<Pipeline>,
}

/// How well a loop was pipelined.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pipeline {
    /// The cycles between the starts of successive iterations.
    pub interval: u32,
    /// The least interval that the machine's units allow.
    pub resource_bound: u32,
    /// The least interval that dependences between iterations allow.
    pub recurrence_bound: u32,
    pub stages: u32,
}

impl Pipeline {
    /// The least interval that any schedule could have.
    pub fn bound(&self) -> u32 {
        self.resource_bound.max(self.recurrence_bound)
    }
}

/// Whether `reader` gets `reg` a cycle early, and so may share a group with the operation that writes it.
#[inline]
pub fn is_forwarded(reg: Reg, reader: &Op) -> bool {
    match reg.bank() {
        Bank::Flags | Bank::Predicate if reader.exit.is_some() => reader.class() != Class::Check,
        Bank::Predicate => reader.a == reg.into() && reader.guard != Some(reg) && is_parallel_compare(reader),
        _ => false,
    }
}

/// Whether the operation forces a predicate to a constant if its condition holds. Any number of these can be chained in
/// one group, which makes an AND or an OR of their conditions in one cycle.
#[inline]
pub fn is_parallel_compare(op: &Op) -> bool {
    let is_predicate = op.a.reg().is_some_and(|reg| reg.bank() == Bank::Predicate);
    matches!(op.opcode, Opcode::Select(_)) && is_predicate && op.b.constant().is_some()
}
