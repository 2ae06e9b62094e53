//! The shape of a cache, and where an address falls in it.

use std::fmt::{self, Display, Formatter};
use std::ops::{Range, RangeInclusive};

const LINES: RangeInclusive<u64> = 16..=4096;
pub(super) const MOST_WAYS: u64 = 1024;
const LARGEST: u64 = 1 << 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CacheGeometry {
    bytes: u64,
    ways: u64,
    line_bytes: u64,
    sets: u64,
}

impl CacheGeometry {
    pub const FIRST_LEVEL: CacheGeometry = CacheGeometry::of(32 << 10, 8, 64);
    pub const LAST_LEVEL: CacheGeometry = CacheGeometry::of(8 << 20, 16, 64);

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
            Ok(CacheGeometry::of(bytes, ways, line_bytes))
        }
    }

    /// As it was given to [`new`](Self::new).
    pub fn numbers(self) -> [u64; 3] {
        [self.bytes, self.ways, self.line_bytes]
    }

    const fn of(bytes: u64, ways: u64, line_bytes: u64) -> CacheGeometry {
        CacheGeometry { bytes, ways, line_bytes, sets: bytes / ways / line_bytes }
    }

    pub(super) fn all_ways(&self) -> usize {
        (self.sets * self.ways) as usize
    }

    /// The ways that may hold `address`, among all.
    #[inline(always)]
    pub(super) fn set_of(&self, address: u64) -> Range<usize> {
        let first = (address >> self.line_bytes.trailing_zeros() & (self.sets - 1)) * self.ways;
        first as usize..(first + self.ways) as usize
    }

    /// Its first address.
    #[inline(always)]
    pub(super) fn line_of(&self, address: u64) -> u64 {
        address & !(self.line_bytes - 1)
    }

    /// Of the bytes from `first` to `last`, the first in each line.
    pub(super) fn lines(&self, first: u64, last: u64) -> impl Iterator<Item = u64> + use<> {
        let bits = self.line_bytes.trailing_zeros();
        (first >> bits..(last >> bits) + 1).map(move |line| first.max(line << bits))
    }

    /// At how many places an access of so many bytes fits in one line.
    #[inline(always)]
    pub(super) fn places_for(&self, bytes: u64) -> u64 {
        (self.line_bytes + 1).saturating_sub(bytes)
    }
}

impl Display for CacheGeometry {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        write!(out, "{},{},{}", self.bytes, self.ways, self.line_bytes)
    }
}
