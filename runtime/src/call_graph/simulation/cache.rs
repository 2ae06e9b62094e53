//! A set-associative cache that evicts the least recently used line, and allocates on writes too.

use std::fmt::{self, Display, Formatter};
use std::ops::RangeInclusive;

const LINES: RangeInclusive<u64> = 16..=4096;
const MOST_WAYS: u64 = 1024;
const LARGEST: u64 = 1 << 30;
const HINTS: usize = 1 << 16;
/// One hint serves this many bytes, which is the usual line.
const HINTED_BYTES: u64 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CacheGeometry {
    bytes: u64,
    ways: u64,
    line_bytes: u64,
}

impl CacheGeometry {
    pub const FIRST_LEVEL: CacheGeometry = CacheGeometry { bytes: 32 << 10, ways: 8, line_bytes: 64 };
    pub const LAST_LEVEL: CacheGeometry = CacheGeometry { bytes: 8 << 20, ways: 16, line_bytes: 64 };

    pub fn new(bytes: u64, ways: u64, line_bytes: u64) -> Result<CacheGeometry, String> {
        if !LINES.contains(&line_bytes) || !line_bytes.is_power_of_two() {
            Err(format!("the line must be a power of two from {} to {} bytes", LINES.start(), LINES.end()))
        } else if !(1..=MOST_WAYS).contains(&ways) {
            Err(format!("there must be from 1 to {MOST_WAYS} ways"))
        } else if bytes > LARGEST {
            Err("the size may be at most 1G".into())
        } else if !bytes.is_multiple_of(ways * line_bytes) || !(bytes / (ways * line_bytes)).is_power_of_two() {
            Err("the number of sets, which is the size over the ways and the line, must be a power of two".into())
        } else {
            Ok(CacheGeometry { bytes, ways, line_bytes })
        }
    }

    /// As it was given to [`new`](Self::new).
    pub fn numbers(self) -> [u64; 3] {
        [self.bytes, self.ways, self.line_bytes]
    }
}

impl Display for CacheGeometry {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        write!(out, "{},{},{}", self.bytes, self.ways, self.line_bytes)
    }
}

/// A hit only notes the time, and a miss looks for the oldest line of its set. Keeping each set in order would cost every
/// hit a search.
pub(super) struct Cache {
    /// By way, set after set: the first address of its line, and when that was last used. Zeros are no line.
    lines: Box<[u64]>,
    used: Box<[u64]>,
    /// By address, the low bits of the way that is likely to have it.
    hints: Box<[u16; HINTS]>,
    now: u64,
    ways_in_set: usize,
    set_mask: usize,
    line_bytes: u64,
}

/// As much of a [`Cache`] as most hits need. A loop can keep it in registers.
pub(super) struct Hits<'a> {
    lines: &'a [u64; HINTS],
    used: &'a mut [u64; HINTS],
    hints: &'a [u16; HINTS],
    now: u64,
}

#[inline(always)]
fn hint_for(address: u64) -> usize {
    (address / HINTED_BYTES) as usize % HINTS
}

impl Hits<'_> {
    /// Makes an access that fits in a line at so many [places](Cache::places_for), if it is quickly seen to hit. Otherwise
    /// nothing changes.
    #[inline(always)]
    pub fn hit(&mut self, address: u64, places: u64) -> bool {
        let way = usize::from(self.hints[hint_for(address)]);
        let is_there = address.wrapping_sub(self.lines[way]) < places;
        if is_there {
            self.now += 1;
            self.used[way] = self.now;
        }
        is_there
    }
}

impl Cache {
    pub fn new(CacheGeometry { bytes, ways, line_bytes }: CacheGeometry) -> Cache {
        // Any hint is then an index. The ways that no set has stay empty, and take no memory.
        let by_way = || vec![0; HINTS.max((bytes / line_bytes) as usize)].into();
        Cache {
            lines: by_way(),
            used: by_way(),
            hints: vec![0; HINTS].try_into().expect("it has that length"),
            now: 0,
            ways_in_set: ways as usize,
            set_mask: (bytes / ways / line_bytes - 1) as usize,
            line_bytes,
        }
    }

    /// Of the bytes from `first` to `last`, the first in each line.
    #[inline(always)]
    pub fn lines(&self, first: u64, last: u64) -> impl Iterator<Item = u64> + use<> {
        let bits = self.line_bytes.trailing_zeros();
        (first >> bits..(last >> bits) + 1).map(move |line| first.max(line << bits))
    }

    /// At how many places an access of so many bytes fits in one line.
    pub fn places_for(&self, bytes: u64) -> u64 {
        (self.line_bytes + 1).saturating_sub(bytes)
    }

    #[inline(always)]
    pub fn with_hits<Output>(&mut self, make: impl FnOnce(&mut Hits) -> Output) -> Output {
        let (Some(lines), Some(used)) = (self.lines.first_chunk(), self.used.first_chunk_mut()) else {
            unreachable!("there is a way for any hint")
        };
        let mut hits = Hits { lines, used, hints: &self.hints, now: self.now };
        let output = make(&mut hits);
        self.now = hits.now;
        output
    }

    /// Accesses the bytes from `first` to `last`, and says whether any was missing.
    #[inline(always)]
    pub fn misses(&mut self, first: u64, last: u64) -> bool {
        if first ^ last < self.line_bytes { self.misses_line(first) } else { self.misses_lines(first, last) }
    }

    #[inline(never)]
    fn misses_lines(&mut self, first: u64, last: u64) -> bool {
        self.lines(first, last).fold(false, |missed, address| missed | self.misses_line(address))
    }

    #[inline(always)]
    pub fn misses_line(&mut self, address: u64) -> bool {
        let (line, number) = (address & !(self.line_bytes - 1), address >> self.line_bytes.trailing_zeros());
        let first = (number as usize & self.set_mask) * self.ways_in_set;
        let [lines, used] = [&mut self.lines, &mut self.used].map(|all| &mut all[first..][..self.ways_in_set]);
        let hint = &mut self.hints[hint_for(address)];
        let hinted = Some(usize::from(hint.wrapping_sub(first as u16))).filter(|&way| lines.get(way) == Some(&line));
        let found = hinted.or_else(|| lines.iter().position(|&held| held == line));
        let way = found.unwrap_or_else(|| oldest(used));
        self.now += 1;
        (lines[way], used[way], *hint) = (line, self.now, (first + way) as u16);
        found.is_none()
    }
}

/// The index of the earliest time. It rides in the low bits, so that no branch need choose.
#[inline(always)]
fn oldest(times: &[u64]) -> usize {
    let ranks = times.iter().zip(0..).map(|(time, index)| time * MOST_WAYS + index);
    (ranks.fold(u64::MAX, u64::min) % MOST_WAYS) as usize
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
                let places = cache.places_for(length);
                let has_hit = cache.with_hits(|hits| hits.hit(first, places));
                assert_eq!(!has_hit && cache.misses(first, first + length - 1), missed);
            }
        }
    }
}
