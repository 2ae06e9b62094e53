//! Shortens the names in a list to what tells them apart.

use rustc_hash::{FxHashMap, FxHashSet};

use super::cuts::{Span, fit};
use super::parts::Name;

/// Names that still look alike with this many clues are numbered.
const MOST_CLUES: usize = 4;

struct Entry<'a> {
    text: &'a str,
    /// Only of one that is too wide.
    name: Option<Name<'a>>,
    /// The words that it keeps because they tell it from others.
    clues: Vec<Span>,
    short: String,
}

/// Fits demangled names into `width` characters.
///
/// One that is too wide loses its return type, parameters, template arguments and leading scopes, in that order, but
/// keeps the words among them that tell it from the other names. Its own name stays whole, even if that is too wide.
pub fn shorten(names: &[&str], width: usize) -> Vec<String> {
    let mut entries = Vec::new();
    let mut indices = FxHashMap::default();
    let mut index_of = |text| {
        *indices.entry(text).or_insert_with(|| {
            entries.push(Entry::new(text, width));
            entries.len() - 1
        })
    };
    let order: Vec<_> = names.iter().map(|&text| index_of(text)).collect();
    for _ in 0..MOST_CLUES {
        lookalikes(&entries).into_iter().for_each(|group| tell_apart(&mut entries, &group, width));
    }
    number_lookalikes(&mut entries, width);
    order.into_iter().map(|index| entries[index].short.clone()).collect()
}

impl<'a> Entry<'a> {
    fn new(text: &'a str, width: usize) -> Entry<'a> {
        let name = (text.chars().count() > width).then(|| Name::parse(text));
        let short = name.as_ref().map_or_else(|| text.to_owned(), |name| fit(name, &[], width));
        Entry { text, name, clues: Vec::new(), short }
    }

    /// Takes the first of the clues for which there is room.
    fn add_clue(&mut self, choices: impl IntoIterator<Item = Span>, width: usize) {
        let Some(name) = &self.name else { return };
        for clue in choices {
            let mut clues = [&self.clues[..], &[clue]].concat();
            clues.sort_by_key(|clue| clue.start);
            let short = fit(name, &clues, width);
            if short.chars().count() <= width && short != self.short {
                (self.clues, self.short) = (clues, short);
                return;
            }
        }
    }
}

/// The indices of the entries that share each short name, in the order of their full names.
fn lookalikes(entries: &[Entry]) -> Vec<Vec<usize>> {
    let mut groups = FxHashMap::<&str, Vec<usize>>::default();
    for (index, entry) in entries.iter().enumerate() {
        groups.entry(&entry.short).or_default().push(index);
    }
    let mut groups: Vec<_> = groups.into_values().filter(|group| group.len() > 1).collect();
    groups.iter_mut().for_each(|group| group.sort_unstable_by_key(|&index| entries[index].text));
    groups
}

/// Gives each its rarest word, or failing that the word at which it parts from the one most like it.
fn tell_apart(entries: &mut [Entry], group: &[usize], width: usize) {
    let texts: Vec<_> = group.iter().map(|&index| entries[index].text).collect();
    // How many of the names have each word, and the last that did.
    let mut counts = FxHashMap::<&str, (usize, usize)>::default();
    for (position, text) in texts.iter().enumerate() {
        for word in words(text) {
            let (count, last) = counts.entry(&text[word]).or_insert((1, position));
            *count += usize::from(std::mem::replace(last, position) != position);
        }
    }
    for (position, (&index, text)) in group.iter().zip(&texts).enumerate() {
        let Some(path_start) = entries[index].name.as_ref().map(Name::start) else { continue };
        let counted = words(text).map(|word| (counts[&text[word.clone()]].0, word));
        let rare = counted.filter(|(count, _)| *count < group.len());
        // A type says more than the module that it is in.
        let is_type = |word: &Span| text.as_bytes()[word.start].is_ascii_uppercase();
        let rarest =
            rare.min_by_key(|(count, word)| (*count, word.start < path_start, !is_type(word))).map(|(_, word)| word);
        let neighbours = [position.wrapping_sub(1), position + 1].into_iter().filter_map(|other| texts.get(other));
        let parting = neighbours.map(|other| common_length(text, other)).max().and_then(|at| word_at(text, at));
        entries[index].add_clue(rarest.into_iter().chain(parting), width);
    }
}

fn number_lookalikes(entries: &mut [Entry], width: usize) {
    let mut taken: FxHashSet<_> = entries.iter().map(|entry| entry.short.clone()).collect();
    for group in lookalikes(entries) {
        for (index, number) in group.into_iter().zip(1..) {
            let Entry { name: Some(name), clues, short, .. } = &mut entries[index] else { continue };
            let number = format!(" #{number}");
            let room = width.saturating_sub(number.len());
            let mut choices = [&clues[..], &[]].into_iter().map(|clues| fit(name, clues, room) + &number);
            if let Some(numbered) =
                choices.find(|choice| choice.chars().count() <= width && taken.insert(choice.clone()))
            {
                *short = numbered;
            }
        }
    }
}

/// Identifiers and numbers, with the `#` that numbers a closure.
fn words(text: &str) -> impl Iterator<Item = Span> {
    let is_word = |byte: &u8| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'#' | 0x80..);
    let mut end = 0;
    std::iter::from_fn(move || {
        let start = end + text.as_bytes()[end..].iter().position(is_word)?;
        end = start + text.as_bytes()[start..].iter().take_while(|byte| is_word(byte)).count();
        Some(start..end)
    })
}

/// The word at an offset. Punctuation there, such as the star of a pointer, comes with the word before it.
fn word_at(text: &str, at: usize) -> Option<Span> {
    let word = words(text).take_while(|word| word.start <= at).last().unwrap_or(0..0);
    (at < text.len()).then(|| word.start..word.end.max(at + 1))
}

fn common_length(a: &str, b: &str) -> usize {
    a.bytes().zip(b.bytes()).take_while(|(a, b)| a == b).count()
}
