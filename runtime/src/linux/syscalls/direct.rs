//! Makes the calls that are only passed on to the kernel, for a thread that stays in translated code.

use plait_frontend::ir::Reg;

use super::{CurrentCall, Syscall, guarded, handler_of, pass_instruction};
use crate::cpu::Cpu;
use crate::dispatcher::{DirectCalls, StopReason};
use crate::linux::process::ThreadGroup;
use crate::linux::signals::{FAULTS, ThreadSignals};
use crate::linux::{Errno, Process, Thread, kernel};

/// What such a call needs of its [`Thread`], whose `Cpu` is lent to the dispatcher.
struct Caller<'a> {
    process: &'a Process,
    group: &'a ThreadGroup,
    signals: &'a ThreadSignals,
    current_call: &'a CurrentCall,
}

impl DirectCalls for Caller<'_> {
    fn make(&self, cpu: &mut Cpu, length: u8) -> bool {
        let call = Syscall::in_registers(&cpu.regs);
        let may_have_faults_to_block = self.signals.caught.ever_held() & FAULTS != 0;
        if may_have_faults_to_block || handler_of(&call, self.process).is_some() {
            return false;
        }
        let make = || guarded(call.number, &call.args, &cpu.attention);
        match self.current_call.with_outputs_writable(&call, self.process.dispatcher(), make) {
            // The thread's attention is wanted, so it makes the call again only after seeing to that.
            Err(Errno::RESTART) => return false,
            Err(Errno::INTERRUPTED) if self.signals.was_disturbed_only(self.signals.mask, self.group) => return false,
            Err(Errno::TRAPPED) => {}
            outcome => cpu.regs[Reg::RAX] = kernel::encode(outcome),
        }
        pass_instruction(&mut cpu.regs, length);
        true
    }
}

impl Thread {
    /// Runs a thread whose calls no tool has to see.
    pub(in crate::linux) fn run_unwatched(&mut self) -> StopReason {
        let Thread { cpu, process, group, signals, current_call, .. } = self;
        process.dispatcher().run_with_calls(cpu, &Caller { process, group, signals, current_call })
    }
}
