//! Compiles the operations that have exits: to another trace, to another region, or to the dispatcher.

use dynasmrt::dynasm;
use plait_frontend::ir::{Call, Event, Exit, Op, Opcode, Operand, Size, Target, TraceId};

use super::linkage::{check_return, compare_in_rcx, difference, indirect_branch};
use super::traces::Link;
use super::{Emitter, RegionEnv, RegionOutput};
use crate::host::x86_64::assembler::{Assembler, ReferenceKind, Rm};
use crate::host::x86_64::encodings::{Branch, CALL_RM, JMP_RM};
use crate::host::x86_64::placement::field;
use crate::host::x86_64::registers::{Gpr, R11, RCX};
use crate::host::x86_64::routines::{Reason, Routines};
use crate::host::x86_64::state_map::RegisterState;
use crate::tier::Chaining;

/// A side exit that needs more than a jump. Its code goes after the region's.
pub(super) struct OutOfLineExit {
    fixup: u64,
    op: Op,
    state: RegisterState,
    flags_saved: bool,
}

impl Emitter<'_> {
    pub(super) fn exit_of(&self, op: &Op) -> Exit {
        self.region[op.exit.expect("a control operation has an exit")]
    }

    pub(super) fn control(&mut self, op: &Op, env: &RegionEnv, out: &mut RegionOutput) {
        match op.opcode {
            Opcode::Jump => self.take_exit(op, env, out),
            Opcode::Branch(condition) => {
                self.prepare_flags(op);
                self.side_exit(op, Branch::Jcc(condition), env, out);
            }
            Opcode::CountDown => {
                self.count_down(op);
                self.side_exit(op, Branch::IfRcxIsZero, env, out);
            }
            Opcode::BranchIfEqual => {
                self.test_in_rcx(op, difference);
                self.side_exit(op, Branch::IfRcxIsZero, env, out);
            }
            Opcode::BranchIfDifferent => {
                let differs = self.test_in_rcx(op, compare_in_rcx);
                self.side_exit(op, differs, env, out);
            }
            Opcode::CallFrame => self.call_frame(op, env, out),
            Opcode::ReturnFrame => self.return_frame(op, env, out),
            _ => unreachable!("{op} has no exit, or has not been lowered"),
        }
    }

    /// Has `test` compare `a` with the constant `b`, in RCX.
    fn test_in_rcx<Output>(&mut self, op: &Op, test: fn(&mut Assembler, Size, Gpr, u64) -> Output) -> Output {
        self.take(RCX);
        let value = self.in_register(op, op.a);
        let output = test(self.asm, op.size, value, op.b.constant().unwrap_or(0) as u64);
        self.release_scratch();
        output
    }

    /// Leaves the old count in RCX.
    pub(super) fn count_down(&mut self, op: &Op) {
        let address = op.b.constant().unwrap_or(0) as u64;
        assert!(self.asm.reaches(address), "counters are beside the code");
        self.asm.load(Size::B32, RCX, Rm::Relative(address));
        self.asm.lea(Size::B32, R11, Rm::at(RCX, -1));
        self.asm.store(Size::B32, Rm::Relative(address), R11);
    }

    /// Takes `op`'s exit through `branch`, which goes straight to the target if the registers are as that expects.
    pub(super) fn side_exit(&mut self, op: &Op, branch: Branch, env: &RegionEnv, out: &mut RegionOutput) {
        let exit = self.exit_of(op);
        let is_chained = env.chaining == Chaining::On;
        let wanted = self.state_at(exit.target, env.routines.shared);
        let state = self.needed_for(exit.target, wanted, Some(op));
        match exit.target {
            Target::Trace(trace) if exit.call.is_none() && state == wanted => self.branch_to_trace(branch, trace, out),
            Target::Guest(guest) if is_chained && exit.call.is_none() && state == wanted => {
                self.link(branch, guest, out)
            }
            _ => {
                let fixup = self.asm.branch(branch, 0);
                let exit = OutOfLineExit { fixup, op: *op, state, flags_saved: self.flags_saved };
                out.out_of_line_exits.push(exit);
            }
        }
    }

    pub(super) fn out_of_line_exits(&mut self, env: &RegionEnv, out: &mut RegionOutput) {
        while let Some(OutOfLineExit { fixup, op, state, flags_saved }) = out.out_of_line_exits.pop() {
            self.asm.patch_branch(fixup, self.asm.here());
            self.state = state;
            self.flags_saved = flags_saved;
            self.saved = Default::default();
            self.take_exit(&op, env, out);
        }
    }

    pub(super) fn branch_to_trace(&mut self, branch: Branch, trace: TraceId, out: &mut RegionOutput) {
        if let Some(&start) = out.trace_starts.get(trace.0 as usize)
            && let Some(short) = branch.short_form()
            && self.asm.short_branch_back(short, start)
        {
            return;
        }
        out.trace_fixups.push((self.asm.branch(branch, 0), trace));
    }

    /// Goes on at `trace`, with no jump if it comes next.
    fn continue_at(&mut self, trace: TraceId, out: &mut RegionOutput) {
        self.conform_to(trace);
        if trace != out.next_trace() {
            self.branch_to_trace(Branch::Jmp, trace, out);
        }
    }

    fn link(&mut self, branch: Branch, guest: u64, out: &mut RegionOutput) {
        out.links.push(Link { fixup: self.asm.patchable_branch(branch, 0), guest });
    }

    /// Takes `op`'s exit, whatever its condition.
    pub(super) fn take_exit(&mut self, op: &Op, env: &RegionEnv, out: &mut RegionOutput) {
        let Exit { target, call, .. } = self.exit_of(op);
        let is_chained = env.chaining == Chaining::On;
        let call = call.filter(|_| is_chained && op.opcode != Opcode::CallFrame);
        self.rest();
        if let (Target::Trace(trace), None) = (target, call) {
            return self.continue_at(trace, out);
        }
        let wanted = self.state_at(target, env.routines.shared);
        self.state = self.needed_for(target, wanted, Some(op));
        self.change_path(wanted.path);
        self.restore_home_flags();
        if matches!(target, Target::Indirect | Target::Return) {
            self.load_target(op, target, wanted);
        }
        self.move_to(wanted);

        match target {
            Target::Guest(guest) if !is_chained => {
                self.asm.constant(R11, guest);
                return self.asm.jump(env.routines.untranslated);
            }
            Target::Indirect | Target::Return if !is_chained => return self.asm.jump(env.routines.untranslated),
            Target::Guest(guest) => self.link(if call.is_some() { Branch::Call } else { Branch::Jmp }, guest, out),
            Target::Indirect => {
                indirect_branch(self.asm, env.routines.indirect_targets, if call.is_some() { CALL_RM } else { JMP_RM })
            }
            Target::Return => self.return_exit(op, env.routines),
            Target::Event(event) => self.raise(event, op, env, out),
            Target::Trace(trace) => {
                out.trace_fixups.push((self.asm.branch(Branch::Call, 0), trace));
                self.state = env.routines.shared;
            }
        }
        self.saved = Default::default();
        let Some(Call { return_address, continuation }) = call else { return };
        check_return(self.asm, env.routines, return_address);
        match continuation {
            Some(trace) => self.continue_at(trace, out),
            None => self.link(Branch::Jmp, return_address, out),
        }
    }

    /// Puts the address of an indirect exit in R11, and forgets what was kept only for that.
    fn load_target(&mut self, op: &Op, target: Target, wanted: RegisterState) {
        let is_there = op.b.reg().is_some_and(|reg| self.pinned(reg) == Some(R11));
        if op.b != Operand::Memory {
            let address = op.b.reg().and_then(|reg| self.pinned(reg));
            self.state = self.needed_for(target, wanted, None);
            self.vacate(R11);
            match address {
                Some(_) if is_there => {}
                Some(host) => self.asm.load(Size::B64, R11, host),
                None => self.load(op, R11, op.b),
            }
        } else {
            self.take(R11);
            self.load(op, R11, op.b);
            self.taken = 0;
            self.state = self.needed_for(target, wanted, None);
        }
    }

    fn return_exit(&mut self, op: &Op, routines: &Routines) {
        if self.options.has_counters && self.region[op.site].run != 0 {
            let is_due = self.skip_if_buffer_is_due();
            dynasm!(self.asm ; .arch x64 ; ret);
            self.asm.bind(is_due);
            self.asm.jump(routines.return_and_leave);
        } else {
            dynasm!(self.asm ; .arch x64 ; ret);
        }
    }

    fn raise(&mut self, event: Event, op: &Op, env: &RegionEnv, out: &mut RegionOutput) {
        let site = &self.region[op.site];
        if event == Event::Syscall
            && env.chaining == Chaining::On
            && let Some(table) = env.direct_syscalls
        {
            let next = site.address + u64::from(site.length);
            let refused = self.direct_syscall(table, next);
            self.link(Branch::Jmp, next, out);
            self.asm.bind(refused);
        }
        if site.run != 0 {
            self.asm.store_immediate(Size::B32, field!(counters.block), site.run as i32);
            self.asm.note_field(ReferenceKind::BlockNumber);
        }
        self.asm.constant(R11, site.address);
        self.asm.constant(RCX, Reason::event(event, site.length).0);
        self.asm.jump(env.routines.leave);
    }
}
