//! Lets a cold region take in the blocks that follow its first. Each that is later run saves a return to the dispatcher,
//! which costs more than translating it.

use super::{GuestCode, MAX_BLOCK_INSTRUCTIONS, RegionBuilder};
use crate::ir::{Exit, ExitId, Opcode, Region, Target, TraceId};

/// The block after the last of a cold region.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct NextBlock {
    pub address: u64,
    /// Whether a branch may pass it by. If not, it follows a call, which nearly always returns.
    pub is_conditional: bool,
    exit: ExitId,
}

impl NextBlock {
    /// None if the region ends in a jump or a return, or leaves for the runtime.
    pub fn of(region: &Region) -> Option<NextBlock> {
        let last = region.ops.last().filter(|last| last.opcode == Opcode::Jump)?;
        let (exit, is_glue) = (last.exit?, region[last.site].length == 0);
        match region[exit] {
            Exit { call: Some(call), .. } => {
                Some(NextBlock { address: call.return_address, is_conditional: false, exit })
            }
            Exit { target: Target::Guest(address), .. } if is_glue => {
                Some(NextBlock { address, is_conditional: true, exit })
            }
            _ => None,
        }
    }
}

impl RegionBuilder {
    /// Adds `next` to a region that began as a [block](Self::block), as a trace that other regions may enter.
    pub fn add_block(&self, code: &mut impl GuestCode, next: NextBlock, counter: u64, region: &mut Region) {
        let trace = TraceId(region.traces.len() as u32);
        match &mut region[next.exit] {
            Exit { call: Some(call), .. } => call.continuation = Some(trace),
            exit => exit.target = Target::Trace(trace),
        }
        self.add_trace(code, next.address, Some(counter), MAX_BLOCK_INSTRUCTIONS, region);
    }
}
