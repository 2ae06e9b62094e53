//! Makes ordinary system calls for a thread that stays in translated code.
//!
//! A call may wait for ever, so the thread does not count as running meanwhile. It comes back by a
//! [shortcut](super::shortcuts), or else through the dispatcher.

use std::cell::Cell;
use std::io;

use super::Dispatcher;
use super::running::Running;
use crate::cpu::{Cpu, ExitReason};
use crate::host::{AfterCall, CacheAccess, CodeCache, JitEntry};

pub(crate) trait DirectCalls {
    /// Carries out the `syscall` instruction at `rip`, or says that it has left it alone.
    fn make(&self, cpu: &mut Cpu, length: u8) -> bool;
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

    fn system_call(&self, cpu: &mut Cpu, length: u8) -> AfterCall {
        self.running.set(None);
        if !self.calls.make(cpu, length) {
            return AfterCall::Declined;
        }
        let Some((shortcut, running)) = self.dispatcher.take_shortcut(cpu) else { return AfterCall::Leave };
        self.running.set(Some(running));
        AfterCall::Resume(shortcut.entry.address())
    }
}

impl Dispatcher {
    /// Runs code that has no counters and no clock.
    #[inline]
    pub(super) fn visit(
        &self,
        entry: &JitEntry,
        running: Running,
        calls: Option<&dyn DirectCalls>,
        cpu: &mut Cpu,
    ) -> io::Result<ExitReason> {
        match calls {
            Some(calls) => entry.run(cpu, &Visit { dispatcher: self, calls, running: Cell::new(Some(running)) }),
            None => entry.run(cpu, self),
        }
    }
}
