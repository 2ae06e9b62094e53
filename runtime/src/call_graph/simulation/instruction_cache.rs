//! The first level for instructions. It is a [`Cache`](super::cache::Cache) whose lines are numbered when their code is first
//! seen, so that a fetch need not look for them.

use rustc_hash::FxHashMap;

use super::CacheGeometry;
use super::cache::oldest;

/// A line of code. The default is one that is never in the cache.
#[derive(Clone, Copy, Default)]
pub(super) struct Line(u32);

pub(super) struct InstructionCache {
    pub geometry: CacheGeometry,
    numbers: FxHashMap<u64, Line>,
    /// By line: when it was last used, or 0 if it is not in the cache.
    used: Vec<u64>,
    /// Set after set.
    ways: Box<[Line]>,
    now: u64,
}

/// As much of the cache as a hit needs. A loop can keep it in registers.
pub(super) struct Hits<'a> {
    used: &'a mut [u64],
    now: u64,
}

impl Hits<'_> {
    /// Fetches from one line and then the other, if both are in the cache. They may be the same.
    #[inline(always)]
    pub fn hit(&mut self, lines: [Line; 2]) -> bool {
        let [first, last] = lines.map(|Line(line)| line as usize);
        let are_there = [first, last].iter().all(|&line| self.used.get(line).is_some_and(|&used| used != 0));
        self.now += 2;
        if are_there {
            (self.used[first], self.used[last]) = (self.now - 1, self.now);
        }
        are_there
    }
}

impl InstructionCache {
    pub fn new(geometry: CacheGeometry) -> InstructionCache {
        let ways = vec![Line::default(); geometry.all_ways()].into();
        InstructionCache { geometry, numbers: FxHashMap::default(), used: vec![0], ways, now: 0 }
    }

    pub fn empty(&mut self) {
        self.used.fill(0);
        self.ways.fill(Line::default());
    }

    pub fn line_of(&mut self, address: u64) -> Line {
        *self.numbers.entry(self.geometry.line_of(address)).or_insert_with(|| {
            self.used.push(0);
            Line(self.used.len() as u32 - 1)
        })
    }

    #[inline(always)]
    pub fn with_hits<Output>(&mut self, make: impl FnOnce(&mut Hits) -> Output) -> Output {
        let mut hits = Hits { used: &mut self.used, now: self.now };
        let output = make(&mut hits);
        self.now = hits.now;
        output
    }

    /// Fetches from the line, which has that address, and says whether it was missing.
    #[inline(always)]
    pub fn misses(&mut self, line: Line, address: u64) -> bool {
        if self.with_hits(|hits| hits.hit([line; 2])) {
            return false;
        }
        let set = &mut self.ways[self.geometry.set_of(address)];
        let way = oldest(set, |&Line(held)| self.used[held as usize]);
        let Line(evicted) = std::mem::replace(&mut set[way], line);
        self.used[evicted as usize] = 0;
        self.used[line.0 as usize] = self.now;
        true
    }
}

#[cfg(test)]
mod tests {
    use super::super::cache::Cache;
    use super::*;

    #[test]
    fn it_agrees_with_the_other_cache() {
        let mut random = fastrand::Rng::with_seed(1);
        for (sets, ways) in [(1, 1), (1, 4), (4, 3), (8, 8)] {
            let geometry = CacheGeometry::new(sets * ways * 32, ways, 32).unwrap();
            let (mut cache, mut other) = (InstructionCache::new(geometry), Cache::new(geometry));
            for address in (0..3000).map(|_| random.u64(32..64 * sets * ways + 64)) {
                let line = cache.line_of(address);
                assert_eq!(cache.misses(line, address), other.misses(address, address));
            }
        }
    }
}
