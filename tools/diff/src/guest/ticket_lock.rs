//! Lets one guest thread run at a time, in the order in which they ask.
//!
//! A tracer may stop a thread that is in the queue, and then need a turn itself: a leak checker does. So a thread that
//! does not answer when its number is called is passed over, and takes another number when it wakes.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::{Duration, Instant};

use crate::mailbox::Futex;

const FUTEXES: usize = 1024;
/// How long a thread has to answer.
const PATIENCE: Duration = Duration::from_millis(100);

pub struct TicketLock {
    next_number: AtomicU32,
    serving: AtomicU32,
    /// The first number that has been neither answered to nor passed over.
    unanswered: AtomicU32,
    /// Each number is called at its own futex, so that a crowd of threads is not woken for one.
    futexes: Vec<Futex>,
    holder: AtomicU64,
}

impl TicketLock {
    pub fn new() -> TicketLock {
        let (next_number, serving, unanswered, holder) = Default::default();
        TicketLock {
            next_number,
            serving,
            unanswered,
            holder,
            futexes: (0..FUTEXES).map(|_| Futex::default()).collect(),
        }
    }

    /// Waits for it, unless `thread` has it already. Says whether it had to.
    pub fn take(&self, thread: u64) -> bool {
        if self.is_held_by(thread) {
            return false;
        }
        while !self.wait_for_call(self.next_number.fetch_add(1, SeqCst)) {}
        self.holder.store(thread, SeqCst);
        true
    }

    pub fn is_held_by(&self, thread: u64) -> bool {
        self.holder.load(SeqCst) == thread
    }

    /// Says no if the number has been passed over.
    fn wait_for_call(&self, number: u32) -> bool {
        let futex = &self.futexes[number as usize % FUTEXES];
        let mut watched = (self.serving.load(SeqCst), Instant::now());
        loop {
            let called = futex.word.load(SeqCst);
            let serving = self.serving.load(SeqCst);
            if serving.wrapping_sub(number) as i32 >= 0 {
                return self.claim(number);
            } else if serving != watched.0 {
                watched = (serving, Instant::now());
            } else if watched.1.elapsed() >= PATIENCE && self.claim(serving) {
                self.call_next();
                continue;
            }
            futex.wait(called, PATIENCE);
        }
    }

    /// Succeeds once for each number: for its owner, or for a thread that passes it over.
    fn claim(&self, number: u32) -> bool {
        self.unanswered.compare_exchange(number, number.wrapping_add(1), SeqCst, SeqCst).is_ok()
    }

    fn call_next(&self) {
        let number = self.serving.fetch_add(1, SeqCst).wrapping_add(1);
        let futex = &self.futexes[number as usize % FUTEXES];
        futex.word.store(number, SeqCst);
        futex.wake();
    }

    /// Passes it on, if `thread` has it.
    pub fn unlock(&self, thread: u64) {
        if self.holder.compare_exchange(thread, 0, SeqCst, SeqCst).is_ok() {
            self.call_next();
        }
    }

    /// Whether another thread is waiting for its holder.
    pub fn is_wanted(&self) -> bool {
        self.next_number.load(SeqCst).wrapping_sub(self.serving.load(SeqCst)) > 1
    }

    /// For the child of a `fork`, in which every other thread is gone.
    pub fn reset(&self) {
        self.holder.store(0, SeqCst);
        for number in [&self.next_number, &self.unanswered] {
            number.store(self.serving.load(SeqCst), SeqCst);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thread_that_does_not_answer_is_passed_over() {
        let turns = TicketLock::new();
        let absent = turns.next_number.fetch_add(1, SeqCst);
        assert!(turns.take(7));
        assert!(!turns.wait_for_call(absent));
        turns.unlock(7);
        assert!(turns.take(8) && !turns.is_wanted());
    }
}
