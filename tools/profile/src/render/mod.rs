//! The forms in which a profile can be shown.

mod annotate;
mod calls;
mod folded;
pub mod html;
mod instructions;
pub(crate) mod names;
mod source;
pub(crate) mod table;
mod text;
mod valgrind;
mod view;

use std::path::Path;
use std::str::FromStr;

use plait_symbols::printable;
pub use valgrind::{Cachegrind, Callgrind};
pub use view::View;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Text,
    Json,
    Callgrind,
    Folded,
    Html,
}

impl Format {
    pub const ALL: [Format; 5] = [Format::Text, Format::Json, Format::Callgrind, Format::Folded, Format::Html];

    pub fn name(self) -> &'static str {
        ["text", "json", "callgrind", "folded", "html"][self as usize]
    }

    /// The format that a file's name suggests.
    pub fn for_file(path: &Path) -> Format {
        let is_callgrind = path
            .file_name()
            .is_some_and(|name| name.to_ascii_lowercase().as_encoded_bytes().starts_with(b"callgrind.out"));
        let by_extension = path.extension().and_then(|extension| extension.to_str()?.parse().ok());
        by_extension.unwrap_or(if is_callgrind { Format::Callgrind } else { Format::Text })
    }
}

impl FromStr for Format {
    type Err = String;

    fn from_str(name: &str) -> Result<Format, String> {
        Format::ALL
            .into_iter()
            .find(|format| format.name().eq_ignore_ascii_case(name))
            .ok_or_else(|| format!("no format is named {name:?}"))
    }
}

/// With commas between the thousands.
pub fn grouped(number: u64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
    }
}

/// `1 call`, or `1,024 calls`.
pub(crate) fn counted(number: u64, noun: &str) -> String {
    let ending = match number {
        1 => "",
        _ if noun.ends_with('s') => "es",
        _ => "s",
    };
    format!("{} {noun}{ending}", grouped(number))
}

/// Guest text that is safe to print, with its middle left out if it is longer than `width`.
pub fn clipped(text: &str, width: usize) -> String {
    let letters: Vec<char> = printable(text).chars().collect();
    if letters.len() <= width {
        return letters.into_iter().collect();
    }
    let tail = width / 3;
    letters[..width - tail - 1].iter().chain(&['…']).chain(&letters[letters.len() - tail..]).collect()
}

pub(crate) fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

/// `file:line`, without the directory.
fn place(file: &str, line: u32) -> String {
    format!("{}:{line}", clipped(file_name(file), 32))
}
