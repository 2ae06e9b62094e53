//! The system's allocator, made fit to share a process with a guest.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{PoisonError, RwLock};

use super::{OWN_FAILURE, heap, kernel, with_spare_mapping};

/// A global allocator for a program that runs a guest.
///
/// Running out of memory is a failure of plait's own, with a message, where Rust would raise SIGABRT. And no thread is
/// half way through an allocation at a `clone`, which the C library promises only for a plain `fork`.
pub struct Allocator;

/// Each allocation holds it for reading, once there can be more than one at a time.
static IN_USE: RwLock<()> = RwLock::new(());
static HAS_THREADS: AtomicBool = AtomicBool::new(false);

/// To be called before a second thread can allocate.
pub(super) fn expect_threads() {
    HAS_THREADS.store(true, Relaxed);
}

/// No thread allocates or frees while the result exists. The caller must not try to.
pub(super) fn hold() -> impl Sized {
    IN_USE.write().unwrap_or_else(PoisonError::into_inner)
}

pub(super) fn keep_to_small_steps() {
    unless_held(heap::keep_to_small_steps);
}

#[inline]
fn unless_held<Output>(use_heap: impl FnOnce() -> Output) -> Output {
    let _in_use = HAS_THREADS.load(Relaxed).then(|| IN_USE.read());
    use_heap()
}

#[inline]
fn checked(size: usize, allocate: impl Fn() -> *mut u8) -> *mut u8 {
    let allocation = unless_held(|| {
        let allocation = allocate();
        heap::allocated(allocation as u64, allocation as u64 + size as u64);
        allocation
    });
    if allocation.is_null() { last_attempt(&allocate) } else { allocation }
}

#[cold]
fn last_attempt(allocate: &dyn Fn() -> *mut u8) -> *mut u8 {
    keep_to_small_steps();
    let allocation = with_spare_mapping(|| unless_held(allocate));
    if allocation.is_null() {
        kernel::complain(b"plait: out of memory; ulimit -v, ulimit -d or vm.max_map_count may be too low\n");
        kernel::exit_process(OWN_FAILURE);
    }
    allocation
}

// SAFETY: every method hands its arguments, and so its caller's promises, to the system's allocator.
#[allow(unsafe_op_in_unsafe_fn)]
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        checked(layout.size(), || System.alloc(layout))
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        checked(layout.size(), || System.alloc_zeroed(layout))
    }

    #[inline]
    unsafe fn realloc(&self, old: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        checked(size, || System.realloc(old, layout, size))
    }

    #[inline]
    unsafe fn dealloc(&self, old: *mut u8, layout: Layout) {
        unless_held(|| System.dealloc(old, layout));
    }
}
