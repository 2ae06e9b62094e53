//! Places the mappings of a deterministic run by Linux's own rule: each in the highest hole that it fits.

use std::collections::BTreeMap;
use std::ops::Range;

use super::layout::DETACHED_BREAK;

/// What the kernel keeps free below a mapping that grows down.
const STACK_GAP: u64 = 1 << 20;
const AREA: Range<u64> = DETACHED_BREAK + (1 << 40)..FixedLayout::CODE_CACHE;

pub struct FixedLayout {
    /// The end of each hole, by its start. No two touch.
    holes: BTreeMap<u64, u64>,
}

impl FixedLayout {
    /// Just below all that the kernel places at random, and so where the sanitizers expect stacks and libraries.
    pub const STACK_TOP: u64 = 0x7ef0_0000_0000;
    /// Below the largest stack, and within reach of the data of the first libraries.
    pub const CODE_CACHE: u64 = FixedLayout::STACK_TOP - (1 << 36);

    pub fn new() -> FixedLayout {
        FixedLayout { holes: BTreeMap::from([(AREA.start, AREA.end)]) }
    }

    pub fn place(&mut self, length: u64, alignment: u64) -> Option<u64> {
        let fit =
            |(&start, &end): (&u64, &u64)| Some(end.checked_sub(length)? & !(alignment - 1)).filter(|it| *it >= start);
        let start = self.holes.iter().rev().find_map(fit)?;
        self.take(start..start + length, false);
        Some(start)
    }

    pub fn take(&mut self, range: Range<u64>, grows_down: bool) {
        let range = range.start.saturating_sub(if grows_down { STACK_GAP } else { 0 })..range.end;
        while let Some((&start, &end)) =
            self.holes.range(..range.end).next_back().filter(|(_, end)| **end > range.start)
        {
            self.holes.remove(&start);
            self.holes.extend([(start, range.start), (range.end, end)].into_iter().filter(|(start, end)| start < end));
        }
    }

    pub fn give_back(&mut self, range: Range<u64>) {
        let range = range.start.max(AREA.start)..range.end.min(AREA.end);
        if range.is_empty() {
            return;
        }
        self.take(range.clone(), false);
        let before = self.holes.range(..range.start).next_back().filter(|(_, end)| **end == range.start);
        let start = before.map_or(range.start, |(&start, _)| start);
        let end = self.holes.remove(&range.end).unwrap_or(range.end);
        self.holes.insert(start, end);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_search_of_every_address() {
        const SIZE: usize = 1 << 10;
        let base = AREA.end - SIZE as u64;
        let mut random = fastrand::Rng::with_seed(1);
        let mut layout = FixedLayout::new();
        layout.take(0..base, false);
        let mut is_free = [true; SIZE];
        for _ in 0..2000 {
            let (start, length) = (random.usize(..SIZE - 40), random.usize(1..40));
            layout.give_back(base + start as u64..base + (start + length) as u64);
            is_free[start..start + length].fill(true);

            let (length, alignment) = (random.usize(1..20), 1 << random.usize(..4));
            let fits =
                |start: &usize| start.is_multiple_of(alignment) && !is_free[*start..start + length].contains(&false);
            let expected = (0..=SIZE - length).rev().find(fits);
            assert_eq!(layout.place(length as u64, alignment as u64), expected.map(|start| base + start as u64));
            if let Some(start) = expected {
                is_free[start..start + length].fill(false);
            }
        }
    }
}
