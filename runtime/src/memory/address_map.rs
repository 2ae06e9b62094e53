//! A hash map from guest addresses that keeps neighbours together.
//!
//! Translation looks up the addresses of one function one after another. With an ordinary hash, each lookup in a large
//! program misses the cache.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};

pub type AddressMap<Value> = HashMap<u64, Value, BuildHasherDefault<NeighbourHasher>>;

#[derive(Default)]
pub struct NeighbourHasher(u64);

impl Hasher for NeighbourHasher {
    fn write(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            self.write_u64(self.0.rotate_left(8) ^ u64::from(byte));
        }
    }

    /// The low bits choose the bucket, and the top seven tell apart the keys that meet there.
    fn write_u64(&mut self, address: u64) {
        const MIX: u64 = 0x9e37_79b9_7f4a_7c15;
        let bucket = ((address >> 9).wrapping_mul(MIX) >> 32) + (address >> 3 & 63);
        self.0 = address.wrapping_mul(MIX) & 0xfe << 56 | bucket;
    }

    fn finish(&self) -> u64 {
        self.0
    }
}
