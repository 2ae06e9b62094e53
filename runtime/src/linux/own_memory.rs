//! Keeps plait's own stacks and heap out of the guest's way.

use std::ffi::CStr;
use std::ops::Range;
use std::process::exit;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use object::LittleEndian as LE;
use object::elf::{FileHeader64, ProgramHeader64};

use super::{kernel, pages};
use crate::host::syscall::switch_stack;
use crate::memory::{OwnMapping, SpareMappings};

/// Where plait left the stack that the kernel made, or 0.
static LEFT_STACK_AT: AtomicU64 = AtomicU64::new(0);

/// Runs `main` on a stack of its own and exits with its result.
///
/// The guest can then have the stack that the kernel made, which grows, overflows and follows `ulimit -s` natively.
pub fn leave_stack_to_guest(main: impl Fn() -> i32) -> ! {
    const SIZE: u64 = 4 << 20;
    match OwnMapping::stack(SIZE) {
        // SAFETY: `stack` is never dropped, since this frame never ends.
        Ok(stack) => unsafe { switch_stack(stack.range().end, LEFT_STACK_AT.as_ptr(), &mut || exit(main())) },
        Err(_) => exit(main()),
    }
}

/// The top of the unused part of the kernel's stack. Only one guest can have it.
pub fn take_kernel_stack() -> Option<u64> {
    const RED_ZONE: u64 = 128;
    LEFT_STACK_AT.swap(0, Ordering::Relaxed).checked_sub(RED_ZONE)
}

/// It is only ever tried, since a `fork` may have left it locked.
static SPARE_MAPPING: Mutex<Option<SpareMappings>> = Mutex::new(None);

pub fn keep_spare_mapping() {
    with_spare_mapping(|| ());
}

/// Calls `allocate` with one mapping fewer. The kernel does not grow the heap of a process that has all it may have.
pub fn with_spare_mapping<Output>(allocate: impl FnOnce() -> Output) -> Output {
    let Ok(mut spare) = SPARE_MAPPING.try_lock() else { return allocate() };
    *spare = None;
    let output = allocate();
    *spare = SpareMappings::new(1).ok();
    output
}

/// The end of plait's heap.
pub fn program_break() -> u64 {
    // SAFETY: `brk(0)` only reports the break.
    kernel::encode(unsafe { kernel::call(libc::SYS_brk, [0]) })
}

unsafe extern "C" {
    static environ: *const *const libc::c_char;
}

/// The environment as `execve` takes it.
pub fn environment_pointer() -> u64 {
    // SAFETY: plait never changes its environment.
    unsafe { environ as u64 }
}

/// Every entry of the environment, with the duplicates and malformed ones that `std::env` leaves out.
pub fn environment() -> Vec<&'static CStr> {
    // SAFETY: plait never changes its environment, which is a null-terminated array of strings.
    unsafe {
        (0..)
            .map(|index| *environ.add(index))
            .take_while(|entry| !entry.is_null())
            .map(|entry| CStr::from_ptr(entry))
            .collect()
    }
}

/// An entry of plait's own auxiliary vector, or 0.
pub fn auxiliary_value(key: u64) -> u64 {
    // SAFETY: the call has no effects.
    unsafe { libc::getauxval(key) }
}

/// The pages of plait's vDSO, if it has one.
pub fn vdso() -> Range<u64> {
    let base = auxiliary_value(libc::AT_SYSINFO_EHDR);
    if base == 0 {
        return 0..0;
    }
    // SAFETY: the kernel maps a whole ELF file there, and its first segment holds all the code.
    let length = unsafe {
        let header = &*(base as *const FileHeader64<LE>);
        (*((base + header.e_phoff.get(LE)) as *const ProgramHeader64<LE>)).p_memsz.get(LE)
    };
    pages(base, length)
}
