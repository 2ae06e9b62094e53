//! Tests of `plait profile`, `report`, `compare` and `explain`.

mod cache;
mod compat;
mod coroutines;
mod endings;
mod exactness;
mod explain;
mod formats;
mod gate;
mod generated;
mod graph;
mod gungraun;
mod names;
mod only_in;
mod page;
mod regions;
mod repeatable;
mod repetitions;
mod reports;
mod saved;
mod simulation;
mod valgrind;

use std::path::{Path, PathBuf};
use std::process::Command;

use plait_guest_tests::{Guest, Transcript};
use plait_profile::schema::{Function, Profile};

const PLAIT: &str = env!("CARGO_BIN_EXE_plait");

fn guest(name: &str) -> PathBuf {
    Guest::named(name).build(Path::new(env!("CARGO_TARGET_TMPDIR")))
}

/// A directory in which to run scripts.
struct Scratch(tempfile::TempDir);

impl Scratch {
    fn new() -> Scratch {
        Scratch(tempfile::tempdir().unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Runs a native shell script, with `$PLAIT` set.
    fn shell(&self, script: &str) -> Transcript {
        Transcript::of(Command::new("sh").args(["-c", script]).env("PLAIT", PLAIT).current_dir(&self.0))
    }

    #[track_caller]
    fn stdout_of(&self, script: &str) -> String {
        let Transcript { stdout, stderr, ending } = self.shell(script);
        assert_eq!(ending, "exit 0", "{script}: {stdout}{stderr}");
        stdout
    }

    /// Checks that one of plait's own failures names its `cause`.
    #[track_caller]
    fn assert_refused(&self, script: &str, cause: &str) {
        let Transcript { stdout, stderr, ending } = self.shell(script);
        assert!(
            ending == "exit 125" && stdout.is_empty() && stderr.contains(cause),
            "{script}: {ending}, {stdout}{stderr}"
        );
    }

    /// Builds `./program` from `source`. The command names the language.
    fn compile(&self, command: &str, source: &str) {
        std::fs::write(self.path("source"), source).unwrap();
        self.stdout_of(&format!("{command} source -o program"));
    }

    /// Leaves the profile in `saved.json`.
    #[track_caller]
    fn profile(&self, arguments: &str) -> Profile {
        self.stdout_of(&format!("$PLAIT profile -o saved.json {arguments}"));
        self.saved()
    }

    /// Reads `saved.json`, and checks that each of its breakdowns has the same total.
    #[track_caller]
    fn saved(&self) -> Profile {
        let profile = Profile::read(&self.path("saved.json")).unwrap();
        let totals: [u64; 4] = [
            profile.objects.iter().map(|it| it.instructions).sum(),
            profile.processes.iter().map(|it| it.instructions).sum(),
            profile.threads.iter().map(|it| it.instructions).sum(),
            profile.stacks.iter().map(|it| it.instructions).sum(),
        ];
        assert_eq!(totals, [profile.instructions; 4]);
        profile
    }
}

#[track_caller]
fn function<'a>(profile: &'a Profile, name: &str) -> &'a Function {
    profile.functions.iter().find(|function| function.name == name).unwrap_or_else(|| panic!("{name} is not listed"))
}
