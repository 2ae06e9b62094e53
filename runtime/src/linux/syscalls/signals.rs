//! The calls that read or change signal state, and those that wait under a temporary mask.

use plait_frontend::ir::Reg;

use super::Syscall;
use crate::linux::guest_memory::{read_optional, read_words};
use crate::linux::signals::{
    ASYNCHRONOUS, Action, FAULTS, MASK_BYTES, SIGNALS, SignalInfo, UNBLOCKABLE, bit, is_interrupt,
};
use crate::linux::{Errno, SyscallResult, Thread, kernel, lock};

impl Thread {
    pub(super) fn sigaction(&mut self, call: &Syscall) -> SyscallResult {
        let [signal, new, _, size, ..] = call.args;
        let signal = signal as i32;
        if size != MASK_BYTES {
            return Err(Errno::INVALID);
        }
        let new = read_optional(new)?.map(Action::from_words);
        if !SIGNALS.contains(&signal) || new.is_some() && bit(signal) & UNBLOCKABLE != 0 {
            return Err(Errno::INVALID);
        }
        let mut actions = lock(&self.group.actions);
        let previous = actions.get(signal);
        if let Some(action) = new {
            actions.set(signal, action);
            if action.ignores(signal) {
                self.signals.caught.discard(bit(signal));
            }
        }
        drop(actions);
        call.output(2).write_optional(self.process, &previous.to_words()).map(|()| 0)
    }

    pub(super) fn sigprocmask(&mut self, call: &Syscall) -> SyscallResult {
        let [how, new, _, size, ..] = call.args;
        if size != MASK_BYTES {
            return Err(Errno::INVALID);
        }
        let previous = self.signals.mask;
        if let Some([set]) = read_optional(new)? {
            let mask = match how as i32 {
                libc::SIG_BLOCK => previous | set,
                libc::SIG_UNBLOCK => previous & !set,
                libc::SIG_SETMASK => set,
                _ => return Err(Errno::INVALID),
            };
            if mask & !previous != 0 {
                // A signal caught up to here is delivered before it is blocked.
                self.set_host_mask((mask | self.signals.caught.held()) & ASYNCHRONOUS)?;
                self.signals.mask = mask & !UNBLOCKABLE;
                if self.signals.caught.held() != 0 {
                    self.call_attention();
                }
            } else if mask != previous {
                self.set_signal_mask(mask);
            }
        }
        call.output(2).write_optional(self.process, &[previous]).map(|()| 0)
    }

    pub(super) fn sigpending(&self, call: &Syscall) -> SyscallResult {
        let [_, size, ..] = call.args;
        let mut pending = 0u64;
        self.guarded(libc::SYS_rt_sigpending, &kernel::padded([kernel::output(&mut pending), size]))?;
        let pending = (pending | self.signals.caught.held()) & self.signals.mask;
        call.output(0).write(self.process, &pending.to_le_bytes()[..size as usize]).map(|()| 0)
    }

    pub(super) fn sigtimedwait(&self, call: &Syscall) -> SyscallResult {
        let [set, _, _, size, ..] = call.args;
        let awaited = if size == MASK_BYTES { read_words::<1>(set)?[0] & self.signals.mask } else { 0 };
        let signal = match self.signals.caught.take(awaited) {
            Some(signal) => signal,
            None => self.wait_for_signal(call, awaited)?,
        };
        call.output(1).write_optional(self.process, &signal.0).map(|()| signal.number() as u64)
    }

    fn wait_for_signal(&self, call: &Syscall, awaited: u64) -> Result<SignalInfo, Errno> {
        let mut signal = SignalInfo([0; 16]);
        match self.forward(&call.with(1, kernel::output(&mut signal.0))) {
            Ok(_) if is_interrupt(&signal) => {
                self.call_attention();
                Err(Errno::RESTART)
            }
            // The host lets any thread take a fault signal, even after it has woken this one. That thread hands it back.
            Err(Errno::INTERRUPTED) if awaited & FAULTS != 0 && self.signals.caught.held() == 0 => Err(Errno::RESTART),
            outcome => outcome.map(|_| signal),
        }
    }

    pub(super) fn sigaltstack(&mut self, call: &Syscall) -> SyscallResult {
        let [new, ..] = call.args;
        let stack_pointer = self.cpu.regs[Reg::RSP];
        let previous = self.signals.alternate_stack.reported(stack_pointer);
        if let Some(stack) = read_optional(new)? {
            self.signals.alternate_stack.set(stack, stack_pointer)?;
        }
        call.output(1).write_optional(self.process, &previous).map(|()| 0)
    }

    /// For a call whose argument `index` points to a mask, with its size in the next.
    pub(super) fn wait_with_mask(&mut self, call: &Syscall, index: usize) -> SyscallResult {
        match read_words(call.args[index]) {
            Ok([mask]) if call.args[index + 1] == MASK_BYTES => {
                self.wait_under(mask, |thread, host_mask| thread.forward_under(&call.with(index, host_mask), mask))
            }
            _ => self.forward(call),
        }
    }

    /// For a call whose argument `index` points to `N` words, of which the first two are a mask's address and size.
    pub(super) fn wait_with_indirect_mask<const N: usize>(&mut self, call: &Syscall, index: usize) -> SyscallResult {
        if let Ok(Some(mut words)) = read_optional::<N>(call.args[index])
            && u64::from(words[1] as u32) == MASK_BYTES
            && let Ok(Some([mask])) = read_optional(words[0])
        {
            return self.wait_under(mask, |thread, host_mask| {
                words[0] = host_mask;
                thread.forward_under(&call.with(index, kernel::input(&words)), mask)
            });
        }
        self.forward(call)
    }

    pub(super) fn io_uring_enter(&mut self, call: &Syscall) -> SyscallResult {
        const GET_EVENTS: u64 = 1;
        const EXTENDED_ARGUMENT: u64 = 8;
        match call.args[3] & (GET_EVENTS | EXTENDED_ARGUMENT) {
            GET_EVENTS => self.wait_with_mask(call, 4),
            0 | EXTENDED_ARGUMENT => self.forward(call),
            _ => self.wait_with_indirect_mask::<3>(call, 4),
        }
    }

    /// Runs `wait`, giving it the address of the host's form of `mask`. If a signal ends the wait, its handler runs under
    /// `mask` and returns to the old one.
    fn wait_under(&mut self, mask: u64, wait: impl FnOnce(&Thread, u64) -> SyscallResult) -> SyscallResult {
        let mask = mask & !UNBLOCKABLE;
        let outcome = if self.has_signal_due(mask | !self.signals.mask) {
            Err(Errno::INTERRUPTED)
        } else {
            wait(self, kernel::input(&(mask & ASYNCHRONOUS | self.unwanted_faults(mask))))
        };
        if outcome == Err(Errno::INTERRUPTED) || self.has_signal_due(mask | !self.signals.mask) {
            self.signals.saved_mask = Some(std::mem::replace(&mut self.signals.mask, mask));
            self.call_attention();
        }
        outcome
    }
}
