//! `alloc`, `br.call` and `br.ret`, which call the register stack engine that the interpreters use.

use dynasmrt::{DynasmApi, dynasm};
use plait_frontend::ir::{Op, Size, TraceId};

use super::linkage::JUMP;
use super::tracking::continuations;
use super::{Compiled, Emitter, Plan};
use crate::cpu::Cpu;
use crate::host::x86_64::assembler::{R11, RAX, RCX, RDI, RSI, RSP, Rm};
use crate::host::x86_64::placement::{Placement, field, vector_slots};
use crate::host::x86_64::thread::Running;

/// A function that translated code calls, with two constants.
type Helper = extern "sysv64" fn(u64, u64) -> u64;

/// Gives 0 unless the stack overflows, as the next does.
extern "sysv64" fn allocate(locals: u64, outputs: u64) -> u64 {
    with_cpu(|cpu| cpu.allocate_frame(locals as usize, outputs as usize).is_err().into())
}

extern "sysv64" fn call(continuation: u64, _: u64) -> u64 {
    with_cpu(|cpu| cpu.call_frame(TraceId(continuation as u32)).is_err().into())
}

/// Gives the trace to go on at. No call comes back to trace 0, so that stands for none.
extern "sysv64" fn come_back(_: u64, _: u64) -> u64 {
    with_cpu(|cpu| cpu.return_frame().map_or(0, |trace| trace.0.into()))
}

fn with_cpu(help: impl FnOnce(&mut Cpu) -> u64) -> u64 {
    // SAFETY: only translated code calls the helpers, and it has put everything back in the `Cpu`.
    unsafe { Running::lend_cpu(help) }
}

impl Emitter<'_> {
    pub(super) fn allocate_frame(&mut self, op: &Op) {
        self.call_out(allocate, [op.a, op.b].map(|size| size.constant().unwrap_or(0) as u64));
        self.refuse_if_rcx(op);
    }

    pub(super) fn call_frame(&mut self, op: &Op, continuation: TraceId, plan: &Plan, out: &mut Compiled) {
        self.call_out(call, [continuation.0.into(), 0]);
        self.refuse_if_rcx(op);
        self.side_exit(op, JUMP, plan, out);
    }

    pub(super) fn return_frame(&mut self, op: &Op, plan: &Plan, out: &mut Compiled) {
        self.call_out(come_back, [0, 0]);
        let no_caller = self.bypass_if_rcx(true);
        match self.speculation.returning {
            Some(shared) => self.asm.jump(shared),
            None => self.find_continuation(out),
        }
        self.rejoin(no_caller);
        self.side_exit(op, JUMP, plan, out);
    }

    /// Goes to the trace whose index is in RCX.
    fn find_continuation(&mut self, out: &mut Compiled) {
        self.speculation.returning = Some(self.asm.here());
        self.asm.load(Size::B64, R11, RCX);
        self.flags_home();
        for continuation in continuations(self.region) {
            self.asm.lea(Size::B64, RCX, Rm::at(R11, -(continuation as i32)));
            let other = self.bypass_if_rcx(false);
            self.goto(JUMP, TraceId(continuation as u32), out);
            self.rejoin(other);
        }
    }

    /// Calls `helper` on Rust's stack, and leaves its result in RCX.
    fn call_out(&mut self, helper: Helper, [first, second]: [u64; 2]) {
        self.clobber_flags();
        self.rearrange(Placement::NOTHING_PINNED);
        vector_slots().for_each(|(number, slot)| self.move_vector(true, number, slot));
        self.asm.constant(RDI, first);
        self.asm.constant(RSI, second);
        self.asm.constant(RAX, helper as usize as u64);
        dynasm!(self.asm ; .arch x64 ; mov rbx, rsp);
        self.asm.load(Size::B64, RSP, field!(jit.stack_pointer));
        dynasm!(self.asm ; .arch x64 ; and rsp, -16 ; call rax ; mov rsp, rbx ; mov rcx, rax);
        vector_slots().for_each(|(number, slot)| self.move_vector(false, number, slot));
        self.give_back();
    }
}
