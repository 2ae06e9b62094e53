//! Demangles, matches and escapes the names of functions.

pub(crate) fn demangle(name: &str) -> String {
    let (symbol, suffix) = name.split_at(name.find('@').unwrap_or(name.len()));
    let rust = || rustc_demangle::try_demangle(symbol).ok().map(|name| format!("{name:#}"));
    let cpp = || if symbol.starts_with("_Z") { cpp_demangle::Symbol::new(symbol).ok()?.demangle().ok() } else { None };
    rust().or_else(cpp).map_or_else(|| name.to_owned(), |plain| plain + suffix)
}

/// Whether `wanted` is the function's whole name, or lacks only leading scopes, or the parameters and what follows them.
pub fn is_named(function: &str, wanted: &str) -> bool {
    function.match_indices(wanted).any(|(at, _)| {
        let before = &function[..at];
        let after = &function[at + wanted.len()..];
        let is_nested = before.matches(['(', '<']).count() > before.matches([')', '>']).count();
        (before.is_empty() || before.ends_with("::") || before.ends_with(' '))
            && !is_nested
            && (after.is_empty() || after.starts_with('(') || after.starts_with("@@"))
    })
}

/// Guest text, with anything that could end a line or control a terminal written as an escape.
pub fn printable(text: &str) -> String {
    let needs_escape =
        |letter: char| letter.is_control() || matches!(letter, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let mut shown = String::with_capacity(text.len());
    for letter in text.chars() {
        if needs_escape(letter) { shown.extend(letter.escape_default()) } else { shown.push(letter) }
    }
    shown
}
