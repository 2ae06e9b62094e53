//! Completes ordinary system calls, `xsave` and its like for a thread that stays in translated code.
//!
//! A call may wait for ever, so the thread does not count as running meanwhile. It comes back by a
//! [shortcut](super::shortcuts), or else through the dispatcher.

use std::cell::Cell;
use std::io;
use std::sync::Arc;

use plait_frontend::ir::Event;

use super::Dispatcher;
use super::engines::{StoreAccess, run_jit};
use super::running::Running;
use crate::assists;
use crate::cpu::{Cpu, ExitReason};
use crate::host::{CacheAccess, CodeCache, Completion, JitEntry};
use crate::interpreter::Fallback;

pub(crate) trait DirectCalls {
    /// Carries out the `syscall` instruction at `rip`, or says that it has left it alone.
    fn make(&self, cpu: &mut Cpu, length: u8) -> bool;
}

/// Leaves every call to the dispatcher's caller.
impl DirectCalls for () {
    fn make(&self, _: &mut Cpu, _: u8) -> bool {
        false
    }
}

/// A thread's time in the JIT's code.
struct Visit<'a> {
    dispatcher: &'a Dispatcher,
    calls: &'a dyn DirectCalls,
    running: Cell<Option<Running<'a>>>,
}

impl CacheAccess for Visit<'_> {
    fn with_cache(&self, use_it: &mut dyn FnMut(&CodeCache)) {
        self.dispatcher.with_cache(use_it);
    }

    fn complete(&self, event: Event, length: u8, cpu: &mut Cpu) -> Completion {
        self.running.set(None);
        let is_complete = match event {
            Event::Syscall => self.calls.make(cpu, length),
            // One that faults does so again in the dispatcher.
            _ => assists::perform(event, length, &mut cpu.regs, &self.dispatcher.options.model) == Some(Ok(())),
        };
        if !is_complete {
            return Completion::Declined;
        }
        let Some((shortcut, running)) = self.dispatcher.take_shortcut(cpu) else { return Completion::Leave };
        self.running.set(Some(running));
        Completion::Resume(shortcut.entry.address())
    }
}

impl StoreAccess for Visit<'_> {
    fn fallback_at(&self, address: u64) -> Arc<Fallback> {
        self.dispatcher.fallback_at(address)
    }
}

impl Dispatcher {
    /// Runs code that has no counters and no clock. Without `calls`, it leaves at every event.
    #[inline]
    pub(super) fn visit(
        &self,
        entry: &JitEntry,
        running: Running,
        calls: Option<&dyn DirectCalls>,
        cpu: &mut Cpu,
    ) -> io::Result<ExitReason> {
        match calls {
            Some(calls) => run_jit(entry, cpu, &Visit { dispatcher: self, calls, running: Cell::new(Some(running)) }),
            None => run_jit(entry, cpu, self),
        }
    }
}
