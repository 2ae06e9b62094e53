//! Lets one guest thread run at a time, in the order in which they ask.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicI32, AtomicU32};

use crate::mailbox::Futex;

#[derive(Default)]
pub struct Baton {
    next_number: AtomicU32,
    serving: Futex,
    holder: AtomicI32,
}

impl Baton {
    /// Waits for it, unless `thread` has it already. Says whether it had to.
    pub fn take(&self, thread: i32) -> bool {
        if self.holder.load(SeqCst) == thread {
            return false;
        }
        let number = self.next_number.fetch_add(1, SeqCst);
        while let serving = self.serving.word.load(SeqCst)
            && serving != number
        {
            self.serving.wait(serving, None);
        }
        self.holder.store(thread, SeqCst);
        true
    }

    /// Passes it on, if `thread` has it.
    pub fn give_up(&self, thread: i32) {
        if self.holder.compare_exchange(thread, 0, SeqCst, SeqCst).is_ok() {
            self.serving.word.fetch_add(1, SeqCst);
            self.serving.wake();
        }
    }

    /// Whether another thread is waiting for its holder.
    pub fn is_wanted(&self) -> bool {
        self.next_number.load(SeqCst).wrapping_sub(self.serving.word.load(SeqCst)) > 1
    }

    /// For the child of a `fork`, in which every other thread is gone.
    pub fn reset(&self) {
        self.holder.store(0, SeqCst);
        self.next_number.store(self.serving.word.load(SeqCst), SeqCst);
    }
}
