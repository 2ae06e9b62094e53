//! The programs that are timed, and their inputs.

use std::fs;
use std::io;
use std::path::Path;
use std::process::Command;

use crate::measure::{find_in_path, succeed};

const SOURCES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/workloads");

pub struct Workload {
    pub name: &'static str,
    /// Run in the directory of inputs.
    words: &'static [&'static str],
}

const fn workload(name: &'static str, words: &'static [&'static str]) -> Workload {
    Workload { name, words }
}

pub const LONG: &[Workload] = &[
    workload("gzip", &["gzip", "-n", "-c", "prose-8"]),
    workload("bzip2", &["bzip2", "-c", "prose-8"]),
    workload("xz", &["xz", "-2", "-T1", "-c", "prose-8"]),
    workload("zstd", &["zstd", "-9", "--single-thread", "-c", "prose-16"]),
    workload("sha256sum", &["sha256sum", "prose-16", "prose-16", "prose-16", "prose-16", "prose-16", "prose-16"]),
    workload("sort", &["sort", "--parallel=1", "-S", "400M", "-k3", "prose-16"]),
    workload("lua", &["lua5.4", "maze.lua"]),
    workload("python", &["/usr/bin/python3", "ledger.py"]),
    workload("perl", &["perl", "concordance.pl", "prose-8"]),
    workload("sqlite", &["/usr/bin/sqlite3", ":memory:", ".read readings.sql"]),
    workload("cc1", &["cc1", "-quiet", "-O2", "generated.c", "-o", "-"]),
    workload("node", &["node", "particles.js"]),
    workload("nbody", &["./loops", "nbody"]),
    workload("matmul", &["./loops", "matmul"]),
    workload("chunker", &["./loops", "chunker"]),
];

/// For the study: two that miss the caches, as the programs of its sources did, and one in x87 code.
pub const SIMULATED: &[Workload] = &[
    workload("network", &["./misses", "network"]),
    workload("copy", &["./misses", "copy"]),
    workload("extended", &["./loops", "extended"]),
];

pub const THREADED: &[Workload] = &[
    workload("network", &["./misses", "network", "2"]),
    workload("copy", &["./misses", "copy", "2"]),
    workload("xz", &["xz", "-2", "-T2", "--block-size=1M", "-c", "prose-8"]),
];

pub const SHORT: &[Workload] = &[
    workload("true", &["true"]),
    workload("ls", &["ls", "-l", "/usr/share"]),
    workload("bash", &["bash", "-c", "echo ${#PATH}"]),
    workload("perl-e", &["perl", "-e", "print 1"]),
    workload("python-c", &["/usr/bin/python3", "-c", "import re; print(re.sub('a', 'b', 'aa'))"]),
];

/// Everyday work, which starts many short processes or runs much code only once.
pub const JOBS: &[Workload] = &[
    workload("script", &["bash", "inventory.sh"]),
    workload("build", &["bash", "library.sh"]),
    workload("git", &["bash", "history.sh"]),
    workload("g++", &["g++", "-O1", "-S", "routes.cpp", "-o", "-"]),
    workload("imports", &["/usr/bin/python3", "-c", "import csv, email.parser, logging, pathlib, tarfile, typing"]),
    workload("node-e", &["node", "-e", "console.log(process.argv.length)"]),
    workload("java", &["java", "Squares.java"]),
];

pub const LOOPS: &[Workload] = &[
    workload("read", &["./loops", "read"]),
    workload("write", &["./loops", "write"]),
    workload("getppid", &["./loops", "getppid"]),
    workload("clock_gettime", &["./loops", "clock_gettime"]),
];

/// Debug builds of the sources with these names.
pub const UNOPTIMISED: &[Workload] = &[
    workload("debug-c", &["./queens"]),
    workload("debug-c++", &["./routes"]),
    workload("debug-rust", &["./anagrams"]),
];

/// They need x86-64-v4.
pub const AVX512: &[Workload] = &[
    workload("avx512-matmul", &["./avx512", "matmul"]),
    workload("avx512-scan", &["./avx512", "scan"]),
    workload("avx512-hash", &["./avx512", "hash"]),
];

const BUILDS: &[&[&str]] = &[
    &["gcc", "-O2", "-pthread", "loops.c", "-o", "loops", "-lm"],
    &["gcc", "-O2", "-pthread", "misses.c", "-o", "misses"],
    &["gcc", "-O2", "-shared", "-fPIC", "fixed_time.c", "-o", "fixed_time.so"],
    &["gcc", "-O3", "-march=x86-64-v4", "avx512.c", "-o", "avx512"],
    &["gcc", "-O0", "queens.c", "-o", "queens"],
    &["g++", "-O0", "routes.cpp", "-o", "routes"],
    &["rustc", "--edition=2021", "anagrams.rs"],
];

/// It takes so many cycles.
pub const CLOCK: (Workload, f64) = (workload("additions", &["./loops", "additions"]), 2e9);

pub const ONE_THREAD: Workload = workload("one thread", &["./loops", "one_thread"]);
pub const TWO_THREADS: Workload = workload("two threads", &["./loops", "two_threads"]);
pub const INTERPRETED: Workload = workload("gzip", &["gzip", "-n", "-c", "prose-1"]);

/// Short enough to interpret.
pub const SCHEDULED: &[Workload] = &[
    INTERPRETED,
    workload("bzip2", &["bzip2", "-c", "prose-1"]),
    workload("lua", &["lua5.4", "maze.lua", "3"]),
    workload("matmul", &["./loops", "matmul", "6"]),
    workload("chunker", &["./loops", "chunker", "6"]),
];

impl Workload {
    /// Whether it is one of our own short programs, and not one that people use.
    pub fn is_kernel(&self) -> bool {
        self.words[0].starts_with("./")
    }

    /// With the program's full path, which QEMU needs.
    pub fn command(&self, directory: &Path) -> io::Result<Vec<String>> {
        let program = match self.words[0] {
            "cc1" => succeed(Command::new("gcc").arg("-print-prog-name=cc1"))?.into(),
            path if path.contains('/') => directory.join(path),
            name => find_in_path(name)?,
        };
        let arguments = self.words[1..].iter().map(|&word| word.to_owned());
        Ok([program.to_string_lossy().into_owned()].into_iter().chain(arguments).collect())
    }
}

/// Fills `directory` with the inputs, which are the same every time.
pub fn prepare(directory: &Path) -> io::Result<()> {
    fs::create_dir_all(directory)?;
    for source in fs::read_dir(SOURCES)? {
        let source = source?;
        fs::copy(source.path(), directory.join(source.file_name()))?;
    }
    let mut random = fastrand::Rng::with_seed(7);
    let text = prose(&mut random, 16 << 20);
    for megabytes in [1, 8, 16] {
        fs::write(directory.join(format!("prose-{megabytes}")), &text[..megabytes << 20])?;
    }
    fs::write(directory.join("generated.c"), c_source(&mut random))?;
    for words in BUILDS {
        succeed(Command::new(words[0]).args(&words[1..]).current_dir(directory))?;
    }
    Ok(())
}

/// Lines of made-up words, a few of them common and most of them rare.
fn prose(random: &mut fastrand::Rng, bytes: usize) -> Vec<u8> {
    const WORDS: usize = 20_000;
    let mut word = || (0..random.usize(2..10)).map(|_| b'a' + random.u8(..26).min(random.u8(..26))).collect();
    let words: Vec<Vec<u8>> = (0..WORDS).map(|_| word()).collect();
    let mut text = Vec::with_capacity(bytes + 16);
    while text.len() < bytes {
        text.extend(&words[(WORDS as f64).powf(random.f64()) as usize - 1]);
        text.push(if random.u8(..10) == 0 { b'\n' } else { b' ' });
    }
    text
}

/// Functions with nested loops and branches, to keep an optimiser busy.
fn c_source(random: &mut fastrand::Rng) -> String {
    let function = |number| {
        let statement = |_| {
            let operator = ["+", "-", "^", "*"][random.usize(..4)];
            let column = random.u8(..8);
            let limit = random.u16(1..900);
            format!(
                "if (sum > {limit}) sum {operator}= grid[row][(at + {column}) & 7] % {limit}; else *mean += sum / {limit}.5;\n"
            )
        };
        let body: String = (0..7).map(statement).collect();
        format!(
            "long walk{number}(int (*grid)[8], int rows, double *mean) {{ long sum = {number};\n\
             for (int row = 0; row < rows; row++) for (int at = 0; at < grid[row][0]; at++) {{\n{body}}}\nreturn sum; }}\n"
        )
    };
    (0..60).map(function).collect()
}
