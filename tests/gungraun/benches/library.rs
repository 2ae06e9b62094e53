//! Benchmarks of functions: with and without set-up, allocation and threads.

use std::hint::black_box;

use gungraun::{Callgrind, EntryPoint, LibraryBenchmarkConfig, library_benchmark, library_benchmark_group, main};

#[library_benchmark]
#[bench::short(5)]
#[bench::long(20)]
fn recursion(n: u64) -> u64 {
    measured::fibonacci(black_box(n))
}

#[library_benchmark]
#[bench::thousands(args = (5000), setup = measured::scattered)]
fn sorting(mut numbers: Vec<u32>) -> Vec<u32> {
    numbers.sort_unstable();
    numbers
}

#[library_benchmark]
fn allocation() -> usize {
    (0..black_box(200)).map(|number| black_box(format!("{number:>40}")).len()).sum()
}

#[library_benchmark(config = LibraryBenchmarkConfig::default()
    .tool(Callgrind::with_args(["--toggle-collect=measured::fibonacci"]).entry_point(EntryPoint::None)))]
fn threads() -> u64 {
    measured::in_threads(black_box(3))
}

library_benchmark_group!(name = functions, benchmarks = [recursion, sorting, allocation, threads]);
main!(library_benchmark_groups = functions);
