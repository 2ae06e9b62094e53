//! Rules out most symbols without demangling them, which is what takes the time.

use std::cmp::Reverse;

use memchr::memmem::Finder;

use super::is_word;

/// The words that a demangler writes by itself, and a text that is in every symbol that it writes them for.
const ABBREVIATIONS: [(&str, &[&str]); 16] = [
    ("allocator", &["Sa", "Ss"]),
    ("basic_string string", &["Sb", "Ss"]),
    ("basic_istream basic_ostream basic_iostream istream ostream iostream", &["Si", "So", "Sd"]),
    ("char_traits", &["Ss", "Si", "So", "Sd"]),
    ("new", &["nw", "na"]),
    ("delete", &["dl", "da"]),
    ("anonymous namespace", &["_GLOBAL_"]),
    ("lambda", &["Ul"]),
    ("unnamed type", &["Ut"]),
    ("clone", &["."]),
    ("virtual override thunk offset TLS init wrapper function for", &["_ZT"]),
    ("transaction non", &["_ZGT"]),
    ("static_cast dynamic_cast const_cast reinterpret_cast sizeof alignof typeid noexcept throw parm this", &["_Z"]),
    (
        "std operator abi const volatile restrict void bool char wchar_t char8_t char16_t char32_t short int long \
         signed unsigned __int128 float double __float128 _Float16 complex auto decltype nullptr nullptr_t true false",
        &["_Z"],
    ),
    ("u8 u16 u32 u64 u128 usize i8 i16 i32 i64 i128 isize f32 f64 bool char str true false", &["_R"]),
    ("closure shim as for dyn fn mut const unsafe extern", &["_R"]),
];
const WILDCARDS: [char; 3] = ['*', '?', '…'];

/// For each word of a pattern, the texts of which a matching symbol has at least one.
#[derive(Clone, Debug)]
pub struct Prefilter(Vec<Vec<Finder<'static>>>);

impl Prefilter {
    pub fn new(pattern: &str) -> Prefilter {
        let mut words: Vec<_> = pattern.split(|letter| !is_word(letter) && !WILDCARDS.contains(&letter)).collect();
        // A long word is the likeliest to be missing.
        words.sort_by_key(|word| Reverse(word.len()));
        let pieces = words.iter().flat_map(|word| word.split(WILDCARDS).map(move |piece| (piece, piece == *word)));
        // Mangling changes numbers, and identifiers that are not ASCII.
        let is_kept = |piece: &str| piece.is_ascii() && piece.starts_with(|letter: char| !letter.is_ascii_digit());
        Prefilter(
            pieces.filter(|(piece, _)| is_kept(piece)).map(|(piece, is_whole)| finders(piece, is_whole)).collect(),
        )
    }

    pub fn passes(&self, symbol: &str) -> bool {
        self.0.iter().all(|choices| choices.iter().any(|finder| finder.find(symbol.as_bytes()).is_some()))
    }
}

fn finders(piece: &str, is_whole_word: bool) -> Vec<Finder<'static>> {
    let has_piece =
        |words: &str| if is_whole_word { words.split(' ').any(|word| word == piece) } else { words.contains(piece) };
    let codes = ABBREVIATIONS.iter().filter(|(words, _)| has_piece(words)).flat_map(|(_, codes)| *codes);
    [&piece].into_iter().chain(codes).map(|text| Finder::new(text).into_owned()).collect()
}
