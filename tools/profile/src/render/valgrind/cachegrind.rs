//! Cachegrind's format, which `cg_annotate` reads. It has lines, but no calls.

use std::fmt::{self, Write};

use plait_symbols::printable;

use super::columns::Columns;
use super::{file_of, lines_by_function, spelled};
use crate::schema::{Measure, Profile};

const ORDER: &str = "I1mr ILmr Dr D1mr DLmr Dw D1mw DLmw Bc Bcm Bi Bim";

/// As in Valgrind, `Ir` includes repetitions.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Cachegrind {
    /// What follows `desc: ` on each of the first lines.
    pub descriptions: Vec<String>,
}

impl Cachegrind {
    pub fn render(&self, profile: &Profile) -> String {
        let mut text = String::new();
        self.write(&mut text, profile).expect("a string takes any text");
        text
    }

    fn write(&self, out: &mut String, profile: &Profile) -> fmt::Result {
        let columns = Columns::new(&profile.setting, Measure::Sum, ORDER);
        self.descriptions.iter().try_for_each(|description| writeln!(out, "desc: {}", printable(description)))?;
        writeln!(out, "cmd: {}\nevents: {}", printable(&profile.setting.command.join(" ")), columns.names())?;
        for (function, lines) in profile.functions.iter().zip(lines_by_function(profile)) {
            let rest = columns.rest(&function.own, lines.iter().map(|line| &line.own));
            let placed = lines.iter().map(|line| (line.file.as_str(), line.line, columns.of(&line.own)));
            let mut current = None;
            for (file, line, counts) in rest.map(|rest| (file_of(function), 0, rest)).into_iter().chain(placed) {
                if current.replace(file) != Some(file) {
                    writeln!(out, "fl={}\nfn={}", spelled(file), spelled(&function.name))?;
                }
                writeln!(out, "{line} {counts}")?;
            }
        }
        writeln!(out, "summary: {}", columns.of(&profile.total()))
    }
}
