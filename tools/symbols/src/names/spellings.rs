//! Compares what a programmer wrote with each way in which they might have written a name.

use super::brackets::is_operator;
use super::glob::{Token, matches_glob};
use super::is_word;
use super::parts::{Name, Part};

/// The source does not have to name these.
const HIDDEN_SCOPES: [&str; 3] = ["(anonymous namespace)", "__cxx11", "__1"];

/// A name or glob. A wildcard only reaches into arguments, parameters, closures and suffixes if the text mentions them.
#[derive(Clone, Debug)]
pub struct Spelling {
    text: String,
    glob: Vec<Token>,
}

impl Spelling {
    pub fn new(text: &str) -> Spelling {
        let text = normalize(text);
        let mut glob = Vec::new();
        let mut depth = 0;
        for (at, letter) in text.char_indices() {
            depth += i32::from("<(".contains(letter)) - i32::from(">)".contains(letter));
            glob.push(match letter {
                '*' if is_literal_star(&text[..at], &text[at + 1..], depth > 0) => Token::Letter('*'),
                // So a shortened name can be given back.
                '…' => Token::AnyText,
                _ => letter.into(),
            });
        }
        Spelling { text, glob }
    }

    pub fn matches(&self, name: &Name) -> bool {
        if name.closure().is_some_and(|index| !self.mentions_closure(name, index)) {
            return false;
        }
        // A Rust method goes by its type and by its trait.
        let by_type_or_trait = |(index, part)| {
            let rest = &name.parts[index + 1..];
            name.paths_within(part).iter().any(|path| self.matches_path(name, &[&path.parts, rest].concat()))
        };
        self.matches_path(name, &name.parts) || name.parts.iter().enumerate().any(by_type_or_trait)
    }

    fn mentions_closure(&self, name: &Name, index: usize) -> bool {
        let mut words = name.parts[index..].iter().filter_map(|part| {
            name.get(&part.name).split(|letter: char| !letter.is_alphabetic()).find(|word| !word.is_empty())
        });
        words.any(|word| self.text.contains(word))
    }

    fn matches_path(&self, name: &Name, parts: &[Part]) -> bool {
        let is_hidden = |part: &Part| {
            HIDDEN_SCOPES.iter().any(|&scope| name.get(&part.name) == scope && !self.text.contains(&normalize(scope)))
        };
        let Some((function, scopes)) = parts.split_last() else { return false };
        let scopes: Vec<_> = scopes.iter().filter(|part| !is_hidden(part)).collect();
        let with_arguments = if self.text.contains(['<', '[']) { &[false, true][..] } else { &[false] };
        let endings = self.endings(name, function);
        with_arguments.iter().any(|&in_scopes| {
            let mut starts = vec![0];
            let mut path = String::new();
            for scope in &scopes {
                path += &self.spell(name, scope, in_scopes);
                path += name.text[scope.whole.end..].get(..1).filter(|next| "./".contains(next)).unwrap_or("::");
                starts.push(path.len());
            }
            with_arguments.iter().any(|&in_function| {
                let function = self.spell(name, function, in_function);
                let mut spellings = endings.iter().map(|ending| [&*path, &function, ending].concat());
                spellings.any(|whole| starts.iter().any(|&start| matches_glob(&self.glob, &whole[start..])))
            })
        })
    }

    fn spell(&self, name: &Name, part: &Part, with_arguments: bool) -> String {
        let arguments = if with_arguments { name.get(&part.arguments) } else { "" };
        let is_impl = name.get(&part.name).starts_with('<');
        // What is inside it has spellings of its own.
        let own = if is_impl && !with_arguments { "<>" } else { name.get(&part.name) };
        let text = normalize(&[own, arguments].concat());
        if part.is_pointer && self.text.contains("(*") { format!("(*{text})") } else { text }
    }

    /// What may follow the function's name and arguments.
    fn endings(&self, name: &Name, function: &Part) -> Vec<String> {
        let mut endings = vec![String::new()];
        if self.text.contains('(') && !function.parameters.is_empty() {
            let ends = [function.parameters.end, function.whole.end];
            endings.extend(ends.map(|end| normalize(&name.text[function.parameters.start..end])));
        }
        if self.text.contains(['.', '@']) {
            let suffixes = normalize(&name.text[function.whole.end..]);
            endings.extend(endings.clone().into_iter().map(|ending| ending + &suffixes));
        }
        endings
    }
}

/// The stars of `operator*`, of `f(char*)` and of Go's `(*T)`.
fn is_literal_star(before: &str, after: &str, is_bracketed: bool) -> bool {
    let follows_type = before.trim_end_matches('*').ends_with(|letter| is_word(letter) || letter == '>');
    let is_receiver = before.ends_with('(') && after.starts_with(is_word) && after.contains(").");
    is_operator(before.strip_suffix("->").unwrap_or(before)) || is_bracketed && follows_type || is_receiver
}

/// Leaves out what people and demanglers write differently: spaces, ABI tags, and the `::` of `function::<T>`.
fn normalize(text: &str) -> String {
    let mut pieces = text.split("[abi:");
    let first = pieces.next().into_iter();
    let untagged: String =
        first.chain(pieces.map(|piece| piece.split_once(']').map_or(piece, |(_, rest)| rest))).collect();
    untagged.replace(' ', "").replace("::<", "<")
}
