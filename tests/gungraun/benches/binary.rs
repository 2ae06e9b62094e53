//! Benchmarks of a whole program, of one of its functions, and of one that a shell starts.

use gungraun::{BinaryBenchmarkConfig, Callgrind, Command, binary_benchmark, binary_benchmark_group, main};

const PROGRAM: &str = env!("CARGO_BIN_EXE_measured");

fn one_function() -> BinaryBenchmarkConfig {
    BinaryBenchmarkConfig::default().tool(Callgrind::with_args(["--toggle-collect=measured::fibonacci"])).clone()
}

#[binary_benchmark]
fn whole() -> Command {
    Command::new(PROGRAM).arg("27").build()
}

#[binary_benchmark(config = one_function())]
fn toggled() -> Command {
    Command::new(PROGRAM).arg("15").build()
}

#[binary_benchmark(config = one_function())]
fn children() -> Command {
    Command::new("/bin/sh").args(["-c", "$0 10; $0 11; true", PROGRAM]).build()
}

binary_benchmark_group!(name = programs, benchmarks = [whole, toggled, children]);
main!(binary_benchmark_groups = programs);
