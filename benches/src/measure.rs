//! Runs one command, and takes its time or its memory.

use std::env;
use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

#[allow(deprecated)]
pub use crate::compat::Run;

const WARM_UP_RUNS: u32 = 3;

/// The words that go before a program in order to run it.
#[derive(Clone)]
pub struct Runner {
    pub name: &'static str,
    prefix: Vec<String>,
    /// Whether plait's cache on disk keeps what earlier runs left there. If not, each run starts with it empty.
    is_warm: bool,
}

pub struct RunResult {
    pub seconds: f64,
    /// A hash of what it printed.
    pub output: u64,
}

pub fn find_in_path(program: &str) -> io::Result<PathBuf> {
    let found = env::split_paths(&env::var_os("PATH").unwrap_or_default())
        .map(|directory| directory.join(program))
        .find(|path| path.is_file());
    found.ok_or_else(|| io::Error::other(format!("{program} is not installed")))
}

/// What the command prints, provided that it succeeds.
fn printed_by(command: &mut Command) -> io::Result<Vec<u8>> {
    let output = command.stderr(Stdio::inherit()).output()?;
    if !output.status.success() {
        return Err(io::Error::other(format!("{command:?} ended with {}", output.status)));
    }
    Ok(output.stdout)
}

/// The same, as trimmed text.
pub fn succeed(command: &mut Command) -> io::Result<String> {
    Ok(String::from_utf8_lossy(&printed_by(command)?).trim().to_owned())
}

impl Runner {
    pub fn new(name: &'static str, prefix: &[&str]) -> Runner {
        Runner { name, prefix: prefix.iter().map(|&word| word.to_owned()).collect(), is_warm: false }
    }

    /// The same tool with other arguments.
    pub fn with_words(&self, words: &[&str]) -> Runner {
        Runner::new(self.name, &[&[self.prefix[0].as_str()], words].concat())
    }

    pub fn named(self, name: &'static str) -> Runner {
        Runner { name, ..self }
    }

    pub fn warm(self) -> Runner {
        Runner { is_warm: true, ..self }
    }

    /// Fills the cache, if it is to be warm. Hot code that one run finds is there for the next.
    pub fn warm_up(&self, program: &[String], directory: &Path) -> io::Result<()> {
        (0..if self.is_warm { WARM_UP_RUNS } else { 0 }).try_for_each(|_| self.run(program, directory).map(drop))
    }

    fn cache_in(&self, directory: &Path) -> io::Result<PathBuf> {
        let cache = directory.join(if self.is_warm { "warm-cache" } else { "empty-cache" });
        if !self.is_warm && cache.exists() {
            fs::remove_dir_all(&cache)?;
        }
        Ok(cache)
    }

    pub fn is_installed(&self) -> bool {
        find_in_path(&self.prefix[0]).is_ok()
    }

    pub fn run(&self, program: &[String], directory: &Path) -> io::Result<RunResult> {
        let words: Vec<_> = self.prefix.iter().chain(program).collect();
        let mut command = Command::new(words[0]);
        command.args(&words[1..]).current_dir(directory).stdin(Stdio::null());
        command.envs([("LC_ALL", "C"), ("PYTHONHASHSEED", "0"), ("PERL_HASH_SEED", "0")]);
        command.env("PLAIT_CACHE_DIR", self.cache_in(directory)?);

        let started = Instant::now();
        let printed = printed_by(&mut command)?;
        let seconds = started.elapsed().as_secs_f64();
        let mut hasher = DefaultHasher::new();
        printed.hash(&mut hasher);
        Ok(RunResult { seconds, output: hasher.finish() })
    }

    /// It asks GNU time, because a child's peak starts from that of its parent.
    pub fn peak_megabytes(&self, program: &[String], directory: &Path) -> io::Result<f64> {
        self.warm_up(program, directory)?;
        Ok(self.usage("%M", program, directory)? / 1024.0)
    }

    /// The time of all its threads, without the kernel's.
    pub fn user_seconds(&self, program: &[String], directory: &Path) -> io::Result<f64> {
        self.usage("%U", program, directory)
    }

    fn usage(&self, format: &str, program: &[String], directory: &Path) -> io::Result<f64> {
        find_in_path("time")?;
        let time = Runner { is_warm: self.is_warm, ..Runner::new("time", &["time", "-f", format, "-o", "usage"]) };
        time.run(&[&self.prefix, program].concat(), directory)?;
        fs::read_to_string(directory.join("usage"))?.trim().parse().map_err(io::Error::other)
    }

    /// How many instructions `program` executes, as plait's profiler counts them.
    pub fn count_instructions(&self, program: &[String], directory: &Path) -> io::Result<u64> {
        self.count_instructions_with(&[], program, directory)
    }

    /// The same, with more options for the profiler.
    pub fn count_instructions_with(&self, options: &[&str], program: &[String], directory: &Path) -> io::Result<u64> {
        self.with_words(&[&["profile", "--format", "folded", "-o", "counts"], options, &["--"]].concat())
            .run(program, directory)?;
        let stacks = fs::read_to_string(directory.join("counts"))?;
        Ok(stacks.lines().filter_map(|line| line.rsplit(' ').next()?.parse::<u64>().ok()).sum())
    }
}
