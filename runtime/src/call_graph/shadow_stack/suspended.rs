//! The shadow stacks of the goroutines and coroutines that no thread is running. Any thread may resume one.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::sync::Arc;

use plait_frontend::call_events::EventTag;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::WORD;
use super::frames::Frame;
use crate::memory::access;

/// A stack that is never resumed leaves no sign of it, so past this many frames all are forgotten.
const MAX_FRAMES: usize = 1 << 22;
/// Of the stacks that return to one address, so many are kept in case they move.
const MAX_ALIKE: usize = 256;
const MAX_ALIKE_FRAMES: usize = 1 << 16;
/// How many stacks that lie just below a landing are tried, since some may be stale.
const NEIGHBOURS: usize = 4;
/// A function that lands in itself has no larger frame than this.
const LARGEST_FRAME: u64 = 1 << 16;

/// Where a jump or a return has arrived.
#[derive(Clone, Copy)]
pub struct Landing {
    pub stack: u64,
    pub address: u64,
    pub function: u32,
    /// Whether guest memory is still as it was then.
    pub can_read_stack: bool,
}

/// The frames of one guest stack, outermost first. Their links and contexts mean nothing to another thread.
pub struct SuspendedStack {
    pub frames: Vec<Frame>,
    /// What finds each frame's link.
    pub links: Vec<(EventTag, u64)>,
}

/// So many of a stack's frames go on, after moving by a distance.
pub struct Resumption {
    pub stack: Arc<SuspendedStack>,
    pub frames: usize,
    pub distance: u64,
}

#[derive(Default)]
pub struct SuspendedStacks {
    /// By the `stack` of the innermost frame.
    by_place: BTreeMap<u64, Arc<SuspendedStack>>,
    frames: usize,
    /// By the innermost return address, the latest last, each with a hash of its return addresses. No two hashes are alike.
    by_return: FxHashMap<u64, Vec<(u64, Arc<SuspendedStack>)>>,
}

impl Landing {
    /// The index of the frame that it is in: one of its function, with only frames that it has ended above.
    pub fn frame_among(&self, frames: &[Frame]) -> Option<usize> {
        let mut has_ended_above = true;
        for (index, frame) in frames.iter().enumerate().rev() {
            if has_ended_above && frame.stack >= self.stack && frame.function == self.function {
                return Some(index);
            }
            // A handler may have a stack of its own, and frames that were jumped to go with the one below.
            if frame.is_handler || frames[..index].last().is_none_or(|below| below.stack != frame.stack) {
                has_ended_above = frame.is_handler || frame.stack < self.stack;
            }
        }
        None
    }

    /// Whether the guest's stack has the return addresses of these frames, at a distance from where they were.
    fn confirms(&self, frames: &[Frame], distance: u64) -> bool {
        let is_there =
            |frame: &Frame| access::load(frame.stack.wrapping_add(distance), WORD as u8) == Ok(frame.return_address);
        !self.can_read_stack || frames.iter().rev().filter(|frame| frame.return_address != 0).all(is_there)
    }
}

impl SuspendedStack {
    fn place(&self) -> u64 {
        self.frames.last().map_or(0, |frame| frame.stack)
    }

    /// The index of the last frame that was called.
    fn last_call(&self) -> Option<usize> {
        self.frames.iter().rposition(|frame| frame.return_address != 0)
    }
}

impl SuspendedStacks {
    pub fn add(&mut self, stack: SuspendedStack) {
        if self.frames > MAX_FRAMES {
            *self = SuspendedStacks::default();
        }
        let stack = Arc::new(stack);
        self.remove(stack.place());
        self.frames += stack.frames.len();
        self.by_place.insert(stack.place(), stack.clone());

        let Some(last_call) = stack.last_call() else { return };
        let hash = stack.frames.iter().fold(0, |hash: u64, frame| FxBuildHasher.hash_one((hash, frame.return_address)));
        let alike = self.by_return.entry(stack.frames[last_call].return_address).or_default();
        alike.retain(|(other, _)| *other != hash);
        while alike.len() >= MAX_ALIKE || alike.iter().map(|(_, it)| it.frames.len()).sum::<usize>() > MAX_ALIKE_FRAMES
        {
            alike.remove(0);
        }
        alike.push((hash, stack));
    }

    /// The stack whose innermost frame is at `place` has gone on.
    pub fn remove(&mut self, place: u64) {
        self.frames -= self.by_place.remove(&place).map_or(0, |stack| stack.frames.len());
    }

    pub fn resume(&mut self, landing: &Landing) -> Option<Resumption> {
        let found = self.find_in_place(landing).or_else(|| self.find_moved(landing))?;
        if self.by_place.get(&found.stack.place()).is_some_and(|stack| Arc::ptr_eq(stack, &found.stack)) {
            self.remove(found.stack.place());
        }
        Some(found)
    }

    fn find_in_place(&self, landing: &Landing) -> Option<Resumption> {
        let below = self.by_place.range(..landing.stack).rev().take(NEIGHBOURS);
        let above = self.by_place.range(landing.stack..=landing.stack.saturating_add(LARGEST_FRAME)).take(1);
        below.chain(above).find_map(|(_, stack)| {
            let frames = landing.frame_among(&stack.frames)? + 1;
            // A frame whose extent is not known would match any landing above it.
            let is_near =
                stack.frames[frames - 1].stack != u64::MAX || landing.stack.abs_diff(stack.place()) < LARGEST_FRAME;
            (is_near && landing.confirms(&stack.frames[..frames], 0)).then(|| Resumption {
                stack: stack.clone(),
                frames,
                distance: 0,
            })
        })
    }

    /// Go moves a stack to grow or shrink it. Its return addresses still tell which it is.
    fn find_moved(&self, landing: &Landing) -> Option<Resumption> {
        self.by_return.get(&landing.address).filter(|_| landing.can_read_stack)?.iter().rev().find_map(|(_, stack)| {
            let frames = stack.last_call().filter(|&frames| frames > 0)?;
            let distance = landing.stack.wrapping_sub(WORD).wrapping_sub(stack.frames[frames].stack);
            landing.confirms(&stack.frames[..frames], distance).then(|| Resumption {
                stack: stack.clone(),
                frames,
                distance,
            })
        })
    }
}
