//! A function's source and disassembly, with counts.

mod disassembly;
mod lines;
mod subject;

use plait_symbols::Pattern;

use super::names::{self, Labels};
use super::table::{Cells, repetitions};
use super::{View, clipped, counted, file_name};
use crate::inline::Frames;
use crate::schema::Profile;
use subject::Subject;

const TITLE_WIDTH: usize = 128;
const NAME_WIDTH: usize = 60;

/// What the parts of a listing need, beside their subject.
struct Listing<'a> {
    profile: &'a Profile,
    frames: Frames<'a>,
    labels: Labels<'a>,
    cells: Cells<'a>,
    targets: disassembly::Targets,
}

pub(super) fn render(view: &View, name: &str, profile: &Profile) -> Result<String, String> {
    let listing = Listing {
        profile,
        frames: Frames::new(profile),
        labels: Labels::new(profile),
        cells: Cells(profile),
        targets: disassembly::targets(profile),
    };
    let subjects = subject::matching(&Pattern::source(name), profile, &listing.frames);
    if subjects.is_empty() {
        return Err(names::no_match(name, names::all(profile)));
    }
    let (shown, rest) = view.cut(&subjects);
    let section = |subject| [listing.heading(subject), listing.lines(subject), listing.disassembly(subject)].join("\n");
    Ok(shown.iter().map(section).chain(rest).collect::<Vec<_>>().join("\n"))
}

impl Listing<'_> {
    fn heading(&self, subject: &Subject) -> String {
        let (name, object) = self.frames.functions[subject.function];
        let real = self.profile.functions.get(subject.function);
        let title = match real {
            Some(_) => self.labels.of([subject.function].into_iter(), TITLE_WIDTH).concat(),
            None => format!("{}  ({})", names::shortened([name], TITLE_WIDTH).concat(), clipped(file_name(object), 20)),
        };
        let [count, share] = self.cells.share(subject.cost.instructions);
        let mut facts = vec![format!("{count} instructions ({share}){}", repetitions(&subject.cost))];
        facts.extend(real.map(|function| counted(function.calls, "call")));
        facts.extend((subject.inlinings > 0).then(|| format!("inlined at {}", counted(subject.inlinings, "place"))));
        format!("== {title}\n{}\n", facts.join(", "))
    }
}
