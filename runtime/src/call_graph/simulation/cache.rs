//! A set-associative cache that evicts the least recently used line, and allocates on writes too.
//!
//! A hit only notes the time, and a miss looks for the oldest line of its set. Keeping each set in order would cost every hit
//! a search.

use super::geometry::{CacheGeometry, MOST_WAYS};

const HINTS: usize = 1 << 16;
/// One hint serves this many bytes, which is the usual line.
const HINTED_BYTES: u64 = 64;
/// Loops over so many ways are compiled apart, and so unrolled.
const USUAL_WAYS: usize = 8;

/// The first address of its line, and when that was last used. Zeros are no line, and take no memory until they are written.
type Way = [u64; 2];

pub(super) struct Cache {
    pub geometry: CacheGeometry,
    /// Set after set, and then empty ones, so that any hint is an index.
    ways: Box<[Way]>,
    /// By address, the low bits of the way that is likely to have it.
    hints: Box<[u16; HINTS]>,
    now: u64,
}

/// A [`Cache`] that is in use. A loop can keep it in registers.
pub(super) struct Accesses<'a> {
    geometry: &'a CacheGeometry,
    ways: &'a mut [Way],
    hints: &'a mut [u16; HINTS],
    now: u64,
}

impl Cache {
    pub fn new(geometry: CacheGeometry) -> Cache {
        let hints = vec![0; HINTS].try_into().expect("it has that length");
        Cache { geometry, ways: vec![[0; 2]; geometry.all_ways().max(HINTS)].into(), hints, now: 0 }
    }

    #[inline(always)]
    pub fn with_accesses<Output>(&mut self, make: impl FnOnce(&mut Accesses) -> Output) -> Output {
        assert!(self.ways.len() >= HINTS);
        let Cache { geometry, ways, hints, now } = self;
        let mut accesses = Accesses { geometry, ways, hints, now: *now };
        let output = make(&mut accesses);
        *now = accesses.now;
        output
    }

    #[cfg(test)]
    pub fn misses(&mut self, first: u64, last: u64) -> bool {
        self.with_accesses(|cache| cache.misses(first, last))
    }
}

#[inline(always)]
fn hint_for(address: u64) -> usize {
    (address / HINTED_BYTES) as usize % HINTS
}

impl Accesses<'_> {
    /// Makes an access that fits in a line at so many [places](CacheGeometry::places_for), if it is quickly seen to hit.
    #[inline(always)]
    pub fn hit(&mut self, address: u64, places: u64) -> bool {
        let [line, used] = &mut self.ways[usize::from(self.hints[hint_for(address)])];
        self.now += 1;
        (address.wrapping_sub(*line) < places).then(|| *used = self.now).is_some()
    }

    /// Accesses the bytes from `first` to `last`, and says whether any was missing.
    #[inline(always)]
    pub fn misses(&mut self, mut first: u64, last: u64) -> bool {
        let mut has_missed = false;
        loop {
            has_missed |= self.misses_line(first);
            if self.geometry.line_of(first) == self.geometry.line_of(last) {
                return has_missed;
            }
            first = self.geometry.line_of(first) + self.geometry.places_for(1);
        }
    }

    #[inline(always)]
    fn misses_line(&mut self, address: u64) -> bool {
        let (line, ways) = (self.geometry.line_of(address), self.geometry.set_of(address));
        let (hint, first, set) = (&mut self.hints[hint_for(address)], ways.start, &mut self.ways[ways]);
        let holds_it = |[held, _]: &Way| *held == line;
        let hinted = usize::from(hint.wrapping_sub(first as u16));
        let found = match <&[Way; USUAL_WAYS]>::try_from(&*set) {
            Ok(usual) => usual.iter().position(holds_it),
            Err(_) if set.get(hinted).is_some_and(holds_it) => Some(hinted),
            Err(_) => set.iter().position(holds_it),
        };
        let way = found.unwrap_or_else(|| oldest(set, |&[_, used]| used));
        self.now += 1;
        (set[way], *hint) = ([line, self.now], (first + way) as u16);
        found.is_none()
    }
}

/// The index of the way that was `used` longest ago. It rides in the low bits of the time, so that no branch need choose.
#[inline(always)]
pub(super) fn oldest<Way>(set: &[Way], used: impl Fn(&Way) -> u64) -> usize {
    let rank = |(index, way): (usize, &Way)| used(way) * MOST_WAYS + index as u64;
    let least = match <&[Way; USUAL_WAYS]>::try_from(set) {
        Ok(usual) => usual.iter().enumerate().map(rank).fold(u64::MAX, u64::min),
        Err(_) => set.iter().enumerate().map(rank).fold(u64::MAX, u64::min),
    };
    (least % MOST_WAYS) as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_list_of_lines_in_order_of_use() {
        let mut random = fastrand::Rng::with_seed(1);
        for (sets, ways) in [(1, 1), (1, 4), (4, 3), (8, 8), (2, 16)] {
            let mut cache = Cache::new(CacheGeometry::new(sets * ways * 32, ways, 32).unwrap());
            let mut used: Vec<u64> = Vec::new();
            for _ in 0..3000 {
                let (first, length) = (random.u64(32..64 * sets * ways + 64), random.u64(1..20));
                let mut missed = false;
                for line in first / 32..=(first + length - 1) / 32 {
                    let mut same_set =
                        used.iter().rev().filter(|other| *other % sets == line % sets).take(ways as usize);
                    missed |= !same_set.any(|other| *other == line);
                    used.retain(|other| *other != line);
                    used.push(line);
                }
                let places = cache.geometry.places_for(length);
                let has_hit = cache.with_accesses(|cache| cache.hit(first, places));
                assert_eq!(!has_hit && cache.misses(first, first + length - 1), missed);
            }
        }
    }
}
