//! Tests of the tool interface and of the example tools. `cargo test` builds the tools, unless it is given `--test`.

mod compat;
mod coverage;
mod interface;
mod launching;
mod memory_trace;
mod outputs;

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::Command;

use plait_guest_tests::{Guest, Transcript};

const EVERY_WAY: [&str; 6] = [
    "",
    "--hot-threshold 9",
    "--hot-threshold 9 --machine itanium2",
    "--hot-threshold 9 --machine itanium2 --enable all",
    "--hot-threshold 9 --engine epic --machine elbrus",
    "--hot-threshold 9 --engine strand --seed 5",
];
const EVERY_ENGINE: [&str; 3] = ["", "--engine epic", "--engine strand"];

fn guest(name: &str) -> PathBuf {
    Guest::named(name).build(Path::new(env!("CARGO_TARGET_TMPDIR")))
}

fn tool(name: &str) -> PathBuf {
    let path = Path::new(env!("CARGO_BIN_EXE_plait")).with_file_name("examples").join(name);
    assert!(path.exists(), "{path:?} is missing; run `cargo build --examples`");
    path
}

/// What the tool writes for `command`, which must behave as it does natively.
#[track_caller]
fn run_tool(name: &str, options: &str, command: &[&Path]) -> Vec<u8> {
    let scratch = tempfile::tempdir().unwrap();
    let native = Transcript::of(Command::new(command[0]).args(&command[1..]));
    let mut under_tool = Command::new(tool(name));
    under_tool.args(options.split_whitespace()).args(["-o", "result", "--"]).args(command).current_dir(&scratch);
    assert_eq!(Transcript::of(&mut under_tool), native, "{name} {options}");
    std::fs::read(scratch.path().join("result")).unwrap()
}

/// The addresses of a symbol in the file.
fn symbol(program: &Path, name: &str) -> Range<u64> {
    let listing = Transcript::of(Command::new("nm").arg("--print-size").arg(program)).stdout;
    let line = listing.lines().find(|line| line.ends_with(&format!(" {name}"))).unwrap();
    let mut numbers = line.split(' ').map(|word| u64::from_str_radix(word, 16).unwrap());
    let start = numbers.next().unwrap();
    start..start + numbers.next().unwrap()
}

/// The guest that forks, and another build of it for a child to execute.
fn forking_guests() -> [PathBuf; 2] {
    let source = Guest::named("threads_fork_and_execute");
    let cache = Path::new(env!("CARGO_TARGET_TMPDIR"));
    [source.build(cache), source.build_with(cache, "gcc", &["-Wl,-Ttext-segment=0x20000000"])]
}

/// The code of a program that has one section of it.
struct Text {
    start: u64,
    bytes: Vec<u8>,
}

impl Text {
    fn of(program: &Path) -> Text {
        let scratch = tempfile::tempdir().unwrap();
        let copy = scratch.path().join("text");
        let copied = Command::new("objcopy").args(["-O", "binary", "-j", ".text"]).arg(program).arg(&copy).status();
        assert!(copied.unwrap().success());
        let symbols = Transcript::of(Command::new("nm").arg("--numeric-sort").arg(program)).stdout;
        let first = symbols.lines().find_map(|line| line.split_once(" T ").or(line.split_once(" t "))).unwrap().0;
        Text { start: u64::from_str_radix(first, 16).unwrap(), bytes: std::fs::read(copy).unwrap() }
    }

    fn instruction(&self, address: u64) -> iced_x86::Instruction {
        iced_x86::Decoder::with_ip(64, &self.bytes[(address - self.start) as usize..], address, 0).decode()
    }
}

/// Like `assert_eq`, but shows only the first difference.
#[track_caller]
fn assert_same<T: PartialEq + std::fmt::Debug>(found: &[T], expected: &[T], context: &str) {
    assert!(!expected.is_empty(), "{context}");
    if let Some(index) = (0..found.len().max(expected.len())).find(|&index| found.get(index) != expected.get(index)) {
        panic!("{context}: item {index} is {:x?}, and not {:x?}", found.get(index), expected.get(index));
    }
}
