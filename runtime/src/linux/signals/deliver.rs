//! Acts on signals at an exact point, and keeps the host's mask in step with the guest's.

use std::sync::atomic::Ordering::SeqCst;

use super::actions::Effect;
use super::{ASYNCHRONOUS, Action, MASK_BYTES, SIGNALS, SignalInfo, ThreadSignals, UNBLOCKABLE, bit, host, members};
use crate::linux::process::ThreadGroup;
use crate::linux::{Ending, Errno, Thread, kernel, lock};

impl Thread {
    /// Acts on every held signal that is not blocked, then lets the kernel send more.
    pub(in crate::linux) fn deliver_signals(&mut self) {
        self.cpu.attention.store(false, SeqCst);
        while let Some(mut signal) = self.signals.caught.take(!self.signals.mask) {
            if signal.number() == libc::SIGSYS && signal.code() > 0 {
                // A seccomp filter reports where the call was made.
                signal.0[2] = self.cpu.regs.rip;
            }
            self.deliver(&signal);
        }
        if let Some(mask) = self.signals.saved_mask.take() {
            self.set_signal_mask(mask);
        } else {
            // If this is refused, `attention` is set again and brings the thread back here.
            let _ = self.set_host_mask(self.signals.mask & ASYNCHRONOUS);
        }
    }

    /// Gives the guest a signal now, whatever its mask.
    pub fn deliver(&mut self, signal: &SignalInfo) {
        if self.tools_allow(signal) {
            self.act_on(signal);
        }
    }

    /// Delivers a signal that the guest cannot get past: if it is blocked or ignored, it kills.
    pub(in crate::linux) fn force(&mut self, signal: &SignalInfo) {
        let number = signal.number();
        if !self.tools_allow(signal) {
            return;
        }
        if self.signals.mask & bit(number) != 0 || lock(&self.group.actions).get(number).ignores(number) {
            self.die_of(signal);
        }
        self.act_on(signal);
    }

    fn tools_allow(&mut self, signal: &SignalInfo) -> bool {
        self.process.tools.iter().all(|tool| tool.before_signal(self, signal))
    }

    fn act_on(&mut self, signal: &SignalInfo) {
        let number = signal.number();
        let mut actions = lock(&self.group.actions);
        let action = actions.get(number);
        let effect = action.effect(number);
        if effect == Effect::Handle && action.has(libc::SA_RESETHAND) {
            actions.set(number, Action { handler: Action::DEFAULT.handler, ..action });
        }
        drop(actions);
        match effect {
            Effect::Ignore => {}
            Effect::Stop => host::requeue(signal),
            Effect::Kill => self.die_of(signal),
            Effect::Handle => self.enter_handler(signal, action),
        }
    }

    fn enter_handler(&mut self, signal: &SignalInfo, action: Action) {
        let number = signal.number();
        let old_mask = self.signals.saved_mask.unwrap_or(self.signals.mask);
        if self.push_frame(signal, action, old_mask).is_err() {
            if number == libc::SIGSEGV {
                self.end_process(Ending::Signal(number));
            }
            return self.force(&SignalInfo::new(libc::SIGSEGV, libc::SI_KERNEL, 0));
        }
        self.signals.saved_mask = None;
        self.signals.mask |= action.mask | if action.has(libc::SA_NODEFER) { 0 } else { bit(number) };
        self.process.notify(|tool| tool.handler_entered(self, signal));
    }

    /// Changes the guest's mask. A signal that was caught just before stays held while the new mask blocks it.
    pub(in crate::linux) fn set_signal_mask(&mut self, mask: u64) {
        self.signals.mask = mask & !UNBLOCKABLE;
        if self.signals.caught.held() & !mask != 0 {
            self.call_attention();
        } else {
            let _ = self.set_host_mask(mask & ASYNCHRONOUS);
        }
    }

    /// Fails with [`Errno::RESTART`] if the thread has signals to see to first.
    pub(in crate::linux) fn set_host_mask(&self, mask: u64) -> Result<(), Errno> {
        let args = [libc::SIG_SETMASK as u64, kernel::input(&mask), 0, MASK_BYTES, 0, 0];
        self.guarded(libc::SYS_rt_sigprocmask, &args).map(drop)
    }

    /// Whether the thread has caught a signal that it will act on at its next [`StopReason::Attention`](crate::dispatcher::StopReason).
    pub fn has_signal_waiting(&self) -> bool {
        self.signals.caught.held() & !self.signals.mask != 0
    }

    /// Whether it has caught any, blocked or not. If none, an [`Alarm`](super::Alarm) needs no answer.
    pub fn holds_signals(&self) -> bool {
        self.signals.caught.held() != 0
    }

    /// Whether the guest's mask blocks the signal with this number.
    pub fn blocks_signal(&self, number: i32) -> bool {
        SIGNALS.contains(&number) && self.signals.mask & bit(number) != 0
    }

    /// Whether a handler or death is due under `mask`.
    pub(in crate::linux) fn has_signal_due(&self, mask: u64) -> bool {
        self.signals.has_one_due(mask, &self.group)
    }
}

impl ThreadSignals {
    fn has_one_due(&self, mask: u64, group: &ThreadGroup) -> bool {
        members(self.caught.held() & !mask).any(|signal| !lock(&group.actions).get(signal).ignores(signal))
    }

    /// Whether a call was interrupted only by signals that the guest never notices.
    pub(in crate::linux) fn was_disturbed_only(&self, mask: u64, group: &ThreadGroup) -> bool {
        self.caught.wants_attention() && !self.has_one_due(mask, group)
    }
}
