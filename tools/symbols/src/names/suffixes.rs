//! What compilers and linkers add to the name that a function has in the source.

use super::is_word;

pub const STUB_SUFFIX: &str = "@plt";
pub const RESOLVER_SUFFIX: &str = ".resolver";
pub const COLD_SUFFIX: &str = ".cold";

/// Each of these follows a dot.
const PLAIN: [&str; 5] = ["cold", "resolver", "localalias", "abi0", "abiinternal"];
/// These have a number after them. Without one, they are names in a Go package.
const NUMBERED: [&str; 9] =
    ["constprop", "isra", "part", "lto_priv", "llvm", "clone", "specialized", "__uniq", "__part"];
/// What `target_clones` takes, with the dot of `sse4.2` as gcc or clang writes it.
const TARGETS: &str = "default mmx sse sse2 sse3 ssse3 sse4 sse4a sse4_1 sse4_2 avx avx2 fma fma4 xop bmi bmi2 popcnt \
                       aes pclmul gfni vpclmulqdq";
const TARGET_FAMILIES: [&str; 3] = ["arch_", "avx512", "avx10"];

/// The name without its symbol version and the marks of clones and split parts. A stub keeps its suffix.
pub fn strip_suffixes(name: &str) -> &str {
    let is_version = |text: &str| text.chars().all(|letter| is_word(letter) || matches!(letter, '@' | '.'));
    let mut stem = match name.split_once('@') {
        Some((stem, version)) if !name.ends_with(STUB_SUFFIX) && is_version(version) => stem,
        _ => name,
    };
    if stem.ends_with(']') {
        stem = stem.split_once(" [clone ").map_or(stem, |(stem, _)| stem);
    }
    let mut is_numbered = false;
    while let Some((before, word)) = stem.rsplit_once('.').filter(|(before, _)| !before.is_empty()) {
        let is_number = !word.is_empty() && word.bytes().all(|digit| digit.is_ascii_digit());
        if !(is_number || PLAIN.contains(&word) || is_numbered && NUMBERED.contains(&word) || is_target(before, word)) {
            break;
        }
        (stem, is_numbered) = (before, is_number);
    }
    stem
}

fn is_target(function: &str, word: &str) -> bool {
    let is_go_package = function == "main" || function.contains('/');
    let is_known = || TARGETS.split(' ').any(|it| it == word) || TARGET_FAMILIES.iter().any(|it| word.starts_with(it));
    !is_go_package && is_known()
}
