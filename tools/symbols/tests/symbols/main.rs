//! Tries the public interface on names, and on programs that are built for the purpose.

mod debug_files;
mod functions;
mod patterns;
mod perf_map;
mod shortening;

use std::path::PathBuf;
use std::process::Command;

use plait_symbols::{Object, Pattern};

/// A directory in which a program named `guest` is built.
struct Workshop(tempfile::TempDir);

impl Workshop {
    fn with(file: &str, source: &str) -> Workshop {
        let workshop = Workshop(tempfile::tempdir().unwrap());
        std::fs::write(workshop.path(file), source).unwrap();
        workshop
    }

    fn path(&self, file: &str) -> PathBuf {
        self.0.path().join(file)
    }

    fn run(&self, script: &str) -> String {
        let output = Command::new("sh").args(["-ec", script]).current_dir(&self.0).output().unwrap();
        assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    fn object(&self) -> Object {
        Object::open(&self.path("guest")).unwrap()
    }

    /// According to binutils.
    fn address_of(&self, symbol: &str) -> u64 {
        let found = self.run(&format!("nm guest | awk '$3 == \"{symbol}\" {{ print $1; exit }}'"));
        u64::from_str_radix(found.trim(), 16).unwrap()
    }
}

/// The sorted names of the functions that a source name chooses.
fn chosen(object: &Object, pattern: &str) -> Vec<String> {
    let starts = object.functions_matching(&Pattern::source(pattern));
    let mut names: Vec<_> = starts.into_iter().map(|start| object.name_at(start)).collect();
    names.sort();
    names
}
