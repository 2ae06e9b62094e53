//! Cuts text into labels, braces, stops, directives and instructions.

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Item<'a> {
    Label {
        name: &'a str,
        is_global: bool,
    },
    Open,
    /// The letters of the template that follows an opening brace.
    Template(&'a str),
    Close,
    Stop,
    /// Its name, with any dot, and its arguments.
    Directive(&'a str, &'a str),
    /// `name = value`.
    Assignment(&'a str, &'a str),
    Instruction(&'a str),
}

/// Directives that IA-64 writes without a dot.
const BARE_DIRECTIVES: [&str; 5] = ["data1", "data2", "data4", "data8", "real8"];

/// Every item, with its line.
pub(super) fn items(text: &str) -> Vec<(usize, Item<'_>)> {
    let mut items: Vec<(usize, Item)> = Vec::new();
    for (index, line) in text.lines().enumerate() {
        let mut rest = line.split("//").next().unwrap_or_default().trim();
        while !rest.is_empty() {
            let (item, length) = first_item(rest, matches!(items.last(), Some((_, Item::Open))));
            if let Some(item) = item {
                items.push((index + 1, item));
            }
            rest = rest[length..].trim_start();
        }
    }
    items
}

/// What `text` starts with, if it means anything, and its length.
fn first_item(text: &str, follows_brace: bool) -> (Option<Item<'_>>, usize) {
    let marks = [(";;", Some(Item::Stop)), (";", None), ("{", Some(Item::Open)), ("}", Some(Item::Close))];
    if let Some((mark, item)) = marks.into_iter().find(|(mark, _)| text.starts_with(mark)) {
        return (item, mark.len());
    }
    if let Some(tag) = text.strip_prefix('[').map(leading_name).filter(|tag| text[1 + tag.len()..].starts_with(":]")) {
        return (None, tag.len() + "[:]".len());
    }
    let name = leading_name(text);
    let after = &text[name.len()..];
    if !name.is_empty() && after.starts_with(':') {
        let is_global = after.starts_with("::");
        return (Some(Item::Label { name, is_global }), name.len() + 1 + usize::from(is_global));
    }
    let letters = name.strip_prefix('.').filter(|letters| letters.chars().all(|c| c.is_ascii_alphabetic()));
    if follows_brace && let Some(letters) = letters {
        return (Some(Item::Template(letters)), name.len());
    }
    let length = text.find([';', '{', '}']).unwrap_or(text.len());
    if let Some(value) = text[name.len()..length].trim_start().strip_prefix('=')
        && !name.is_empty()
        && !super::operation::is_operation(name)
    {
        return (Some(Item::Assignment(name, value.strip_prefix('=').unwrap_or(value).trim())), length);
    }
    if [".equ", ".set"].iter().any(|known| known.eq_ignore_ascii_case(name))
        && let Some((symbol, value)) = text[name.len()..length].split_once(',')
    {
        return (Some(Item::Assignment(symbol.trim(), value.trim())), length);
    }
    if name.starts_with('.') || BARE_DIRECTIVES.contains(&name) {
        return (Some(Item::Directive(name, text[name.len()..length].trim())), length);
    }
    (Some(Item::Instruction(text[..length].trim_end())), length)
}

pub(super) fn leading_name(text: &str) -> &str {
    text.split(|c: char| !c.is_ascii_alphanumeric() && !"_.$".contains(c)).next().unwrap_or_default()
}

/// The first word, and what follows it.
pub(super) fn split_word(text: &str) -> (&str, &str) {
    text.split_once(char::is_whitespace).map_or((text, ""), |(word, rest)| (word, rest.trim()))
}

pub(super) fn split_list(text: &str) -> Vec<&str> {
    if text.trim().is_empty() { Vec::new() } else { text.split(',').map(str::trim).collect() }
}

/// The lists on either side of `=`. Without one, all are sources.
pub(super) fn split_assignment(text: &str) -> (Vec<&str>, Vec<&str>) {
    let (results, sources) = text.split_once('=').unwrap_or(("", text));
    (split_list(results), split_list(sources))
}
