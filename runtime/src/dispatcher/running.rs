//! Counts the threads that may be in translated code.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

const SHARDS: usize = 64;

/// A cache line, so that threads which come and go do not slow each other.
#[derive(Default)]
#[repr(align(64))]
struct Shard(AtomicUsize);

/// The count grows only under the cache's lock, or by a [shortcut](super::shortcuts) that is still good afterwards.
pub struct RunningThreads {
    shards: Box<[Shard]>,
    shards_given: AtomicUsize,
}

/// While it exists, its thread may be in translated code: the cache is not emptied, and no [`Pause`](super::Pause) begins.
pub struct Running<'a>(&'a AtomicUsize);

impl RunningThreads {
    pub fn new() -> RunningThreads {
        RunningThreads { shards: (0..SHARDS).map(|_| Shard::default()).collect(), shards_given: AtomicUsize::new(0) }
    }

    /// One that few other threads have, if any.
    pub fn choose_shard(&self) -> usize {
        (self.shards_given.fetch_add(1, Relaxed) + 1) % SHARDS
    }

    #[inline]
    pub fn add(&self, shard: usize) -> Running<'_> {
        let Shard(count) = &self.shards[shard];
        count.fetch_add(1, SeqCst);
        Running(count)
    }

    pub fn any(&self) -> bool {
        self.shards.iter().any(|Shard(count)| count.load(SeqCst) != 0)
    }

    /// For the child of a `fork`.
    pub fn forget(&self) {
        for Shard(count) in self.shards.iter().filter(|Shard(count)| count.load(Relaxed) != 0) {
            count.store(0, Relaxed);
        }
    }
}

impl Drop for Running<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.fetch_sub(1, Release);
    }
}
