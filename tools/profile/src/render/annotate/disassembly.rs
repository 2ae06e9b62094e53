//! The instructions of a function that ran, with their counts and where they come from.

use std::collections::BTreeMap;

use super::subject::{Piece, Subject};
use super::{Listing, NAME_WIDTH};
use crate::render::instructions::{self, Instruction};
use crate::render::table::repetitions;
use crate::render::{counted, grouped, names, place};
use crate::schema::Profile;

/// How many of the functions that one instruction called are named.
const TARGETS: usize = 3;

/// The callees of each instruction, by its function and address, the hottest first.
pub(super) type Targets = BTreeMap<(usize, u64), Vec<usize>>;

pub(super) fn targets(profile: &Profile) -> Targets {
    let mut targets = Targets::new();
    for call in &profile.calls {
        call.sites.iter().for_each(|site| targets.entry((call.caller, site.address)).or_default().push(call.callee));
    }
    targets
}

impl Listing<'_> {
    pub(super) fn disassembly(&self, subject: &Subject) -> String {
        if subject.code.is_empty() {
            let cause = match subject.cost.instructions {
                0 => "none of its own instructions were counted",
                _ => "the profile has no counts by instruction, since an earlier plait saved it",
            };
            return format!("There is no disassembly: {cause}.\n");
        }
        let copies = subject.code.chunk_by(|one, next| one.real == next.real);
        copies.map(|pieces| self.copy(subject, pieces)).collect::<Vec<_>>().join("\n")
    }

    /// The code that is in one real function.
    fn copy(&self, subject: &Subject, pieces: &[Piece]) -> String {
        let real = pieces[0].real;
        let title = match real == subject.function {
            true => "disassembly".into(),
            false => format!("disassembly, in {}", self.labels.of([real].into_iter(), NAME_WIDTH).concat()),
        };
        let mut table = self.cells.table(&["count"], &title);
        let names = pieces.iter().map(|piece| self.frames.name(self.frames.of_span(real, piece.span)));
        let (mut origin, mut end) = (String::new(), None);
        for (piece, name) in pieces.iter().zip(names::shortened(names, NAME_WIDTH)) {
            let span = piece.span;
            if end
                .replace(span.address.wrapping_add(span.bytes.len() as u64 / 2))
                .is_some_and(|end| end != span.address)
            {
                table.remark("  ⋮".into());
            }
            let next = self.origin(subject, piece, &name);
            if next != origin {
                origin = next;
                table.remark(if origin.is_empty() { "no line".into() } else { origin.clone() });
            }
            let mut instructions = instructions::of(span).into_iter().peekable();
            while let Some(Instruction { address, text, cost }) = instructions.next() {
                let mut label = format!("  {address:>6x}  {text}{}{}", self.callees(real, address), repetitions(&cost));
                if span.in_stubs > 0 && instructions.peek().is_none() {
                    label += &format!("  +{} in stubs", counted(span.in_stubs, "instruction"));
                }
                table.row([grouped(span.count)].into_iter().chain(self.cells.events(&cost)), label);
            }
        }
        table.to_string()
    }

    /// The subject's own line, and then the innermost function and its line, if that is another.
    fn origin(&self, subject: &Subject, piece: &Piece, innermost: &str) -> String {
        let own = piece.place.map(|(file, line)| place(file, line));
        let is_inlined = self.frames[self.frames.of_span(piece.real, piece.span)].function != subject.function;
        let line = piece.span.line.map(|line| &self.profile.lines[line]).filter(|line| line.line > 0);
        let inlined = is_inlined.then(|| match line {
            Some(line) => format!("{innermost}  {}", place(&line.file, line.line)),
            None => innermost.into(),
        });
        own.into_iter().chain(inlined).collect::<Vec<_>>().join(" › ")
    }

    fn callees(&self, real: usize, address: u64) -> String {
        let Some(callees) = self.targets.get(&(real, address)) else { return String::new() };
        let names = callees.iter().take(TARGETS).map(|&callee| &self.profile.functions[callee].name);
        let mut names = names::shortened(names, NAME_WIDTH);
        names.extend((callees.len() > TARGETS).then(|| format!("and {} more", callees.len() - TARGETS)));
        format!("  → {}", names.join(", "))
    }
}
