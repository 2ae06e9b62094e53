//! Runs a command and records what it printed and how it ended.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{Read, Seek};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::time::Duration;

const CACHE_VARIABLE: &str = "PLAIT_CACHE_DIR";
/// Long enough that only a hang reaches it.
const PATIENCE: Duration = Duration::from_secs(180);

#[derive(Debug, PartialEq, Eq)]
pub struct Transcript {
    pub stdout: String,
    pub stderr: String,
    /// `exit N`, `signal N` or `hang`.
    pub ending: String,
}

impl Transcript {
    /// Runs `command` with no input. Unless it has its own, it gets an empty directory, and an empty cache for plait.
    pub fn of(command: &mut Command) -> Transcript {
        let [scratch, cache] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        if command.get_envs().all(|(name, _)| name != CACHE_VARIABLE) {
            command.env(CACHE_VARIABLE, cache.path());
        }
        if command.get_current_dir().is_none() {
            command.current_dir(&scratch);
        }
        let [stdout, stderr] = [(); 2].map(|()| tempfile::tempfile().unwrap());
        command.stdin(Stdio::null()).stdout(stdout.try_clone().unwrap()).stderr(stderr.try_clone().unwrap());
        let no_core = || {
            // SAFETY: the call only reads the limits.
            unsafe { libc::setrlimit(libc::RLIMIT_CORE, &libc::rlimit { rlim_cur: 0, rlim_max: 0 }) };
            Ok(())
        };
        // SAFETY: the closure makes one system call.
        let mut child = unsafe { command.pre_exec(no_core) }.env("LC_ALL", "C").process_group(0).spawn().unwrap();

        let group = child.id() as i32;
        let (sender, receiver) = mpsc::channel();
        std::thread::spawn(move || sender.send(child.wait().unwrap()));
        let ending = match receiver.recv_timeout(PATIENCE) {
            Ok(status) => match status.signal() {
                Some(signal) => format!("signal {signal}"),
                None => format!("exit {}", status.code().unwrap()),
            },
            Err(_) => {
                // SAFETY: the group is the child's own, and its leader has not been reaped.
                unsafe { libc::kill(-group, libc::SIGKILL) };
                "hang".to_owned()
            }
        };
        Transcript { stdout: contents(stdout), stderr: contents(stderr), ending }
    }

    fn lines(&self) -> impl Iterator<Item = &str> {
        self.stdout.split_inclusive('\n').chain(self.stderr.split_inclusive('\n')).chain([self.ending.as_str()])
    }
}

/// Bytes that are not UTF-8 are escaped, so that different outputs stay different.
fn contents(mut file: File) -> String {
    let mut bytes = Vec::new();
    file.rewind().and_then(|()| file.read_to_end(&mut bytes)).unwrap();
    bytes.utf8_chunks().map(|chunk| format!("{}{}", chunk.valid(), chunk.invalid().escape_ascii())).collect()
}

/// Runs `command` natively, where it must reach `ending`, and after each of `runners`. Describes every difference.
pub fn compare(command: &[impl AsRef<OsStr>], ending: &str, runners: &[Vec<&str>]) -> Vec<String> {
    let run = |runner: &[&str]| {
        let mut words = runner.iter().map(OsStr::new).chain(command.iter().map(AsRef::as_ref));
        Transcript::of(Command::new(words.next().unwrap()).args(words))
    };
    let (name, native) = (command[0].as_ref(), run(&[]));
    if native.ending != ending {
        return vec![format!("{name:?} is wrong natively: {native:?}")];
    }
    let difference = |runner: &Vec<&str>| {
        let translated = run(runner);
        let (expected, got) = native.lines().zip(translated.lines()).find(|(expected, got)| expected != got)?;
        let Transcript { stderr, ending, .. } = &translated;
        Some(format!("{} {name:?}: expected {expected:?}, got {got:?} ({ending}, stderr {stderr:?})", runner.join(" ")))
    };
    runners.iter().filter_map(difference).collect()
}
