//! What the manuals leave to the processor. There, the meaning is one of the right answers, and need not be the host's.

use plait_frontend::ir::{Op, Opcode, VectorOp};

/// Whether processors may differ in the operation's result, or in whether it faults.
///
/// An engine that must agree with the JIT should leave these to the host. Beyond them, processors differ only in the
/// details of a memory fault.
pub fn varies_by_processor(op: &Op) -> bool {
    use VectorOp::*;
    let Opcode::Vector(operation) = op.opcode else { return false };
    match operation {
        // All but 11 bits.
        Rcpps | Rcpss | Rsqrtps | Rsqrtss => true,
        // Which of several NaNs each lane gets.
        Dpps | Dppd => true,
        // Whether the bytes that it skips can fault.
        Maskmovdqu => true,
        // Which bits are reserved.
        Ldmxcsr => true,
        _ => may_be_misaligned(operation) && op.loads(),
    }
}

/// Intel's processors want these operands aligned, and AMD's do not.
pub(crate) fn may_be_misaligned(operation: VectorOp) -> bool {
    use VectorOp::*;
    matches!(operation, Sha1nexte | Sha1msg1 | Sha1msg2 | Sha1rnds4 | Sha256msg1 | Sha256msg2 | Sha256rnds2)
}
