//! Makes running out of memory a failure of plait's own, with a message, where Rust would raise SIGABRT.

use std::alloc::{GlobalAlloc, Layout, System};

use plait_runtime::linux::{OWN_FAILURE, with_spare_mapping};

struct ExitWhenFull;

#[global_allocator]
static ALLOCATOR: ExitWhenFull = ExitWhenFull;

fn checked(allocate: impl Fn() -> *mut u8) -> *mut u8 {
    let allocation = allocate();
    if allocation.is_null() { last_attempt(&allocate) } else { allocation }
}

#[cold]
fn last_attempt(allocate: &dyn Fn() -> *mut u8) -> *mut u8 {
    const MESSAGE: &str = "plait: out of memory; ulimit -v, ulimit -d or vm.max_map_count may be too low\n";
    let allocation = with_spare_mapping(allocate);
    if allocation.is_null() {
        // SAFETY: the kernel only reads the message, and nothing runs afterwards.
        unsafe {
            libc::write(libc::STDERR_FILENO, MESSAGE.as_ptr().cast(), MESSAGE.len());
            libc::_exit(OWN_FAILURE);
        }
    }
    allocation
}

// SAFETY: every method hands its arguments, and so its caller's promises, to the system's allocator.
#[allow(unsafe_op_in_unsafe_fn)]
unsafe impl GlobalAlloc for ExitWhenFull {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        checked(|| System.alloc(layout))
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        checked(|| System.alloc_zeroed(layout))
    }

    unsafe fn realloc(&self, old: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        checked(|| System.realloc(old, layout, size))
    }

    unsafe fn dealloc(&self, old: *mut u8, layout: Layout) {
        System.dealloc(old, layout);
    }
}
