//! Decides which guest instructions make up a region.
//!
//! Cold code is translated a block at a time, each with a counter. When a counter runs out, the counts of the blocks
//! around it say which paths are worth optimising, and those become the traces of one region.

mod ahead;
mod block;
mod checks;
mod grow;
mod indirect;
mod instruction_map;
mod layout;
#[cfg(test)]
mod tests;
mod user_msr;

#[allow(deprecated)]
pub use crate::compat::form::*;
use crate::features::Features;
use crate::instrument::{self, Instrumenter};
use crate::ir::{Event, Exit, Op, Opcode, Region, Size, Target, Trace};
use crate::lift::LiftOptions;
pub use ahead::NextBlock;
use block::Block;
pub(crate) use block::leave_before;
pub use block::{LONGEST_INSTRUCTION, MAX_BLOCK_INSTRUCTIONS};
use grow::Graph;
pub use grow::Inlining;
#[doc(hidden)]
pub use indirect::fixed_slot;
pub use instruction_map::{Formation, InstructionMap, MapEntry};

/// Guest code, as much of it as one translation asks for.
pub trait GuestCode {
    /// Copies executable bytes from `address`, and says how many there were. The buffer never spans two pages.
    fn read(&mut self, address: u64, buffer: &mut [u8]) -> usize;

    /// Whether bytes that were read at `address` may change unannounced, so that their translation must check them.
    fn is_volatile(&self, _address: u64) -> bool {
        false
    }

    /// The host address of a 32-bit word, if the bytes that were read at `address` may run only while that is 0.
    fn gate(&self, _address: u64) -> Option<u64> {
        None
    }

    /// The features that the code at `address` may use, if it was written for some CPU other than the guest's.
    fn own_features(&self, _address: u64) -> Option<Features> {
        None
    }

    /// Whether a tool wants [`Event::Breakpoint`] in place of this instruction.
    fn stops_before(&self, _address: u64, _bytes: &[u8]) -> bool {
        false
    }

    /// Whether the code at `address` may only be a region's head.
    fn is_head_only(&self, _address: u64) -> bool {
        false
    }

    /// Is told of each 64-bit constant in an instruction, and each address relative to one that is cut short. In the IR,
    /// neither can be told from an address that moves with the code.
    fn note_fixed_value(&mut self, _value: u64) {}

    /// Present if a tool adds to the code.
    fn instrumenter(&mut self) -> Option<&mut dyn Instrumenter> {
        None
    }
}

/// What has been seen of the guest's behaviour.
pub trait BlockCounts {
    /// How often the cold block at `address` has been entered.
    fn count(&self, address: u64) -> u32;

    /// Whether some hot region can be entered at `address`.
    fn is_optimised(&self, address: u64) -> bool;

    /// Where the indirect jump or call at `address` nearly always goes, if the region should count on that. `slot` is the
    /// fixed address that it takes its target from, if it has one.
    fn likely_target(&self, _address: u64, _slot: Option<u64>) -> Option<u64> {
        None
    }
}

/// Bytes at an address, all of them executable.
impl GuestCode for (u64, &[u8]) {
    fn read(&mut self, address: u64, buffer: &mut [u8]) -> usize {
        let rest = address.checked_sub(self.0).and_then(|offset| self.1.get(offset as usize..)).unwrap_or_default();
        let length = rest.len().min(buffer.len());
        buffer[..length].copy_from_slice(&rest[..length]);
        length
    }
}

/// Builds regions. It keeps its working space from one to the next.
pub struct RegionBuilder {
    options: LiftOptions,
    graph: Graph,
}

impl RegionBuilder {
    pub fn new(options: LiftOptions) -> RegionBuilder {
        RegionBuilder { options, graph: Graph::default() }
    }

    pub fn with_inlining(mut self, inlining: Inlining) -> RegionBuilder {
        self.graph.inlining = inlining;
        self
    }

    /// How many calls were inlined in the latest hot region.
    pub fn inlined_calls(&self) -> usize {
        self.graph.frames.len()
    }

    /// How many of its indirect jumps and calls were given a guard on their likely targets.
    pub fn guarded_targets(&self) -> usize {
        self.graph.nodes.iter().filter(|node| node.guards_target).count()
    }

    /// One block, which first counts down the 32-bit `counter` at that host address, if there is one.
    pub fn block(&self, code: &mut impl GuestCode, address: u64, counter: Option<u64>, region: &mut Region) {
        region.clear();
        self.add_trace(code, address, counter, MAX_BLOCK_INSTRUCTIONS, region);
    }

    /// One instruction.
    pub fn step(&self, code: &mut impl GuestCode, address: u64, region: &mut Region) {
        region.clear();
        self.add_trace(code, address, None, 1, region);
    }

    fn add_trace(&self, code: &mut impl GuestCode, address: u64, counter: Option<u64>, most: u32, region: &mut Region) {
        let start = region.ops.len() as u32;
        if let Some(counter) = counter {
            let count = Op::new(Opcode::CountDown, Size::B32).b(counter as i64);
            leave_before(address, count, Exit::to(Target::Event(Event::Hot)), region);
        }
        let block = Block::lift(code, address, &self.options, |lifted, _| lifted == most, region);
        if let Some(next) = block.falls_to {
            leave_before(next, Op::new(Opcode::Jump, Size::B64), Exit::to(Target::Guest(next)), region);
        }
        region.add_trace(Trace {
            ops: start..region.ops.len() as u32,
            guest: Some(address),
            is_entry: true,
            weight: 0,
        });
    }

    /// The hot paths from `address`.
    pub fn region(&mut self, code: &mut impl GuestCode, counts: &impl BlockCounts, address: u64, region: &mut Region) {
        self.graph.grow(code, counts, address, &self.options);
        region.clear();
        self.graph.lay_out(region);
        if let Some(instrumenter) = code.instrumenter().filter(|instrumenter| instrumenter.counts_exits()) {
            instrument::count_exits(instrumenter, region);
        }
    }
}
