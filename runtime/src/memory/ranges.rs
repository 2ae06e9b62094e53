//! Values attached to ranges of addresses.

use std::collections::BTreeMap;
use std::ops::Range;

pub struct RangeMap<Value> {
    /// Disjoint ranges, by their ends.
    by_end: BTreeMap<u64, (u64, Value)>,
}

impl<Value> Default for RangeMap<Value> {
    fn default() -> Self {
        RangeMap { by_end: BTreeMap::new() }
    }
}

impl<Value: Copy> RangeMap<Value> {
    pub fn get(&self, address: u64) -> Option<Value> {
        self.within(address..address.saturating_add(1)).next().map(|(_, value)| value)
    }

    /// The parts of `range` that have a value, in order.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = (Range<u64>, Value)> {
        let later = self.by_end.range(range.start.saturating_add(1)..);
        later
            .map(move |(&end, &(start, value))| (start.max(range.start)..end.min(range.end), value))
            .take_while(|(part, _)| !part.is_empty())
    }

    /// Gives all of `range` a value, or none.
    pub fn set(&mut self, range: Range<u64>, value: Option<Value>) {
        if range.is_empty() {
            return;
        }
        while let Some((&end, &(start, old))) =
            self.by_end.range(range.start + 1..).next().filter(|(_, (start, _))| *start < range.end)
        {
            self.by_end.remove(&end);
            for rest in [start..range.start, range.end..end].into_iter().filter(|rest| !rest.is_empty()) {
                self.by_end.insert(rest.end, (rest.start, old));
            }
        }
        self.by_end.extend(value.map(|value| (range.end, (range.start, value))));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_value_for_each_address() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut map = RangeMap::default();
        let mut model = [None; 64];
        for step in 0..2000 {
            let (start, end) = (random.usize(..64), random.usize(..=64));
            let value = random.bool().then_some(step);
            map.set(start as u64..end as u64, value);
            model[start..end.max(start)].fill(value);
            assert!((0..64).map(|address| map.get(address)).eq(model));
        }
    }
}
