//! The work that is measured.

use std::hint::black_box;

#[inline(never)]
pub fn fibonacci(n: u64) -> u64 {
    if n < 2 { n } else { black_box(fibonacci(n - 1)) + fibonacci(n - 2) }
}

pub fn scattered(length: u32) -> Vec<u32> {
    (0..length).map(|index| index.wrapping_mul(2_654_435_761)).collect()
}

pub fn in_threads(count: u64) -> u64 {
    (0..count).map(|index| std::thread::spawn(move || fibonacci(12 + index)).join().unwrap()).sum()
}
