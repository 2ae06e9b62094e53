//! Takes a demangled C++, Rust or Go name apart. Any text gives at least one part.

use std::ops::Range;

use super::brackets::{find_outside, group_length, operator_length};
use super::is_word;
use super::suffixes::strip_suffixes;

type Span = Range<usize>;

const QUALIFIERS: [&str; 5] = [" const", " volatile", " restrict", " &&", " &"];
const THUNK: &str = "{virtual override thunk(";
/// With a number, these are what Go calls the closures in a function.
const GO_CLOSURES: [&str; 3] = ["func", "gowrap", "deferwrap"];

/// `return-type scope::scope::function suffixes`
pub struct Name<'a> {
    pub text: &'a str,
    /// The scopes and then the function.
    pub parts: Vec<Part>,
}

/// `name[abi:tag]<arguments>(parameters) qualifiers`. The spans of groups include their brackets.
#[derive(Clone, Default)]
pub struct Part {
    pub whole: Span,
    pub name: Span,
    pub tags: Span,
    pub arguments: Span,
    pub parameters: Span,
    /// It is Go's `(*name)`.
    pub is_pointer: bool,
}

impl<'a> Name<'a> {
    pub fn parse(text: &'a str) -> Name<'a> {
        let stem = 0..strip_suffixes(text).len();
        let start = if text.starts_with(THUNK) { text[stem.clone()].find("}, ").map_or(0, |end| end + 3) } else { 0 };
        let mut parts = parse_path(text, start..stem.end);
        // Only a function with parameters has a return type. This is free text, as in a map for perf.
        if parts[0].whole.start > 0 && parts.iter().all(|part| part.parameters.is_empty()) {
            parts = vec![Part { whole: stem.clone(), name: stem, ..Part::default() }];
        }
        Name { text, parts }
    }

    pub fn get(&self, span: &Span) -> &'a str {
        &self.text[span.clone()]
    }

    pub fn start(&self) -> usize {
        self.parts[0].whole.start
    }

    pub fn function(&self) -> &Part {
        &self.parts[self.parts.len() - 1]
    }

    /// The index of the first part that is a closure.
    pub fn closure(&self) -> Option<usize> {
        (1..self.parts.len()).find(|&index| {
            let name = self.get(&self.parts[index].name);
            let stem = name.trim_end_matches(|letter: char| letter.is_ascii_digit());
            let is_go = index > 1 && stem != name && self.text[..self.parts[index].whole.start].ends_with('.');
            name.starts_with('{') || is_go && GO_CLOSURES.contains(&stem)
        })
    }

    /// The type, and the trait if any, in Rust's `<Type>`, `<Type as Trait>`, `<impl Type>` or `<impl Trait for Type>`.
    pub fn paths_within(&self, part: &Part) -> Vec<Name<'a>> {
        let Some(inner) = self.get(&part.name).strip_prefix('<').and_then(|rest| rest.strip_suffix('>')) else {
            return Vec::new();
        };
        let (inner, joint) = inner.strip_prefix("impl ").map_or((inner, " as "), |inner| (inner, " for "));
        let end = part.name.end - 1;
        let start = end - inner.len();
        let path = |span| Name { text: self.text, parts: parse_path(self.text, span) };
        match find_outside(inner, joint) {
            Some(at) => vec![path(start..start + at), path(start + at + joint.len()..end)],
            None => vec![path(start..end)],
        }
    }
}

fn parse_path(text: &str, span: Span) -> Vec<Part> {
    let separators: &[_] = if text.contains("::") { &["::"] } else { &[".", "/"] };
    let mut parser = Parser { text: &text[..span.end], at: span.start, separators };
    let mut parts = Vec::new();
    loop {
        let part = parser.part();
        let is_function = !part.parameters.is_empty() && &text[part.name.clone()] != "decltype";
        parts.push(part);
        if parser.skip_any(separators) {
            continue;
        }
        if is_function || !parser.skip_any(&[" (*", " (&", " ", "*", "&"]) {
            return parts;
        }
        // All that was a return type.
        parts.clear();
    }
}

struct Parser<'a> {
    text: &'a str,
    at: usize,
    separators: &'a [&'a str],
}

impl<'a> Parser<'a> {
    fn rest(&self) -> &'a str {
        &self.text[self.at..]
    }

    fn take(&mut self, length: usize) -> Span {
        self.at += length;
        self.at - length..self.at
    }

    fn skip_any(&mut self, choices: &[&str]) -> bool {
        let found = choices.iter().find(|choice| self.rest().starts_with(**choice));
        found.map(|choice| self.take(choice.len())).is_some()
    }

    fn group(&mut self, opening: &str) -> Span {
        self.take(if self.rest().starts_with(opening) { group_length(self.rest()) } else { 0 })
    }

    fn part(&mut self) -> Part {
        let start = self.at;
        let is_pointer = self.separators.contains(&".") && self.skip_any(&["(*"]);
        let name = self.take(self.name_length());
        while !self.group("[abi:").is_empty() {}
        let tags = name.end..self.at;
        let arguments = self.arguments();
        if is_pointer {
            self.skip_any(&[")"]);
        }
        let parameters = self.group("(");
        while !parameters.is_empty() && self.skip_any(&QUALIFIERS) {}
        Part { whole: start..self.at, name, tags, arguments, parameters, is_pointer }
    }

    fn name_length(&self) -> usize {
        let rest = self.rest();
        if rest.starts_with(['<', '(', '[', '{']) {
            return group_length(rest);
        }
        if rest.starts_with("operator ") || rest.starts_with("operator\"") {
            // `operator new[]`, or a conversion to any type.
            return find_outside(rest, "(").unwrap_or(rest.len());
        }
        let is_separator = |at: usize| self.separators.iter().any(|separator| rest[at..].starts_with(separator));
        let ends_name =
            |&(at, letter): &(usize, char)| !is_word(letter) && ("<()[ *&".contains(letter) || is_separator(at));
        operator_length(rest).or_else(|| Some(rest.char_indices().find(ends_name)?.0)).unwrap_or(rest.len())
    }

    fn arguments(&mut self) -> Span {
        // Rust has `function::<T>`, and C++ has `operator< <T>`.
        let lead = ["::<", " <"].into_iter().find(|lead| self.rest().starts_with(lead));
        if let Some(lead) = lead.filter(|_| !self.rest().starts_with("::<impl ")) {
            self.take(lead.len() - 1);
        }
        self.group(if self.rest().starts_with('[') { "[" } else { "<" })
    }
}
