//! Fits one name into a width, by cutting out first what matters least.

use std::ops::Range;

use super::brackets::group_length;
use super::parts::Name;

pub type Span = Range<usize>;

const ELLIPSIS: &str = "…";

/// The order in which things go.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    ReturnType,
    Parameters,
    Suffixes,
    Arguments,
    /// What surrounds a clue in any of those.
    AroundClue,
    /// Those in Rust's `<a::Type as b::Trait>`.
    InnerScopes,
    Scopes,
    ScopesAroundClue,
}

struct Cut {
    stage: Stage,
    span: Span,
    replacement: &'static str,
}

struct Plan<'a> {
    text: &'a str,
    /// What tells the name from others, in order. No cut takes any of it.
    clues: &'a [Span],
    cuts: Vec<Cut>,
}

/// It is wider than `width` only if the function's own name and the `clues` are.
pub fn fit(name: &Name, clues: &[Span], width: usize) -> String {
    let mut plan = Plan { text: name.text, clues, cuts: Vec::new() };
    plan.remove(Stage::ReturnType, 0..name.start());
    plan.remove(Stage::Suffixes, name.function().whole.end..name.text.len());
    plan.cut_path(name, Stage::Scopes);
    plan.cuts.sort_by_key(|cut| cut.stage);
    let mut made = Vec::<&Cut>::new();
    let mut short = name.text.to_owned();
    // Scopes go one at a time. It would be confusing if only some arguments went.
    for step in plan.cuts.chunk_by(|a, b| a.stage == b.stage && a.stage != Stage::Scopes) {
        if short.chars().count() <= width {
            break;
        }
        made.extend(step);
        made.sort_by_key(|cut| (cut.span.start, std::cmp::Reverse(cut.span.end)));
        write_without(name.text, &made, &mut short);
    }
    short
}

fn write_without(text: &str, cuts: &[&Cut], out: &mut String) {
    out.clear();
    let mut at = 0;
    for cut in cuts {
        if cut.span.start >= at {
            out.extend([&text[at..cut.span.start], cut.replacement]);
        }
        at = at.max(cut.span.end);
    }
    out.push_str(&text[at..]);
}

impl Plan<'_> {
    fn has_clue(&self, span: &Span) -> bool {
        self.clues.iter().any(|clue| clue.start < span.end && span.start < clue.end)
    }

    fn cut_path(&mut self, name: &Name, scope_stage: Stage) {
        for part in &name.parts {
            let call = part.parameters.start..part.whole.end;
            if self.has_clue(&call) {
                self.empty_brackets(Stage::Parameters, part.parameters.clone());
            } else if !part.parameters.is_empty() {
                self.remove(Stage::Parameters, call);
            }
            self.remove(Stage::Suffixes, part.tags.clone());
            self.empty_brackets(Stage::Arguments, part.arguments.clone());
            // The parameters of a lambda, or the members of a tuple.
            let own = name.get(&part.name);
            if let Some(open) = own.find('(').filter(|_| own.starts_with('{') || scope_stage == Stage::InnerScopes) {
                let start = part.name.start + open;
                self.empty_brackets(Stage::Arguments, start..start + group_length(&own[open..]));
            }
            if scope_stage == Stage::Scopes {
                name.paths_within(part).iter().for_each(|path| self.cut_path(path, Stage::InnerScopes));
            }
        }
        self.cut_scopes(name, scope_stage);
    }

    fn cut_scopes(&mut self, name: &Name, stage: Stage) {
        // A closure goes by the function that it is in.
        let own = name.closure().unwrap_or(name.parts.len()) - 1;
        let mut after_clue = None;
        for (scope, next) in name.parts[..own].iter().zip(&name.parts[1..]) {
            if self.has_clue(&scope.whole) {
                after_clue = Some(next.whole.start);
                self.elide(Stage::ScopesAroundClue, name.start()..scope.whole.end);
            } else if let Some(start) = after_clue {
                self.cuts.push(Cut { stage, span: start..scope.whole.end, replacement: ELLIPSIS });
            } else {
                self.cuts.push(Cut { stage, span: name.start()..next.whole.start, replacement: "" });
            }
        }
    }

    /// Leaves no trace of it, unless it has a clue.
    fn remove(&mut self, stage: Stage, span: Span) {
        if self.has_clue(&span) {
            let length = self.text[span.clone()].trim_end().len();
            self.elide(Stage::AroundClue, span.start..span.start + length);
        } else if !span.is_empty() {
            self.cuts.push(Cut { stage, span, replacement: "" });
        }
    }

    fn empty_brackets(&mut self, stage: Stage, group: Span) {
        if group.len() > 2 && self.text.is_char_boundary(group.end - 1) {
            self.elide(if self.has_clue(&group) { Stage::AroundClue } else { stage }, group.start + 1..group.end - 1);
        }
    }

    /// Puts an ellipsis for each stretch between clues.
    fn elide(&mut self, stage: Stage, span: Span) {
        let mut start = span.start;
        for clue in self.clues.iter().chain([&(span.end..span.end)]) {
            let end = clue.start.min(span.end);
            if start + 1 < end {
                self.cuts.push(Cut { stage, span: start..end, replacement: ELLIPSIS });
            }
            start = start.max(clue.end);
        }
    }
}
