//! Says where the C library's allocator gets memory, and in what steps.
//!
//! The pages of its first step are populated several at a time. A heap that has outgrown that takes large steps, on huge
//! pages. Otherwise its page faults would be a fifth of the time that it takes to profile a build.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::own_memory::program_break;
use super::{Errno, kernel, page_ceiling};
use crate::memory::{PAGE, page_of};

const SMALL_STEP: i32 = 1 << 20;
const LARGE_STEP: i32 = 16 << 20;
const POPULATED_AHEAD: u64 = 12 * PAGE;

/// An allocation that ends beyond this has the next pages populated.
static POPULATED_END: AtomicU64 = AtomicU64::new(0);

/// The end of the pages that need no advice, or no more.
static ADVISED_END: AtomicU64 = AtomicU64::new(u64::MAX);

/// Says whether the allocator took it.
#[must_use]
fn set(parameter: i32, value: i32) -> bool {
    // SAFETY: this only tunes the allocator.
    unsafe { libc::mallopt(parameter, value) != 0 }
}

/// Keeps the whole heap at the real program break. Elsewhere it would settle in holes that the guest has unmapped and
/// means to map again, and would reserve 64 MiB for each thread.
pub(super) fn confine() {
    const SETTINGS: [(i32, i32); 4] = [
        (libc::M_ARENA_MAX, 1),
        (libc::M_MMAP_MAX, 0),
        (libc::M_TRIM_THRESHOLD, 2 * LARGE_STEP),
        (libc::M_TOP_PAD, SMALL_STEP),
    ];
    for (parameter, value) in SETTINGS {
        if !set(parameter, value) {
            log::info!("the allocator refuses setting {parameter}, so plait's heap may fill the guest's holes");
        }
    }
    ADVISED_END.store(page_ceiling(program_break()) + SMALL_STEP as u64, Relaxed);
}

/// For when memory is short, or a seccomp filter may forbid the advice.
pub(super) fn keep_to_small_steps() {
    ADVISED_END.store(u64::MAX, Relaxed);
    POPULATED_END.store(u64::MAX, Relaxed);
    // An allocator that refuses this has never taken a large step.
    let _ = set(libc::M_TOP_PAD, SMALL_STEP);
}

#[inline]
pub(super) fn allocated(start: u64, end: u64) {
    if end > ADVISED_END.load(Relaxed) {
        prefer_huge_pages(end);
    } else if end > POPULATED_END.load(Relaxed) {
        populate(start, end);
    }
}

#[cold]
fn populate(used_start: u64, used_end: u64) {
    let start = page_of(used_start).max(POPULATED_END.load(Relaxed).min(page_of(used_end)));
    let end = page_of(used_end) + POPULATED_AHEAD;
    // SAFETY: the advice changes no contents. Past the end of the heap, it fails or populates another mapping.
    let outcome = unsafe { kernel::call(libc::SYS_madvise, [start, end - start, libc::MADV_POPULATE_WRITE as u64]) };
    // Kernels before 5.14 lack it.
    let is_known = matches!(outcome, Ok(_) | Err(Errno(libc::ENOMEM)));
    POPULATED_END.fetch_max(if is_known { end } else { u64::MAX }, Relaxed);
}

#[cold]
fn prefer_huge_pages(used_end: u64) {
    POPULATED_END.store(u64::MAX, Relaxed);
    let is_limited = |resource| kernel::soft_limit(resource) != libc::RLIM_INFINITY;
    let heap_end = page_ceiling(program_break());
    // The allocator maps memory elsewhere if the break cannot move.
    if used_end > heap_end || kernel::MEMORY_LIMITS.into_iter().any(is_limited) {
        return keep_to_small_steps();
    }
    if !set(libc::M_TOP_PAD, LARGE_STEP) {
        return keep_to_small_steps();
    }
    // The last page goes without, so that the heap can grow with no new mapping, which the guest may have left no room for.
    let end = heap_end - PAGE;
    let start = ADVISED_END.fetch_max(heap_end, Relaxed).min(heap_end) - PAGE;
    // SAFETY: the advice changes no contents.
    if unsafe { kernel::call(libc::SYS_madvise, [start, end - start, libc::MADV_HUGEPAGE as u64]) }.is_err() {
        keep_to_small_steps();
    }
}
