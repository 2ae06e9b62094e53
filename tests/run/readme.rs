//! The README's commands run, and print what it shows. Links in the documentation lead somewhere.

use std::fs;
use std::path::Path;

use crate::shell;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const README: &str = include_str!("../../README.md");

fn blocks(language: &str) -> impl Iterator<Item = &str> {
    README.split("```").filter_map(move |block| block.strip_prefix(language)?.strip_prefix('\n'))
}

/// The words of a line, without its figures, which depend on the system's libraries.
fn wording(line: &str) -> Vec<&str> {
    line.split_whitespace()
        .filter(|word| !word.trim_start_matches('(').starts_with(|letter: char| letter.is_ascii_digit()))
        .collect()
}

#[test]
fn sessions_print_what_they_show() {
    let sessions: Vec<_> = blocks("console").flat_map(|block| block.split("$ plait ").skip(1)).collect();
    assert!(sessions.len() >= 3);
    for session in sessions {
        let (command, shown) = session.split_once('\n').unwrap();
        let transcript = shell(&format!("$PLAIT {command} 2>&1"));
        assert_eq!(transcript.ending, "exit 0", "{command}: {transcript:?}");
        let mut printed = transcript.stdout.lines();
        for line in shown.lines().filter(|&line| line != "...") {
            let is_like = |printed: &str| match wording(line) {
                words if words.is_empty() => printed == line,
                words => wording(printed) == words,
            };
            assert!(printed.any(is_like), "{command} does not print {line:?}:\n{}", transcript.stdout);
        }
    }
}

#[test]
fn the_first_command_runs_a_program() {
    let first = blocks("sh").next().unwrap().lines().next().unwrap();
    let arguments = first.strip_prefix("cargo run --release -- ").unwrap();
    assert_eq!(shell(&format!("$PLAIT {arguments}")).stdout, "total 0\n");
}

#[test]
fn the_test_command_is_the_one_that_ci_runs() {
    let line = blocks("sh").flat_map(str::lines).find(|line| line.contains("cargo test")).unwrap();
    let script = fs::read_to_string(Path::new(ROOT).join(".ci/run")).unwrap();
    for command in line.split('#').next().unwrap().split("&&").map(str::trim) {
        assert!(script.lines().any(|line| line == command), "{command}");
    }
}

#[test]
fn links_lead_to_files() {
    let docs = fs::read_dir(Path::new(ROOT).join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages = docs.chain(["README.md", "CONTRIBUTING.md"].map(|name| Path::new(ROOT).join(name)));
    for page in pages.filter(|page| page.extension().is_some_and(|extension| extension == "md")) {
        let text = fs::read_to_string(&page).unwrap();
        let targets = text.split("](").skip(1).filter_map(|rest| rest.split([')', '#']).next());
        for target in targets.filter(|target| !target.contains("://")) {
            assert!(page.parent().unwrap().join(target).exists(), "{} links to {target}", page.display());
        }
    }
}
