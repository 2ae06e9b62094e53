//! A judgement in GitHub's Markdown, for a comment on a pull request. It leads with the verdict.

use std::fmt::{self, Display, Formatter};

use plait_symbols::printable;

use super::{Change, Judgement, Verdict, text};

/// With how many functions to list.
pub(super) struct Markdown<'a>(pub &'a Judgement, pub usize);

impl Display for Markdown<'_> {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let &Markdown(judgement, top) = self;
        let verdict = match judgement.verdict {
            Verdict::NoLimit => "no limit was set",
            Verdict::Passed => "passed",
            Verdict::Failed => "failed",
        };
        writeln!(out, "## plait compare: {verdict}")?;
        let lists = [("Reasons", &judgement.reasons[..]), ("Warnings", &judgement.warnings)].into_iter();
        for (heading, items) in lists.filter(|(_, items)| !items.is_empty()).chain(judgement.unpaired()) {
            writeln!(out, "\n{heading}:\n")?;
            items.iter().try_for_each(|item| writeln!(out, "- {}", escaped(item)))?;
        }
        for compared in &judgement.comparisons {
            if let Some(name) = &compared.name {
                writeln!(out, "\n### {}", escaped(name))?;
            }
            table(out, "Count", compared.totals.iter().map(|(measure, change)| (*change, measure.name().into())))?;
            let shown = compared.rows(top);
            let rest = text::rest(shown.len(), compared.functions.len());
            let rows = [(compared.total, "[total]".into())].into_iter().chain(shown);
            table(out, &format!("Function, by {}", compared.unit()), rows)?;
            rest.map_or(Ok(()), |rest| writeln!(out, "\n{rest}"))?;
        }
        Ok(())
    }
}

fn table(out: &mut Formatter, subject: &str, mut rows: impl Iterator<Item = (Change, String)>) -> fmt::Result {
    writeln!(out, "\n| {subject} | Old | New | Change | % |\n|---|--:|--:|--:|--:|")?;
    rows.try_for_each(|(change, label)| writeln!(out, "| {} | {} |", escaped(&label), change.columns().join(" | ")))
}

/// Guest text, which can start no markup, link or cell.
fn escaped(text: &str) -> String {
    let text = printable(text);
    let mut escaped = String::new();
    for (at, letter) in text.char_indices() {
        let (before, after) = (&text[..at], &text[at + letter.len_utf8()..]);
        let is_markup = match letter {
            '_' => !(before.ends_with(char::is_alphanumeric) && after.starts_with(char::is_alphanumeric)),
            ':' => after.starts_with("//"),
            '.' => before.ends_with("www"),
            _ => "\\`*[]<>|&~$#@".contains(letter),
        };
        escaped.extend(is_markup.then_some('\\').into_iter().chain([letter]));
    }
    escaped
}
