//! `alloc`, `br.call` and `br.ret`, which call the register stack engine that the interpreters use.

use dynasmrt::{DynasmApi, dynasm};
use plait_frontend::ir::{Call, Op, Opcode, Size, TraceId};

use super::branches::RcxIs;
use super::{Emitter, RegionEnv, RegionOutput};
use crate::cpu::{Cpu, STACKED};
use crate::host::x86_64::assembler::Rm;
use crate::host::x86_64::encodings::Branch;
use crate::host::x86_64::placement::{Placement, VectorPlacement, field};
use crate::host::x86_64::registers::{R11, RAX, RCX, RDI, RSI, RSP};
use crate::host::x86_64::thread::ActiveCode;

/// A function that translated code calls, with two constants.
type Helper = extern "sysv64" fn(u64, u64) -> u64;

/// Gives 0 unless the stack overflows, as the next does.
extern "sysv64" fn allocate_helper(locals: u64, outputs: u64) -> u64 {
    with_cpu(|cpu| cpu.allocate_frame(locals as usize, outputs as usize).is_err().into())
}

extern "sysv64" fn call_helper(continuation: u64, _: u64) -> u64 {
    with_cpu(|cpu| {
        // They are saved with the frame, and the EPIC core may be the one to restore it.
        cpu.nat[STACKED].fill(false);
        cpu.call_frame(TraceId(continuation as u32)).is_err().into()
    })
}

/// Gives the trace to go on at. No call comes back to trace 0, so that stands for none.
extern "sysv64" fn return_helper(_: u64, _: u64) -> u64 {
    with_cpu(|cpu| cpu.return_frame().map_or(0, |trace| trace.0.into()))
}

fn with_cpu(help: impl FnOnce(&mut Cpu) -> u64) -> u64 {
    // SAFETY: only translated code calls the helpers, and it has put everything back in the `Cpu`.
    unsafe { ActiveCode::lend_cpu(help) }
}

impl Emitter<'_> {
    pub(super) fn allocate_frame(&mut self, op: &Op) {
        self.call_rust(allocate_helper, [op.a, op.b].map(|size| size.constant().unwrap_or(0) as u64));
        self.trap_if_rcx(RcxIs::NonZero, op);
    }

    /// Lowering has put in `a` the trace of the original region that the return goes on at.
    pub(super) fn call_frame(&mut self, op: &Op, env: &RegionEnv, out: &mut RegionOutput) {
        self.call_rust(call_helper, [op.a.constant().unwrap_or(0) as u64, 0]);
        self.trap_if_rcx(RcxIs::NonZero, op);
        self.take_exit(op, env, out);
    }

    pub(super) fn return_frame(&mut self, op: &Op, env: &RegionEnv, out: &mut RegionOutput) {
        self.call_rust(return_helper, [0, 0]);
        let no_caller = self.skip_if_rcx(RcxIs::Zero);
        match self.returning {
            Some(shared) => self.asm.jump(shared),
            None => self.find_continuation(out),
        }
        self.join(no_caller);
        self.take_exit(op, env, out);
    }

    /// Goes to the trace whose index in the original region is in RCX.
    fn find_continuation(&mut self, out: &mut RegionOutput) {
        self.returning = Some(self.asm.here());
        self.asm.load(Size::B64, R11, RCX);
        self.restore_home_flags();
        for call in self.region.ops.iter().filter(|op| op.opcode == Opcode::CallFrame) {
            let Some(Call { continuation: Some(continuation), .. }) = self.exit_of(call).call else { continue };
            self.asm.lea(Size::B64, RCX, Rm::at(R11, -(call.a.constant().unwrap_or(0) as i32)));
            let other = self.skip_if_rcx(RcxIs::NonZero);
            self.branch_to_trace(Branch::Jmp, continuation, out);
            self.join(other);
        }
    }

    /// Calls `helper` on Rust's stack, and leaves its result in RCX.
    fn call_rust(&mut self, helper: Helper, [first, second]: [u64; 2]) {
        self.clobber_flags();
        self.rearrange(Placement::NOTHING_PINNED);
        self.rearrange_vectors(VectorPlacement::NOTHING_PINNED);
        self.asm.constant(RDI, first);
        self.asm.constant(RSI, second);
        self.asm.constant(RAX, helper as usize as u64);
        dynasm!(self.asm ; .arch x64 ; mov rbx, rsp);
        self.asm.load(Size::B64, RSP, field!(jit.stack_pointer));
        dynasm!(self.asm ; .arch x64 ; and rsp, -16 ; call rax ; mov rsp, rbx ; mov rcx, rax);
        self.release_scratch();
    }
}
