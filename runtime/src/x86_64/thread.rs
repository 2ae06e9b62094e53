//! What a thread needs in order to run generated code.

use std::cell::Cell;
use std::io;
use std::ptr;

use memmap2::{MmapOptions, MmapRaw};
use plait_frontend::ir::Reg;

use super::cache::{CodeCache, Entrance};
use super::kernel::Kernel;
use crate::cpu::Cpu;
use crate::memory::PAGE;
use crate::memory::access::Fault;

const RETURN_STACK_BYTES: usize = 512 << 10;
const ARCH_SET_GS: libc::c_int = 0x1001;

/// The part of a [`Cpu`] that only generated code and its signal handlers use.
#[repr(C)]
pub struct HostState {
    /// Rust's, while translated code runs.
    pub(super) stack_pointer: u64,
    pub(super) return_stack_pointer: u64,
    /// Free for the code of one operation.
    pub(super) spare: [u64; 8],
    /// For each register, the complement of the address in its ALAT entry, or 0.
    pub(super) alat: [u64; Reg::COUNT],
    /// The MXCSR that Rust expects.
    pub(super) mxcsr: u32,
    /// Whether the trap flag is set to bring the thread to an exact point.
    pub(super) stepping: bool,
    pub(super) fault: Option<Fault>,
    pub(super) return_stack: Option<ReturnStack>,
    /// Which filling of which cache the return stack points into.
    pub(super) generation: u64,
}

impl Default for HostState {
    fn default() -> HostState {
        HostState {
            stack_pointer: 0,
            return_stack_pointer: 0,
            spare: [0; 8],
            alat: [0; Reg::COUNT],
            mxcsr: 0x1f80,
            stepping: false,
            fault: None,
            return_stack: None,
            generation: 0,
        }
    }
}

/// A host and a guest return address for each guest call. They are hints, so when it overflows it starts again empty.
pub(super) struct ReturnStack(MmapRaw);

impl ReturnStack {
    pub fn new() -> io::Result<ReturnStack> {
        let map = MmapRaw::from(MmapOptions::new().len(RETURN_STACK_BYTES).map_anon()?);
        // SAFETY: the page is ours, and nothing refers to it.
        match unsafe { libc::mprotect(map.as_mut_ptr().cast(), PAGE as usize, libc::PROT_NONE) } {
            0 => Ok(ReturnStack(map)),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// The stack pointer of the empty stack, from which a return goes to `underflow`.
    pub fn emptied(&self, underflow: u64) -> u64 {
        let bottom = self.0.as_mut_ptr().wrapping_add(RETURN_STACK_BYTES - 16).cast::<[u64; 2]>();
        // SAFETY: it is the last entry of the mapping.
        unsafe { bottom.write([underflow, 0]) };
        bottom as u64
    }

    pub fn overflows_at(&self, address: u64) -> bool {
        address.wrapping_sub(self.0.as_ptr() as u64) < PAGE
    }
}

/// Lends out the code cache, for a signal handler to look up the code that it interrupted.
pub(crate) trait PointSource {
    fn with_cache(&self, use_it: &mut dyn FnMut(&CodeCache));
}

/// The generated code that a thread is in, or is about to enter or has just left.
#[derive(Clone, Copy)]
pub(super) enum Running<'a> {
    Kernel(&'a Kernel),
    Cache(&'a Entrance, &'a dyn PointSource),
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
            Running::Kernel(kernel) => kernel.contains(address),
            Running::Cache(entrance, _) => entrance.contains(address),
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
        !RUNNING.get().is_null() && std::mem::take(unsafe { &mut (*BOUND.get()).host.stepping })
    }
}
