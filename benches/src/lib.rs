//! What the comparison and the study share: the workloads, and the means to run them and print tables.

mod compat;
pub mod measure;
pub mod workloads;

use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

/// Builds plait for release, and gives its path.
pub fn build_plait() -> io::Result<PathBuf> {
    measure::succeed(Command::new(env!("CARGO")).args(["build", "--release", "-p", "plait-dbt"]).current_dir(ROOT))?;
    Ok(Path::new(ROOT).join("target/release/plait"))
}

/// Builds one of the example tools for release, and gives its path.
pub fn build_example(name: &str) -> io::Result<PathBuf> {
    measure::succeed(Command::new(env!("CARGO")).args(["build", "--release", "--example", name]).current_dir(ROOT))?;
    Ok(Path::new(ROOT).join("target/release/examples").join(name))
}

/// A directory of this name under `target`, filled with the workloads' inputs.
pub fn inputs(name: &str) -> io::Result<PathBuf> {
    let directory = Path::new(ROOT).join("target").join(name);
    workloads::prepare(&directory)?;
    Ok(directory)
}

/// Prints a row of a Markdown table.
pub fn row(cells: impl IntoIterator<Item = String>) {
    println!("| {} |", cells.into_iter().collect::<Vec<_>>().join(" | "));
}

/// Prints the first row of a Markdown table, and the rule under it.
pub fn title_row(titles: impl IntoIterator<Item = impl Into<String>>) {
    let titles: Vec<String> = titles.into_iter().map(Into::into).collect();
    let rule = vec!["---".to_owned(); titles.len()];
    row(titles);
    row(rule);
}
