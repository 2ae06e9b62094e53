//! Demangles, matches, shortens and escapes the names of functions.

mod brackets;
mod cuts;
mod glob;
mod near;
mod parts;
mod pattern;
mod prefilter;
mod shorten;
mod spellings;
mod suffixes;

pub use near::near_names;
pub use pattern::Pattern;
pub use shorten::shorten;
pub use suffixes::{RESOLVER_SUFFIX, STUB_SUFFIX};

pub fn demangle(name: &str) -> String {
    let (symbol, version) = name.split_at(name.find('@').unwrap_or(name.len()));
    demangle_rust(symbol).or_else(|| demangle_cpp(symbol)).map_or_else(|| name.to_owned(), |plain| plain + version)
}

fn demangle_rust(symbol: &str) -> Option<String> {
    // The demangler also takes the prefixes of other systems, which have no underscore and begin C names here.
    let is_mangled = symbol.starts_with("_R") || symbol.starts_with("_ZN");
    is_mangled.then(|| rustc_demangle::try_demangle(symbol).ok()).flatten().map(|name| format!("{name:#}"))
}

fn demangle_cpp(symbol: &str) -> Option<String> {
    let (known, rest) = symbol.starts_with("_Z").then(|| cpp_demangle::Symbol::with_tail(symbol.as_bytes()).ok())??;
    // The demangler does not know every clone, nor every expression in a signature. The name is still worth having.
    let ending = match rest {
        [] => String::new(),
        [b'.', ..] => format!(" [clone {}]", String::from_utf8_lossy(rest)),
        _ => "(…)".to_owned(),
    };
    Some(known.demangle().ok()? + &ending)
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

/// Whether it can be part of an identifier.
fn is_word(letter: char) -> bool {
    letter.is_alphanumeric() || letter == '_'
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_mangled_names_are_demangled() {
        for (symbol, expected) in [
            ("RC4_init", "RC4_init"),
            ("ZN3fooE", "ZN3fooE"),
            ("_Zero", "_Zero"),
            ("_ZN1m4scan17h0123456789abcdefE.llvm.12", "m::scan"),
            ("_RNvCs1_1m4scan", "m::scan"),
            ("_Z1fi@plt", "f(int)@plt"),
            ("_Z1fi.isra.0", "f(int) [clone .isra.0]"),
            ("_Z1fi.arch_x86_64_v3", "f(int) [clone .arch_x86_64_v3]"),
            ("_ZSt1fIiENSt9enable_ifIXsrSt11__is_scalarIT_E7__valueEvE4typeES2_S9_", "std::f<int>(…)"),
        ] {
            assert_eq!(demangle(symbol), expected);
        }
    }
}
