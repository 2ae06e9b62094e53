//! Lets one guest thread run at a time, in the order in which they ask.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicI32, AtomicU32};

use crate::mailbox::Futex;

const FUTEXES: usize = 1024;

pub struct TicketLock {
    next_number: AtomicU32,
    serving: AtomicU32,
    /// Each number is called at its own futex, so that a crowd of threads is not woken for one.
    futexes: Vec<Futex>,
    holder: AtomicI32,
}

impl TicketLock {
    pub fn new() -> TicketLock {
        let (next_number, serving, holder) = Default::default();
        TicketLock { next_number, serving, holder, futexes: (0..FUTEXES).map(|_| Futex::default()).collect() }
    }

    /// Waits for it, unless `thread` has it already. Says whether it had to.
    pub fn take(&self, thread: i32) -> bool {
        if self.holder.load(SeqCst) == thread {
            return false;
        }
        let number = self.next_number.fetch_add(1, SeqCst);
        let futex = &self.futexes[number as usize % FUTEXES];
        while let called = futex.word.load(SeqCst)
            && called != number
        {
            futex.wait(called, None);
        }
        self.holder.store(thread, SeqCst);
        true
    }

    /// Passes it on, if `thread` has it.
    pub fn unlock(&self, thread: i32) {
        if self.holder.compare_exchange(thread, 0, SeqCst, SeqCst).is_ok() {
            let number = self.serving.fetch_add(1, SeqCst).wrapping_add(1);
            let futex = &self.futexes[number as usize % FUTEXES];
            futex.word.store(number, SeqCst);
            futex.wake();
        }
    }

    /// Whether another thread is waiting for its holder.
    pub fn is_wanted(&self) -> bool {
        self.next_number.load(SeqCst).wrapping_sub(self.serving.load(SeqCst)) > 1
    }

    /// For the child of a `fork`, in which every other thread is gone.
    pub fn reset(&self) {
        self.holder.store(0, SeqCst);
        self.next_number.store(self.serving.load(SeqCst), SeqCst);
    }
}
