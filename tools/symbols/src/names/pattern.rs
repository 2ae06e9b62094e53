//! Chooses functions by name.

use super::glob::{Token, matches_glob};
use super::parts::Name;
use super::prefilter::Prefilter;
use super::spellings::Spelling;
use super::suffixes::{COLD_SUFFIX, RESOLVER_SUFFIX, strip_suffixes};
use super::{demangle, is_named};

/// A name or glob that functions are chosen by.
#[derive(Clone, Debug)]
pub struct Pattern {
    text: String,
    rule: Rule,
    prefilter: Prefilter,
}

#[derive(Clone, Debug)]
enum Rule {
    /// All of them have to match.
    Source(Vec<Spelling>),
    Wildcard(Vec<Token>),
}

impl Pattern {
    /// A name as the source has it, or a glob with `*` and `?`.
    ///
    /// Leading scopes, template arguments and parameters may be left out. It covers the clones and split parts of a
    /// function, but not the closures in it. The stars of `operator*`, `f(char*)` and `(*T).M` stand for themselves.
    pub fn source(text: &str) -> Pattern {
        let name = Name::parse(text);
        let has_return_type = text[..name.start()].ends_with(' ');
        let path = if has_return_type { &text[name.start()..] } else { text };
        // `<Type as Trait>::method` is both `Type::method` and `Trait::method`.
        let method = &text[name.parts[0].name.end..];
        let owners = name.paths_within(&name.parts[0]);
        let owners = owners.iter().map(|owner| &text[owner.start()..owner.function().whole.end]);
        let mut spellings: Vec<_> = owners.map(|owner| Spelling::new(&[owner, method].concat())).collect();
        if spellings.is_empty() {
            spellings.push(Spelling::new(path));
        }
        Pattern { text: text.to_owned(), rule: Rule::Source(spellings), prefilter: Prefilter::new(path) }
    }

    /// Valgrind's rule: `*` and `?` against the whole demangled name.
    pub fn wildcard(text: &str) -> Pattern {
        let rule = Rule::Wildcard(text.chars().map(Token::from).collect());
        Pattern { text: text.to_owned(), rule, prefilter: Prefilter::new(text) }
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    pub fn matches(&self, demangled: &str) -> bool {
        match &self.rule {
            Rule::Wildcard(glob) => matches_glob(glob, demangled),
            Rule::Source(spellings) => {
                let name = Name::parse(demangled);
                self.is_quoted_from(&name) || spellings.iter().all(|spelling| spelling.matches(&name))
            }
        }
    }

    /// Whether the text is in the name letter for letter, and is not just the function around a C++ closure.
    fn is_quoted_from(&self, name: &Name) -> bool {
        let is_local = name.parts.iter().rev().skip(1).any(|scope| !scope.parameters.is_empty());
        let is_own = !is_local || self.text.contains(name.get(&name.function().name));
        name.text == self.text || is_own && !self.text.is_empty() && is_named(name.text, &self.text)
    }

    /// If not, the symbol need not be demangled.
    pub(crate) fn may_match(&self, symbol: &str) -> bool {
        self.prefilter.passes(symbol)
    }

    /// Whether the symbol matches, and is a way into the function that it is named after.
    pub(crate) fn selects(&self, symbol: &str) -> bool {
        let is_unwanted =
            |suffix| symbol[strip_suffixes(symbol).len()..].contains(suffix) && !self.text.contains(suffix);
        self.may_match(symbol)
            && ![COLD_SUFFIX, RESOLVER_SUFFIX].into_iter().any(is_unwanted)
            && self.matches(&demangle(symbol))
    }
}
