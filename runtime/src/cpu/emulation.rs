//! What the JIT's code needs in order to emulate an operation that the host lacks.

use bytemuck::{Pod, Zeroable};
use plait_frontend::state::Vector;

#[derive(Clone, Copy, Zeroable)]
#[repr(C, align(64))]
pub(crate) struct EmulationState {
    /// Each thread has a copy, so that code which reads them can move.
    pub constants: [Vector; 32],
    /// Free for the code of one operation.
    pub staged: [Vector; 4],
    /// The operation for the next call to the portable meaning,
    pub request: PackedOp,
    /// those of its `a`, `b` and `c` that are constants,
    pub values: [u64; 3],
    /// and its address, apart from any vector index.
    pub address: u64,
    /// The address of the routine that makes the call.
    pub routine: u64,
    /// 1 if MXCSR masks every exception, and otherwise 0.
    pub masks_exceptions: u32,
}

/// An operation, as a few immediates can say it. The back end packs and unpacks it.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(4))]
pub(crate) struct PackedOp {
    pub opcode: u16,
    /// `dst`, `dst2`, `a`, `b`, `c`, `flags_in`, `flags_out`, the vector index and the mask.
    pub operands: [u16; 9],
    pub size: u8,
    pub shift: u8,
    pub bytes: u8,
    pub lane: u8,
    pub zeroing: u8,
    pub broadcast: u8,
    pub rounding: u8,
    pub immediate: u8,
}

impl EmulationState {
    /// The bits of MXCSR that mask exceptions.
    pub const EXCEPTION_MASKS: u32 = 0x1f80;

    pub fn note_mxcsr(&mut self, mxcsr: u32) {
        self.masks_exceptions = u32::from(!mxcsr & EmulationState::EXCEPTION_MASKS == 0);
    }
}

impl Default for EmulationState {
    fn default() -> EmulationState {
        EmulationState::zeroed()
    }
}
