//! What a gate found, and the forms in which that can be written.

use std::collections::BTreeMap;
use std::path::Path;
use std::str::FromStr;

use serde::Serialize;
use serde_json::json;

use super::functions::{self, FunctionChange};
use super::{Change, markdown, text};
use crate::schema::Measure;

/// Of the JSON, to which keys are only ever added.
const VERSION: u32 = 1;
/// How many functions are listed for people, unless they say.
const FUNCTIONS: usize = 30;

#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Judgement {
    pub verdict: Verdict,
    /// Why it failed. These two are safe to print.
    pub reasons: Vec<String>,
    pub warnings: Vec<String>,
    pub(super) comparisons: Vec<Compared>,
    /// The names of the pairs that have only one side.
    pub(super) only_old: Vec<String>,
    pub(super) only_new: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Verdict {
    #[default]
    NoLimit,
    Passed,
    Failed,
}

/// What changed in one pair.
#[derive(Debug)]
pub(super) struct Compared {
    pub name: Option<String>,
    /// Of `total` and `functions`.
    pub measure: Measure,
    pub total: Change,
    /// All that both sides counted.
    pub totals: Vec<(Measure, Change)>,
    pub functions: Vec<FunctionChange>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    Text,
    Json,
    Markdown,
}

impl Judgement {
    /// Lists the `top` functions of each pair. By default JSON has all.
    pub fn render(&self, format: Format, top: Option<usize>) -> String {
        match format {
            Format::Text => text::Text(self, top.unwrap_or(FUNCTIONS)).to_string(),
            Format::Json => self.to_json(top.unwrap_or(usize::MAX)),
            Format::Markdown => markdown::Markdown(self, top.unwrap_or(FUNCTIONS)).to_string(),
        }
    }

    fn to_json(&self, top: usize) -> String {
        let comparison = |Compared { name, measure, total, totals, functions }: &Compared| {
            let (listed, more) = functions.split_at(top.min(functions.len()));
            json!({
                "name": name,
                "measure": measure.name(),
                "total": total,
                "totals": totals.iter().map(|(measure, change)| (measure.name(), change)).collect::<BTreeMap<_, _>>(),
                "functions": listed,
                "more_functions": more.len(),
            })
        };
        let json = json!({
            "version": VERSION,
            "verdict": self.verdict,
            "reasons": self.reasons,
            "warnings": self.warnings,
            "comparisons": self.comparisons.iter().map(comparison).collect::<Vec<_>>(),
            "only_old": self.only_old,
            "only_new": self.only_new,
        });
        format!("{json:#}\n")
    }

    /// The pairs that have only one side, each with a heading.
    pub(super) fn unpaired(&self) -> impl Iterator<Item = (&str, &[String])> {
        let lists =
            [("Only among the old profiles", &self.only_old[..]), ("Only among the new profiles", &self.only_new)];
        lists.into_iter().filter(|(_, names)| !names.is_empty())
    }
}

impl Compared {
    /// The `top` functions, with their labels.
    pub fn rows(&self, top: usize) -> Vec<(Change, String)> {
        let shown = self.functions.iter().take(top);
        shown.clone().map(|function| function.change).zip(functions::labels(shown)).collect()
    }

    /// What `total` counts, in words.
    pub fn unit(&self) -> String {
        self.measure.name().replace('_', " ")
    }
}

impl Format {
    pub fn all() -> impl Iterator<Item = Format> {
        [Format::Text, Format::Json, Format::Markdown].into_iter()
    }

    pub fn name(self) -> &'static str {
        ["text", "json", "markdown"][self as usize]
    }

    /// The format that a file's name suggests.
    pub fn for_file(path: &Path) -> Format {
        path.extension().and_then(|extension| extension.to_str()?.parse().ok()).unwrap_or(Format::Text)
    }
}

impl FromStr for Format {
    type Err = String;

    fn from_str(name: &str) -> Result<Format, String> {
        let name = if name.eq_ignore_ascii_case("md") { Format::Markdown.name() } else { name };
        let format = Format::all().find(|format| format.name().eq_ignore_ascii_case(name));
        format.ok_or_else(|| format!("no format is named {name:?}"))
    }
}
