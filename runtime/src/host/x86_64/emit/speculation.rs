//! What [lowering](crate::host::lower) leaves of an EPIC machine's features: guards, and speculative arithmetic.

use plait_frontend::ir::{Op, Reg, Size};

use super::Emitter;
use super::branches::RcxIs;
use crate::host::x86_64::encodings::{AluOp, STMXCSR};
use crate::host::x86_64::placement::field;
use crate::host::x86_64::registers::RCX;

impl Emitter<'_> {
    /// Compiles an operation that has no exit, and runs only if `guard` is not 0.
    pub(super) fn guarded(&mut self, op: &Op, guard: Reg) {
        self.asm.load(Size::B64, RCX, self.location(guard));
        let skipped = self.skip_if_rcx(RcxIs::Zero);
        self.unguarded(op);
        self.join(skipped);
        self.pieces.clear();
    }

    /// Floating-point arithmetic that deoptimises if it changes MXCSR.
    pub(super) fn speculative_arithmetic(&mut self, op: &Op) {
        self.asm.legacy_rm(STMXCSR, field!(jit.mxcsr_before_speculation));
        self.operation(op);
        self.asm.legacy_rm(STMXCSR, field!(jit.spare));
        self.clobber_flags();
        self.asm.load(Size::B32, RCX, field!(jit.spare));
        self.asm.legacy(AluOp::Sub.r_rm().sized(Size::B32), RCX, field!(jit.mxcsr_before_speculation));
        self.if_rcx(RcxIs::NonZero, |emitter| emitter.stop(op));
    }
}
