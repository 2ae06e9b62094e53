//! Pairs the brackets in a demangled name, where `<` and `>` may also be operators.

use super::is_word;

const OPERATOR: &str = "operator";
/// Each comes before those that it begins with.
const OPERATORS: &str = "() [] ->* -> <=> <<= >>= << >> <= >= == != && || ++ -- += -= *= /= %= &= |= ^= \
                         < > + - * / % & | ^ ~ ! = ,";

/// The length of the `operator+` or the like that `text` starts with.
pub fn operator_length(text: &str) -> Option<usize> {
    let rest = text.strip_prefix(OPERATOR).filter(|rest| !rest.starts_with(is_word))?;
    OPERATORS.split(' ').find(|symbol| rest.starts_with(symbol)).map(|symbol| OPERATOR.len() + symbol.len())
}

/// The length of the bracketed group that `text` starts with. One that is never closed takes all of it.
pub fn group_length(text: &str) -> usize {
    let bytes = text.as_bytes();
    // Only the outer kind of bracket is counted. Angles are not counted in parentheses, where they may compare.
    let (open, close) = match bytes.first() {
        Some(b'<') => (b'<', b'>'),
        Some(b'(') => (b'(', b')'),
        Some(b'[') => (b'[', b']'),
        Some(b'{') => (b'{', b'}'),
        _ => return 0,
    };
    let (mut depth, mut at) = (0, 0);
    while let Some(found) = memchr::memchr3(open, close, b'(', &bytes[at..]) {
        at += found;
        let before = &text[..at];
        at += match bytes[at] {
            b'(' if open != b'(' => group_length(&text[at..]),
            b'<' | b'>' if before.ends_with(OPERATOR) && is_operator(before) => {
                operator_length(&text[at - OPERATOR.len()..]).map_or(1, |length| length - OPERATOR.len())
            }
            b'>' if before.ends_with('-') => 1,
            bracket => {
                depth += if bracket == open { 1 } else { -1 };
                1
            }
        };
        if depth == 0 {
            return at;
        }
    }
    text.len()
}

/// Whether `text` ends with the keyword, and not with a longer name such as `binary_operator`.
pub fn is_operator(text: &str) -> bool {
    text.strip_suffix(OPERATOR).is_some_and(|before| !before.ends_with(is_word))
}

/// Where `wanted` first is in `text`, outside all brackets.
pub fn find_outside(text: &str, wanted: &str) -> Option<usize> {
    let mut at = 0;
    while !text[at..].starts_with(wanted) {
        at += group_length(&text[at..]).max(text[at..].chars().next()?.len_utf8());
    }
    Some(at)
}
