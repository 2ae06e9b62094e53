//! Runs code from the cache.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use plait_frontend::ir::{Reg, flag};

use crate::cpu::Cpu;
use crate::engine::Leave;
use crate::x86_64::routines::{Reason, Routines};
use crate::x86_64::thread::{PointSource, ReturnStack, Running};

/// A way into the cache, which needs no lock to use. It is good until the cache is cleared.
pub struct Entrance {
    pub(super) entry: u64,
    pub(in crate::x86_64) routines: Routines,
    pub(super) cache: Range<u64>,
    pub(super) generation: u64,
}

impl Entrance {
    pub fn contains(&self, address: u64) -> bool {
        self.cache.contains(&address)
    }

    pub(crate) fn run(&self, cpu: &mut Cpu, source: &dyn PointSource) -> io::Result<Leave> {
        if cpu.host.generation != self.generation {
            let stack = cpu.host.return_stack.take().map_or_else(ReturnStack::new, Ok)?;
            cpu.host.return_stack_pointer = stack.emptied(self.routines.underflow);
            (cpu.host.return_stack, cpu.host.generation) = (Some(stack), self.generation);
        }
        let attention = Arc::as_ptr(&cpu.attention);
        let reason = Reason(Running::Cache(self, source).during(cpu, || {
            type Enter = extern "sysv64" fn(u64, *const AtomicBool) -> u64;
            // SAFETY: `enter` has this signature, and the engine does not clear the cache while a thread has an entrance.
            unsafe { std::mem::transmute::<u64, Enter>(self.routines.enter)(self.entry, attention) }
        }));
        cpu.regs[Reg::FLAGS] &= flag::STATUS;
        Ok(match (reason.as_event(), cpu.host.fault.take()) {
            (Some((event, length)), _) => Leave::Event { event, length },
            (None, Some(fault)) if reason == Reason::FAULT => Leave::Fault(fault),
            _ if reason == Reason::UNGATED => Leave::Indirect,
            _ => cpu.failures.take_failing().map_or(Leave::Next, |address| Leave::SpeculationFailing { address }),
        })
    }
}
