//! What to show of a profile.

use super::{Callgrind, Format, annotate, calls, folded, html, text};
use crate::inline;
use crate::schema::Profile;

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct View {
    /// How many rows each list in text has. By default a summary fits on a screen, and other lists are whole.
    pub top: Option<usize>,
    /// Shows inlined functions as if they had been called.
    pub inline: bool,
    /// Divides the summary by program and process.
    pub by_process: bool,
    /// Gives each instruction's cost, in callgrind's format.
    pub instruction_positions: bool,
}

impl View {
    pub fn render(&self, format: Format, profile: &Profile) -> String {
        let expanded = self.inline.then(|| inline::expand(profile));
        let profile = expanded.as_ref().unwrap_or(profile);
        match format {
            Format::Text => text::Summary::new(profile, self).to_string(),
            Format::Json => profile.to_json(),
            Format::Callgrind => {
                Callgrind { instruction_positions: self.instruction_positions, ..Callgrind::default() }.render(profile)
            }
            Format::Folded => folded::render(profile),
            Format::Html => html::render(profile),
        }
    }

    /// The source and disassembly of the functions that match `name`, real or inlined. It is an error if none does.
    pub fn annotate(&self, name: &str, profile: &Profile) -> Result<String, String> {
        annotate::render(self, name, profile)
    }

    /// The calls to those functions.
    pub fn callers(&self, name: &str, profile: &Profile) -> Result<String, String> {
        calls::render(self, calls::CALLERS, name, profile)
    }

    /// The calls that they make.
    pub fn callees(&self, name: &str, profile: &Profile) -> Result<String, String> {
        calls::render(self, calls::CALLEES, name, profile)
    }

    /// Warnings for the parts of this view that will have no effect.
    pub fn shortfalls(&self, format: Format, profile: &Profile) -> impl Iterator<Item = &'static str> + use<> {
        let has_code = profile.functions.iter().any(|function| !function.code.is_empty());
        let shortfalls = [
            (self.top.is_some() && format != Format::Text, "--top applies only to text"),
            (self.by_process && format != Format::Text, "--by-process applies only to text"),
            (
                self.instruction_positions && format != Format::Callgrind,
                "--instruction-positions applies only to callgrind's format",
            ),
            (
                self.instruction_positions && format == Format::Callgrind && !has_code,
                "the profile has no counts by instruction, since an earlier plait saved it",
            ),
            (
                self.inline && profile.inlined.is_empty(),
                "the profile has no inlined functions: they need debug information, and an earlier plait saved none",
            ),
        ];
        shortfalls.into_iter().filter_map(|(applies, shortfall)| applies.then_some(shortfall))
    }

    /// The start of a list that is whole by default, and a line that counts the rest.
    pub(super) fn cut<'a, T>(&self, matches: &'a [T]) -> (&'a [T], Option<String>) {
        let (shown, rest) = matches.split_at(matches.len().min(self.top.unwrap_or(usize::MAX)));
        (shown, (!rest.is_empty()).then(|| format!("{} more matched.\n", rest.len())))
    }
}
