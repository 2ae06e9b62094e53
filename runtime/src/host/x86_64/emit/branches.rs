//! Branches within the code of one operation. They test RCX with `jrcxz`, which leaves the guest's flags alone.

use dynasmrt::dynasm;
use plait_frontend::ir::{Op, Reg};

use super::Emitter;
use crate::host::x86_64::encodings::{Branch, ShortBranch};

#[derive(Clone, Copy)]
pub(super) enum RcxIs {
    Zero,
    NonZero,
}

/// A jump over some code, with the state of the flags when it is taken. It has yet to be [joined](Emitter::join).
#[must_use]
pub(super) struct ForwardEdge {
    fixup: u64,
    flags: Option<Reg>,
    flags_saved: bool,
}

impl Emitter<'_> {
    /// Emits a few instructions that run only if the test holds.
    pub(super) fn if_rcx<Output>(&mut self, test: RcxIs, emit: impl FnOnce(&mut Self) -> Output) -> Output {
        let zero = self.asm.short_branch(ShortBranch::Jrcxz);
        let end = match test {
            RcxIs::NonZero => zero,
            RcxIs::Zero => {
                let non_zero = self.asm.short_branch(ShortBranch::Jmp);
                self.asm.bind(zero);
                non_zero
            }
        };
        let output = emit(self);
        self.asm.bind(end);
        output
    }

    /// Jumps over what follows, however long, if the test holds.
    pub(super) fn skip_if_rcx(&mut self, test: RcxIs) -> ForwardEdge {
        let fixup = self.if_rcx(test, |emitter| emitter.asm.branch(Branch::Jmp, 0));
        ForwardEdge { fixup, flags: self.state.flags, flags_saved: self.flags_saved }
    }

    /// Makes the edge come here, after putting the flags as it has them.
    pub(super) fn join(&mut self, edge: ForwardEdge) {
        self.hold_flags(edge.flags);
        self.flags_saved &= edge.flags_saved;
        self.asm.patch_branch(edge.fixup, self.asm.here());
    }

    /// Raises SIGILL at `op`'s site if the test holds.
    pub(super) fn trap_if_rcx(&mut self, test: RcxIs, op: &Op) {
        self.if_rcx(test, |emitter| {
            emitter.mark(op.site);
            dynasm!(emitter.asm ; .arch x64 ; ud2);
        });
    }
}
