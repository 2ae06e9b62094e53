//! Bundles written by hand mean the same on the JIT and on the interpreters.
//!
//! `PLAIT_CASES` sets how many random cases each test tries.

mod bench;
mod features;
mod operations;
mod programs;

fn cases(usual: u64) -> std::ops::Range<u64> {
    0..std::env::var("PLAIT_CASES").map_or(usual, |cases| cases.parse().expect("PLAIT_CASES is a number"))
}
