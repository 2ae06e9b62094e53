//! Runs code from the cache.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use plait_frontend::ir::{Reg, flag};

use crate::cpu::{Cpu, ExitReason, ReturnStack};
use crate::host::x86_64::image::is_in_an_image;
use crate::host::x86_64::routines::{Reason, Routines};
use crate::host::x86_64::thread::{ActiveCode, CacheAccess};

/// A way into the cache, which needs no lock to use. It is good until the cache is cleared.
#[derive(Clone)]
pub struct JitEntry {
    pub(super) entry: u64,
    pub(in crate::host::x86_64) routines: Routines,
    pub(super) cache: Range<u64>,
    pub(super) generation: u64,
}

impl JitEntry {
    /// Where the code starts.
    pub fn address(&self) -> u64 {
        self.entry
    }

    pub fn contains(&self, address: u64) -> bool {
        self.cache.contains(&address) || is_in_an_image(address)
    }

    pub(crate) fn run(&self, cpu: &mut Cpu, access: &dyn CacheAccess) -> io::Result<ExitReason> {
        if cpu.jit.generation != self.generation {
            let stack = match cpu.jit.return_stack.take() {
                Some(stack) => stack,
                None => ReturnStack::new()?,
            };
            cpu.jit.return_stack_pointer = stack.emptied(self.routines.underflow);
            cpu.jit.return_stack = Some(stack);
            cpu.jit.generation = self.generation;
        }
        cpu.jit.attention = Arc::as_ptr(&cpu.attention) as u64;
        cpu.jit.emulation.routine = self.routines.emulation.start;
        cpu.jit.emulation.note_mxcsr(cpu.regs.float.mxcsr);
        let start = if cpu.jit.confinement.is_some() { self.routines.confine } else { self.entry };
        let reason = Reason(ActiveCode::Cache(self, access).enter(cpu, || {
            type Enter = extern "sysv64" fn(u64) -> u64;
            // SAFETY: `enter` has this signature, and the dispatcher does not clear the cache while a thread has an entry.
            unsafe { std::mem::transmute::<u64, Enter>(self.routines.enter)(start) }
        }));
        cpu.regs[Reg::FLAGS] &= flag::STATUS;
        Ok(match (reason.as_event(), cpu.jit.fault.take()) {
            (Some((event, length)), _) => ExitReason::Event { event, length },
            (None, Some(fault)) if reason == Reason::FAULT => ExitReason::Fault(fault),
            _ if reason == Reason::INDIRECT_MISS => ExitReason::Indirect,
            // The EPIC core carries on, and reports a failing site when it stops.
            _ if cpu.jit.deoptimising.is_some() => ExitReason::Next,
            _ => match cpu.failures.take_failing() {
                Some(address) => ExitReason::SpeculationFailing { address },
                None => ExitReason::Next,
            },
        })
    }
}
