//! Finds and compiles guest programs.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;

const DIRECTORY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/guests");

pub struct Guest {
    pub name: String,
    source: PathBuf,
    text: String,
}

impl Guest {
    /// Every guest, in order of name.
    pub fn all() -> Vec<Guest> {
        let mut sources: Vec<_> = fs::read_dir(DIRECTORY).unwrap().map(|entry| entry.unwrap().path()).collect();
        sources.retain(|path| path.extension().is_some_and(|extension| extension == "c" || extension == "S"));
        sources.sort();
        let guest = |source: PathBuf| Guest {
            name: source.file_stem().unwrap().to_string_lossy().into_owned(),
            text: fs::read_to_string(&source).unwrap(),
            source,
        };
        sources.into_iter().map(guest).collect()
    }

    pub fn named(name: &str) -> Guest {
        Guest::all().into_iter().find(|guest| guest.name == name).unwrap_or_else(|| panic!("no guest is named {name}"))
    }

    /// How its native run must end.
    pub fn ending(&self) -> &str {
        self.directive("ends").unwrap_or("exit 0")
    }

    /// Compiles it into `cache`, unless it is there already.
    pub fn build(&self, cache: &Path) -> PathBuf {
        self.build_with(cache, "gcc", &[])
    }

    pub fn build_with(&self, cache: &Path, compiler: &str, more_flags: &[&str]) -> PathBuf {
        let is_assembly = self.source.extension().is_some_and(|extension| extension == "S");
        let mut flags =
            if is_assembly { vec!["-nostdlib", "-static"] } else { vec!["-O2", "-Wall", "-pthread", "-lm"] };
        flags.extend(self.directive("flags").unwrap_or_default().split_whitespace().chain(more_flags.iter().copied()));

        let mut hasher = DefaultHasher::new();
        (&self.text, fs::read(Path::new(DIRECTORY).join("guest.h")).unwrap(), compiler, &flags).hash(&mut hasher);
        let directory = cache.join(format!("guests/{:016x}", hasher.finish()));
        let program = directory.join(&self.name);
        if !program.exists() {
            fs::create_dir_all(&directory).unwrap();
            // Another test may be building, or already running, the same program.
            let scratch = tempfile::tempdir_in(&directory).unwrap();
            let draft = scratch.path().join("draft");
            let status = Command::new(compiler).arg(&self.source).arg("-o").arg(&draft).args(flags).status();
            assert!(status.is_ok_and(|status| status.success()), "{compiler} cannot compile {}", self.name);
            let _ = fs::hard_link(draft, &program);
        }
        program
    }

    fn directive(&self, key: &str) -> Option<&str> {
        self.text.lines().find_map(|line| line.strip_prefix("// ")?.strip_prefix(key)?.strip_prefix(": "))
    }
}
