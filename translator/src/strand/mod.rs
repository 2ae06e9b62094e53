//! Strands: streams of operations that advance independently, ordered by a scoreboard alone.
//!
//! Each operation of a trace belongs to one strand, and a strand issues its operations in the order that the region
//! lists them. This is how a trace runs:
//!
//! 1. **Entry.** No register is *busy*. All are *available*, except those that [`Strands::awaited_in`] lists. No token
//!    is available.
//! 2. **Readiness.** The operation at the head of a strand may issue when
//!    - each register of [`Op::reads`] is available and not busy;
//!    - each register of [`Op::writes`] is not busy and, if it has a sync bit, not available either;
//!    - each token of [`Strands::waits_of`] is available.
//!
//!    Accumulators never have sync bits, so they are always available.
//! 3. **Issue.** The operation takes effect on registers and memory. Each source with a sync bit becomes unavailable,
//!    though it keeps its contents, and each destination becomes busy. An operation whose guard is 0 moves the
//!    scoreboard in the same way.
//! 4. **Write-back**, any time later. Its destinations become available and not busy, and its token available.
//! 5. **Leaving.** If it takes an exit or faults, what has not issued is abandoned; the translator has ordered before it
//!    everything that is needed there. If every strand runs out, the next trace follows. If some have not, nothing is
//!    ready and no write-back is due, the trace is deadlocked.
//!
//! A token is a register that holds no data. Tokens order memory, exits and faults, and whatever else the available
//! and busy bits leave open. A machine that retires in program order needs none of that: see [`ordered_ops`].

mod accumulators;
mod cut;
mod ordered;
mod partition;
mod print;
mod private;
mod sync;
mod upper_half;
mod vector_clock;
mod verify;

use std::ops::Range;

pub(crate) use accumulators::Accumulators;
pub(crate) use cut::Cutter;
pub use ordered::{Execution, OrderedOp, ordered_ops, sources};
pub(crate) use partition::Chains;
pub use print::{Crossing, Drawing, Listing, Signal, crossings};
pub(crate) use private::allocate_private_registers;
pub(crate) use sync::Synchroniser;
pub use upper_half::UpperHalf;
pub(crate) use upper_half::uses_only_upper_half;
pub use verify::{Violation, ViolationKind, verify};

use plait_frontend::ir::{Op, Reg};

#[allow(deprecated)]
pub use crate::compat::strand::*;

/// The most strands that a trace may have.
pub const MAX_STRANDS: usize = 16;

/// The strand form of a region. Left empty, it makes each trace one strand with no sync bits.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Strands {
    /// One for each trace of the region.
    pub traces: Vec<TraceStrands>,
    /// One for each operation of the region.
    pub ops: Vec<StrandOp>,
    pub awaited: Vec<Reg>,
    pub waits: Vec<Token>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct TraceStrands {
    /// How many strands there are. Strand `n` owns accumulator `n`.
    pub count: u8,
    /// How many tokens there are.
    pub tokens: u16,
    /// Indices into [`Strands::awaited`].
    pub awaited: Range<u32>,
}

/// A token register. Each trace numbers its own from 0, and writes each once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Token(pub u16);

/// What the strand form adds to one operation.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct StrandOp {
    pub strand: u8,
    /// The cluster that its strand runs on.
    pub cluster: u8,
    /// The sync bits of its sources: bit `n` belongs to the `n`th register of [`Op::reads`].
    pub frees: u8,
    /// The sync bits of its destinations: bit `n` belongs to the `n`th register of [`Op::writes`].
    pub claims: u8,
    /// The token that it writes.
    pub signal: Option<Token>,
    /// Indices into [`Strands::waits`].
    pub waits: Range<u32>,
}

impl StrandOp {
    /// The sources of `op` that have a sync bit: it is the last reader of their values.
    pub fn freed(&self, op: &Op) -> impl Iterator<Item = Reg> + use<> {
        marked(op.reads(), self.frees.into())
    }

    /// The destinations of `op` that have a sync bit: it waits until their old values have been freed.
    pub fn claimed(&self, op: &Op) -> impl Iterator<Item = Reg> + use<> {
        marked(op.writes(), self.claims.into())
    }
}

fn marked(registers: impl Iterator<Item = Reg>, bits: u16) -> impl Iterator<Item = Reg> {
    registers.enumerate().filter(move |(position, _)| bits >> position & 1 == 1).map(|(_, reg)| reg)
}

impl Strands {
    pub fn clear(&mut self) {
        self.traces.clear();
        self.ops.clear();
        self.awaited.clear();
        self.waits.clear();
    }

    /// The strands of the trace with this index.
    pub fn trace(&self, trace: usize) -> &TraceStrands {
        const SINGLE: &TraceStrands = &TraceStrands { count: 1, tokens: 0, awaited: 0..0 };
        self.traces.get(trace).unwrap_or(SINGLE)
    }

    /// The strand form of the region's operation with this index.
    pub fn op(&self, op: usize) -> &StrandOp {
        const PLAIN: &StrandOp = &StrandOp { strand: 0, cluster: 0, frees: 0, claims: 0, signal: None, waits: 0..0 };
        self.ops.get(op).unwrap_or(PLAIN)
    }

    /// The registers that are not available when the trace is entered, because it writes them before it reads them.
    pub fn awaited_in(&self, trace: usize) -> &[Reg] {
        let range = &self.trace(trace).awaited;
        &self.awaited[range.start as usize..range.end as usize]
    }

    /// The tokens that the operation reads.
    pub fn waits_of(&self, op: usize) -> &[Token] {
        let range = &self.op(op).waits;
        &self.waits[range.start as usize..range.end as usize]
    }
}
