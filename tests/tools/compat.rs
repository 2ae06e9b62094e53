//! The released hooks still work, through their adapters.

use std::process::Command;

use plait_guest_tests::{Transcript, native_path};

use crate::{guest, tool};

const GUEST: &str = "hot_loop_has_landmarks";

fn count_by(way: &str) -> usize {
    let transcript = Transcript::of(Command::new(tool("compat_tool")).arg(way).arg(guest(GUEST)));
    let count = transcript.stdout.strip_suffix(" true\n").and_then(|count| count.parse().ok());
    count.unwrap_or_else(|| panic!("{way}: {transcript:?}"))
}

fn native_count() -> usize {
    native_path(&mut Command::new(guest(GUEST))).len()
}

#[test]
fn a_book_counts_exactly() {
    assert_eq!(count_by("book"), native_count());
}

#[test]
fn a_budget_is_charged_for_each_instruction() {
    assert_eq!(count_by("budget"), native_count());
}

#[test]
fn a_watcher_sees_operations() {
    let (operations, instructions) = (count_by("watcher"), native_count());
    assert!((instructions / 2..instructions * 8).contains(&operations), "{operations} for {instructions}");
}
