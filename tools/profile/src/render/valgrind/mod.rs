//! The formats of Valgrind's tools, and what they have in common.

mod cachegrind;
mod callgrind;
mod columns;

pub use cachegrind::Cachegrind;
pub use callgrind::Callgrind;
use plait_symbols::printable;

use crate::schema::{Function, Line, Profile};

const UNKNOWN_FILE: &str = "???";

fn file_of(function: &Function) -> &str {
    function.file.as_deref().unwrap_or(UNKNOWN_FILE)
}

/// The lines of each function, in order, with those of its own file first.
fn lines_by_function(profile: &Profile) -> Vec<Vec<&Line>> {
    let mut lines = vec![Vec::new(); profile.functions.len()];
    for line in &profile.lines {
        lines[line.function].push(line);
    }
    for (lines, function) in lines.iter_mut().zip(&profile.functions) {
        lines.sort_by_key(|line| (line.file != file_of(function), &line.file, line.line));
    }
    lines
}

/// A name as it can follow `=`, where nothing would be no name at all.
fn spelled(name: &str) -> String {
    if name.trim().is_empty() { format!("{name:?}") } else { printable(name) }
}
