//! The size of the host code for hot parts of real programs, so that a change in its quality shows in a diff.
//!
//! Each file in `tests/hot_blocks` is machine code in hexadecimal, and ends with its counts. `BLESS=1` rewrites them.

use std::fs;
use std::process::Command;

use crate::PLAIT;

const COUNTS: &str = "# counts:";

fn instructions(bytes: &str, stage: &str) -> usize {
    let output = Command::new(PLAIT).args(["explain", "--stages", stage, "--bytes", bytes]).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let listing = String::from_utf8(output.stdout).unwrap();
    // Padding depends on where the code lands.
    listing
        .lines()
        .filter(|line| !line.starts_with("//") && !line.contains("nop") && !line.ends_with("xchg ax, ax"))
        .count()
}

#[test]
fn host_code_is_as_long_as_recorded() {
    let files = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/hot_blocks")).unwrap();
    let paths: Vec<_> = files.map(|file| file.unwrap().path()).collect();
    assert!(!paths.is_empty());
    for path in paths {
        let text = fs::read_to_string(&path).unwrap();
        let (code, recorded) = text.split_once(COUNTS).unwrap_or((&text, ""));
        let bytes: String = code.lines().filter_map(|line| line.split('#').next()).collect::<Vec<_>>().join(" ");
        let counts =
            format!(" {} guest instructions, {} host\n", instructions(&bytes, "x86"), instructions(&bytes, "host"));
        if std::env::var_os("BLESS").is_some() {
            fs::write(&path, format!("{code}{COUNTS}{counts}")).unwrap();
        } else {
            assert_eq!(counts, recorded, "{}", path.display());
        }
    }
}
