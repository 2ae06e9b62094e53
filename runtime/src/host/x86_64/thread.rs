//! What a thread needs in order to run generated code.

use std::arch::asm;
use std::cell::Cell;
use std::ptr;

use plait_frontend::features::Feature;
use plait_frontend::ir::Event;

use super::cache::{CodeCache, JitEntry};
use super::call_out::Completion;
use super::emit::CONSTANTS;
use super::features::uncapped;
use super::thunk::Thunk;
use crate::cpu::Cpu;
use crate::fail;

const ARCH_SET_GS: libc::c_int = 0x1001;
/// Round to nearest, with every exception masked.
pub(super) const RUSTS_MXCSR: u32 = 0x1f80;

/// What the JIT needs of the dispatcher while a thread is in the cache.
pub(crate) trait CacheAccess {
    /// Lends out the code cache, for a signal handler to look up the code that it interrupted.
    fn with_cache(&self, use_it: &mut dyn FnMut(&CodeCache));

    /// May complete the instruction at `rip`, in a [call out](super::call_out). It runs under the guest's MXCSR.
    fn complete(&self, _event: Event, _length: u8, _cpu: &mut Cpu) -> Completion {
        Completion::Declined
    }
}

/// The generated code that a thread is in, or is about to enter or has just left.
#[derive(Clone, Copy)]
pub(super) enum ActiveCode<'a> {
    Thunk(&'a Thunk),
    Cache(&'a JitEntry, &'a dyn CacheAccess),
}

thread_local! {
    /// The `Cpu` that GS points at.
    static BOUND: Cell<*mut Cpu> = const { Cell::new(ptr::null_mut()) };
    static ACTIVE: Cell<*const ActiveCode<'static>> = const { Cell::new(ptr::null()) };
}

#[cold]
fn bind(cpu: &mut Cpu) {
    cpu.jit.has_been_bound = true;
    cpu.jit.emulation.constants = CONSTANTS;
    // The instruction needs no leave from a seccomp filter.
    if uncapped().has(Feature::FsGsBase) {
        // SAFETY: nothing else in the process uses GS.
        unsafe { asm!("wrgsbase {}", in(reg) ptr::from_mut(cpu), options(nostack, preserves_flags)) };
    // SAFETY: as above.
    } else if unsafe { libc::syscall(libc::SYS_arch_prctl, ARCH_SET_GS, ptr::from_mut(cpu)) } != 0 {
        fail(format_args!("cannot set GS with arch_prctl: {}", std::io::Error::last_os_error()));
    }
}

impl ActiveCode<'_> {
    /// Calls `code` with GS at `cpu`, and tells this thread's signal handlers.
    #[inline]
    pub fn enter<Output>(self, cpu: &mut Cpu, code: impl FnOnce() -> Output) -> Output {
        cpu.jit.float_control = RUSTS_MXCSR;
        if BOUND.get() != ptr::from_mut(cpu) || !cpu.jit.has_been_bound {
            bind(cpu);
        }
        BOUND.set(cpu);
        ACTIVE.set(ptr::from_ref(&self).cast());
        let output = code();
        ACTIVE.set(ptr::null());
        output
    }

    /// For a signal handler: what the thread is running, if `address` is in it.
    pub fn at<Output>(address: u64, use_it: impl FnOnce(ActiveCode, &mut Cpu) -> Output) -> Option<Output> {
        // SAFETY: the pointer is set only while `enter` is on the stack below the handler.
        let active = *unsafe { ACTIVE.get().as_ref() }?;
        let inside = match active {
            ActiveCode::Thunk(thunk) => thunk.contains(address),
            ActiveCode::Cache(entry, _) => entry.contains(address),
        };
        if !inside {
            return None;
        }
        // SAFETY: the interrupted code is generated code, to which `enter` has lent the `Cpu`.
        Some(use_it(active, unsafe { &mut *BOUND.get() }))
    }

    /// For a function that generated code calls.
    ///
    /// # Safety
    /// The caller must have been called by generated code.
    pub unsafe fn lend_cpu<Output>(use_it: impl FnOnce(&mut Cpu) -> Output) -> Output {
        // SAFETY: `enter` has lent the `Cpu` to that code.
        use_it(unsafe { &mut *BOUND.get() })
    }

    /// The same, for one that also needs to know the code.
    ///
    /// # Safety
    /// As for [`lend_cpu`](Self::lend_cpu).
    #[inline]
    pub unsafe fn lend<Output>(use_it: impl FnOnce(ActiveCode, &mut Cpu) -> Output) -> Output {
        // SAFETY: `enter` is on the stack below generated code, and has set the pointer.
        unsafe { ActiveCode::lend_cpu(|cpu| use_it(*ACTIVE.get(), cpu)) }
    }

    /// For a signal handler: ends any stepping, and says whether there was some.
    pub fn stop_stepping() -> bool {
        if ACTIVE.get().is_null() {
            return false;
        }
        // SAFETY: while `ACTIVE` is set, `BOUND` is the `Cpu` that `enter` has lent out.
        std::mem::take(unsafe { &mut (*BOUND.get()).jit.stepping })
    }
}
