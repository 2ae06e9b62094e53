//! A judgement, for a terminal.

use std::fmt::{self, Display, Formatter};

use super::{Change, Judgement, Verdict};
use crate::render::clipped;
use crate::render::table::Table;

/// With how many functions to list.
pub(super) struct Text<'a>(pub &'a Judgement, pub usize);

impl Display for Text<'_> {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let &Text(judgement, top) = self;
        for (index, compared) in judgement.comparisons.iter().enumerate() {
            if let Some(name) = &compared.name {
                writeln!(out, "{}== {}", if index == 0 { "" } else { "\n" }, clipped(name, 116))?;
            }
            write_functions(out, compared.total, compared.rows(top), compared.functions.len())?;
            if compared.totals.len() > 1 {
                let totals = compared.totals.iter().map(|(measure, change)| (*change, measure.name().to_owned()));
                write!(out, "\n{}", table(&format!("count (those above are {})", compared.unit()), totals))?;
            }
        }
        for (heading, names) in judgement.unpaired() {
            writeln!(out, "\n{heading}:")?;
            names.iter().try_for_each(|name| writeln!(out, "  {}", clipped(name, 116)))?;
        }
        match judgement.verdict {
            Verdict::NoLimit => {}
            Verdict::Passed => writeln!(out, "\nPassed.")?,
            Verdict::Failed => writeln!(out, "\nFailed:")?,
        }
        judgement.reasons.iter().try_for_each(|reason| writeln!(out, "  {reason}"))
    }
}

pub(crate) fn write_functions(
    out: &mut Formatter,
    total: Change,
    shown: Vec<(Change, String)>,
    changed: usize,
) -> fmt::Result {
    let rest = rest(shown.len(), changed);
    write!(out, "{}", table("function", [(total, "[total]".into())].into_iter().chain(shown)))?;
    rest.map_or(Ok(()), |rest| writeln!(out, "{rest}"))
}

/// What there is to say of the functions that are not shown.
pub(super) fn rest(shown: usize, changed: usize) -> Option<String> {
    match changed {
        0 => Some("No function changed.".into()),
        _ => (changed > shown).then(|| format!("{} more changed by less.", changed - shown)),
    }
}

fn table(subject: &str, rows: impl Iterator<Item = (Change, String)>) -> Table {
    let mut table = Table::new(["old", "new", "change", ""], subject).with_gap(2);
    rows.for_each(|(change, label)| table.row(change.columns(), label));
    table
}
