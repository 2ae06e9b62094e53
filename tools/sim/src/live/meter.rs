//! Counts one thread's instructions by place, up to `--limit`.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

/// How many instructions a thread takes from the limit at a time.
const QUOTA: u64 = 1024;

/// What the threads of a process have still to pass over, and to measure.
pub struct Window {
    pub to_skip: AtomicU64,
    pub to_measure: AtomicU64,
    /// Set by the first thread to find nothing left to measure.
    pub is_closed: AtomicBool,
}

/// Takes up to `most`, and says how much that was.
pub fn take(from: &AtomicU64, most: u64) -> u64 {
    let before = from.fetch_update(Relaxed, Relaxed, |left| Some(left.saturating_sub(most)));
    before.unwrap_or_default().min(most)
}

pub struct Meter {
    window: Arc<Window>,
    attention: Arc<AtomicBool>,
    is_on: bool,
    quota: u64,
    counts: Vec<u64>,
    /// The places whose counts are not 0.
    counted: Vec<u32>,
}

impl Meter {
    /// It sets the thread's `attention` when the window closes.
    pub fn new(window: Arc<Window>, attention: Arc<AtomicBool>) -> Meter {
        Meter { window, attention, is_on: true, quota: 0, counts: Vec::new(), counted: Vec::new() }
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on
    }

    #[inline]
    pub fn is_interrupted(&self) -> bool {
        self.attention.load(Relaxed)
    }

    #[inline]
    pub fn count(&mut self, place: u32) {
        if self.quota > 0 || self.renew() {
            self.quota -= 1;
            match self.counts.get_mut(place as usize) {
                Some(count) if *count > 0 => *count += 1,
                _ => self.count_first(place),
            }
        }
    }

    #[cold]
    fn count_first(&mut self, place: u32) {
        self.counts.resize(self.counts.len().max(place as usize + 1), 0);
        self.counts[place as usize] = 1;
        self.counted.push(place);
    }

    /// Says whether the instruction in hand is measured.
    #[cold]
    fn renew(&mut self) -> bool {
        self.quota = take(&self.window.to_measure, QUOTA);
        self.is_on = self.quota > 0;
        if self.quota == 0 {
            self.window.is_closed.store(true, Relaxed);
            self.attention.store(true, Relaxed);
        }
        self.quota > 0
    }

    /// Gives back what is left of the quota, for other threads to use.
    pub fn settle(&mut self) {
        self.window.to_measure.fetch_add(std::mem::take(&mut self.quota), Relaxed);
    }

    pub fn empty_into(&mut self, retired: &mut Vec<(u32, u64)>) {
        retired.extend(self.counted.drain(..).map(|place| (place, std::mem::take(&mut self.counts[place as usize]))));
    }
}
