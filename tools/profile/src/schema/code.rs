//! Where in a function its cost lies: by instruction, by line and by inlined function.

use serde::{Deserialize, Serialize};

use super::{Cost, Events, is_zero};

/// Instructions that follow one another, ran equally often and have the same source. Only the last has repetitions,
/// stubs, accesses or misses.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Span {
    /// In the object.
    pub address: u64,
    /// How many instructions there are.
    pub length: u32,
    /// How often each was completed.
    pub count: u64,
    /// In hexadecimal. Absent if the code had gone when the profile was made.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub bytes: String,
    /// An index into the profile's `lines`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub line: Option<usize>,
    /// An index into the profile's `inlined`: the innermost function that the code comes from.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub inlined: Option<usize>,
    #[serde(default, skip_serializing_if = "is_zero")]
    pub repetitions: u64,
    /// The instructions of the stubs that it went through to another function.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub in_stubs: u64,
    /// Those that are 0 are left out.
    #[serde(default, skip_serializing_if = "Option::is_none", serialize_with = "Events::serialize_sparsely")]
    pub events: Option<Box<Events>>,
}

/// The line that the compiler gives for some of a function's code. It may be a line of a function that was inlined.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Line {
    pub function: usize,
    pub file: String,
    pub line: u32,
    #[serde(flatten)]
    pub own: Cost,
}

/// A line of the user's own source, which is not that of the system, the toolchain or a downloaded package.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct OwnLine {
    /// Of the function that the line is written in, which may have been inlined.
    pub name: String,
    pub file: String,
    pub line: u32,
    /// With that of the library code that was inlined at it.
    #[serde(flatten)]
    pub own: Cost,
    /// The inclusive instructions of its calls to library functions. Lines are ordered by these and their own together.
    #[serde(default)]
    pub in_libraries: u64,
}

/// A function as it was inlined at one line. Those of each real function form a tree.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Inlined {
    pub name: String,
    /// The real function that has the code.
    pub function: usize,
    /// The index of an earlier one, if it was inlined into a function that was itself inlined.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub parent: Option<usize>,
    /// Where it was inlined.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub file: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub line: Option<u32>,
    /// Without that of the functions that were inlined into it.
    #[serde(flatten)]
    pub own: Cost,
    /// Its instructions with theirs, but not with those of real calls.
    pub with_inlined: u64,
}

impl Span {
    pub fn cost(&self) -> Cost {
        let instructions = self.count.saturating_mul(self.length.into()).saturating_add(self.in_stubs);
        Cost { instructions, repetitions: self.repetitions, events: self.events.clone() }
    }

    /// Empty if they are absent, or are not hexadecimal.
    pub fn machine_code(&self) -> Vec<u8> {
        let byte = |digits: &[u8]| u8::from_str_radix(str::from_utf8(digits).ok()?, 16).ok();
        self.bytes.as_bytes().chunks(2).map(byte).collect::<Option<_>>().unwrap_or_default()
    }
}
