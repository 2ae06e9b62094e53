//! What a thread needs in order to run generated code.

use std::cell::Cell;
use std::ptr;

use super::cache::{CodeCache, JitEntry};
use super::thunk::Thunk;
use crate::cpu::Cpu;

const ARCH_SET_GS: libc::c_int = 0x1001;
/// Round to nearest, with every exception masked.
const RUSTS_MXCSR: u32 = 0x1f80;

/// Lends out the code cache, for a signal handler to look up the code that it interrupted.
pub(crate) trait CacheAccess {
    fn with_cache(&self, use_it: &mut dyn FnMut(&CodeCache));
}

/// The generated code that a thread is in, or is about to enter or has just left.
#[derive(Clone, Copy)]
pub(super) enum Running<'a> {
    Thunk(&'a Thunk),
    Cache(&'a JitEntry, &'a dyn CacheAccess),
}

thread_local! {
    /// The `Cpu` that GS points at.
    static BOUND: Cell<*mut Cpu> = const { Cell::new(ptr::null_mut()) };
    static RUNNING: Cell<*const Running<'static>> = const { Cell::new(ptr::null()) };
}

impl Running<'_> {
    /// Calls `code` with GS at `cpu`, and tells this thread's signal handlers.
    #[inline]
    pub fn during<Output>(self, cpu: &mut Cpu, code: impl FnOnce() -> Output) -> Output {
        cpu.jit.float_control = RUSTS_MXCSR;
        let cpu = ptr::from_mut(cpu);
        if BOUND.replace(cpu) != cpu {
            // SAFETY: nothing else in the process uses GS.
            unsafe { libc::syscall(libc::SYS_arch_prctl, ARCH_SET_GS, cpu) };
        }
        RUNNING.set(ptr::from_ref(&self).cast());
        let output = code();
        RUNNING.set(ptr::null());
        output
    }

    /// For a signal handler: what the thread is running, if `address` is in it.
    pub fn at<Output>(address: u64, use_it: impl FnOnce(Running, &mut Cpu) -> Output) -> Option<Output> {
        // SAFETY: the pointer is set only while `during` is on the stack below the handler.
        let running = *unsafe { RUNNING.get().as_ref() }?;
        let inside = match running {
            Running::Thunk(thunk) => thunk.contains(address),
            Running::Cache(entry, _) => entry.contains(address),
        };
        // SAFETY: the interrupted code is generated code, to which `during` has lent the `Cpu`.
        inside.then(|| use_it(running, unsafe { &mut *BOUND.get() }))
    }

    /// For a function that generated code calls.
    ///
    /// # Safety
    /// The caller must have been called by generated code.
    pub unsafe fn lend_cpu<Output>(use_it: impl FnOnce(&mut Cpu) -> Output) -> Output {
        // SAFETY: `during` has lent the `Cpu` to that code.
        use_it(unsafe { &mut *BOUND.get() })
    }

    /// For a signal handler: ends any stepping, and says whether there was some.
    pub fn stop_stepping() -> bool {
        // SAFETY: while `RUNNING` is set, `BOUND` is the `Cpu` that `during` has lent out.
        !RUNNING.get().is_null() && std::mem::take(unsafe { &mut (*BOUND.get()).jit.stepping })
    }
}
