//! Counts one thread's instructions by place, through the warm-up and up to `--limit`.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

/// How many instructions a thread takes from the limit at a time.
const QUOTA: u64 = 1024;

/// What the threads of a process have still to pass over, to warm up with, and to measure.
pub struct Window {
    pub to_skip: AtomicU64,
    pub to_warm: AtomicU64,
    pub to_measure: AtomicU64,
    /// Set by the first thread to find nothing left to warm up with.
    pub is_warm: AtomicBool,
    /// Set by the first thread to find nothing left to measure.
    pub is_closed: AtomicBool,
}

/// Takes up to `most`, and says how much that was.
pub fn take(from: &AtomicU64, most: u64) -> u64 {
    let before = from.fetch_update(Relaxed, Relaxed, |left| Some(left.saturating_sub(most)));
    before.unwrap_or_default().min(most)
}

/// What a thread's instructions are for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    /// They are outside the functions that count.
    Unselected,
    Warming,
    Measuring,
    Closed,
}

pub struct Meter {
    window: Arc<Window>,
    attention: Arc<AtomicBool>,
    pub stage: Stage,
    quota: u64,
    counts: Vec<u64>,
    /// The places whose counts are not 0.
    counted: Vec<u32>,
}

impl Meter {
    /// It sets the thread's `attention` when the window closes.
    pub fn new(window: Arc<Window>, attention: Arc<AtomicBool>) -> Meter {
        Meter { window, attention, stage: Stage::Unselected, quota: 0, counts: Vec::new(), counted: Vec::new() }
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        self.stage != Stage::Closed
    }

    #[inline]
    pub fn is_interrupted(&self) -> bool {
        self.attention.load(Relaxed)
    }

    #[inline]
    pub fn has_quota(&self) -> bool {
        self.quota > 0
    }

    /// It must have a quota.
    #[inline]
    pub fn count(&mut self, place: u32) {
        self.quota -= 1;
        match self.counts.get_mut(place as usize) {
            Some(count) if *count > 0 => *count += 1,
            _ => self.count_first(place),
        }
    }

    #[cold]
    fn count_first(&mut self, place: u32) {
        self.counts.resize(self.counts.len().max(place as usize + 1), 0);
        self.counts[place as usize] = 1;
        self.counted.push(place);
    }

    /// Takes a new quota, and with it a stage.
    pub fn renew(&mut self, is_selected: bool) {
        self.settle();
        let Window { to_warm, to_measure, is_warm, is_closed, .. } = &*self.window;
        if !is_selected && to_measure.load(Relaxed) > 0 {
            self.stage = Stage::Unselected;
            self.quota = QUOTA;
        } else if !is_warm.load(Relaxed)
            && let quota @ 1.. = take(to_warm, QUOTA)
        {
            self.stage = Stage::Warming;
            self.quota = quota;
        } else if is_selected && let quota @ 1.. = take(to_measure, QUOTA) {
            is_warm.store(true, Relaxed);
            self.stage = Stage::Measuring;
            self.quota = quota;
        } else {
            self.stage = Stage::Closed;
            is_closed.store(true, Relaxed);
            self.attention.store(true, Relaxed);
        }
    }

    /// Gives back what is left of the quota, for other threads to use.
    pub fn settle(&mut self) {
        let quota = std::mem::take(&mut self.quota);
        match self.stage {
            Stage::Warming => self.window.to_warm.fetch_add(quota, Relaxed),
            Stage::Measuring => self.window.to_measure.fetch_add(quota, Relaxed),
            Stage::Unselected | Stage::Closed => 0,
        };
    }

    pub fn empty_into(&mut self, retired: &mut Vec<(u32, u64)>) {
        retired.extend(self.counted.drain(..).map(|place| (place, std::mem::take(&mut self.counts[place as usize]))));
    }
}
