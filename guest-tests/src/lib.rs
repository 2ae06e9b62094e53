//! Builds the programs in `guests/`, and compares any command under plait with its native run.
//!
//! A guest is one C or assembly file named for the behaviour that it shows. It prints only what is the same in every
//! run, and exits with 0. In its source, `// flags: ...` adds compiler flags, and `// ends: ...` gives another ending,
//! as [`Transcript::ending`] words it.

mod guest;
mod stepper;
mod transcript;

pub use guest::Guest;
pub use stepper::{native_path, native_steps};
pub use transcript::{Transcript, compare};

/// Whether `program` is in `PATH`. If not, says so where the test harness cannot hide it, or fails if `CI` is set.
pub fn installed(program: &str) -> bool {
    use std::io::Write;
    let directories = std::env::var_os("PATH").unwrap_or_default();
    let found = std::env::split_paths(&directories).any(|directory| directory.join(program).is_file());
    if !found {
        assert!(std::env::var_os("CI").is_none(), "{program} is not installed");
        let _ = writeln!(std::io::stderr(), "SKIPPED: a test needs {program}, which is not installed");
    }
    found
}
