//! A set-associative cache that evicts the least recently used line, and allocates on writes too.

use std::fmt::{self, Display, Formatter};
use std::ops::RangeInclusive;

const LINES: RangeInclusive<u64> = 16..=4096;
const MOST_WAYS: u64 = 1024;
const LARGEST: u64 = 1 << 30;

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

pub(super) struct Cache {
    /// The line that each set used last. Most accesses need look no further.
    latest: Box<[u64]>,
    /// The other lines of each set, the most recent first. 0 is no line.
    earlier: Box<[u64]>,
    other_ways: usize,
    line_bits: u32,
}

impl Cache {
    pub fn new(CacheGeometry { bytes, ways, line_bytes }: CacheGeometry) -> Cache {
        let (sets, other_ways) = ((bytes / ways / line_bytes) as usize, ways as usize - 1);
        let (latest, earlier) = (vec![0; sets].into(), vec![0; sets * other_ways].into());
        Cache { latest, earlier, other_ways, line_bits: line_bytes.ilog2() }
    }

    #[inline(always)]
    pub fn line_of(&self, address: u64) -> u64 {
        address >> self.line_bits
    }

    #[inline(always)]
    pub fn address_of(&self, line: u64) -> u64 {
        line << self.line_bits
    }

    /// Accesses the bytes from `first` to `last`, and says whether any was missing.
    #[inline(always)]
    pub fn misses(&mut self, first: u64, last: u64) -> bool {
        let (first, last) = (self.line_of(first), self.line_of(last));
        if first == last { self.misses_line(first) } else { self.misses_lines(first, last) }
    }

    #[cold]
    fn misses_lines(&mut self, first: u64, last: u64) -> bool {
        (first..=last).fold(false, |missed, line| missed | self.misses_line(line))
    }

    #[inline(always)]
    pub fn misses_line(&mut self, line: u64) -> bool {
        let set = line as usize & (self.latest.len() - 1);
        let mut displaced = self.latest[set];
        if displaced == line {
            return false;
        }
        self.latest[set] = line;
        for way in &mut self.earlier[set * self.other_ways..][..self.other_ways] {
            displaced = std::mem::replace(way, displaced);
            if displaced == line {
                return false;
            }
        }
        true
    }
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
                assert_eq!(cache.misses(first, first + length - 1), missed);
            }
        }
    }
}
