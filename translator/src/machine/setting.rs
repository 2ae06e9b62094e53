//! Keys and their values: what each may be, and the macro that makes a table of them.

use std::fmt::{self, Display, Formatter};
use std::ops::RangeInclusive;

use crate::{parse_count, parse_size};

pub(super) const SWITCH: [(bool, &str); 4] = [(true, "on"), (false, "off"), (true, "true"), (false, "false")];

/// The values that a key may have.
pub(super) trait Domain<T> {
    fn parse(&self, text: &str) -> Option<T>;
    fn show(&self, value: T) -> String;
    fn describe(&self) -> String;
}

/// A number of things, such as a table's entries, in which K is 1024.
impl Domain<u32> for RangeInclusive<u32> {
    fn parse(&self, text: &str) -> Option<u32> {
        parse_size(text)?.try_into().ok().filter(|value| self.contains(value))
    }

    fn show(&self, value: u32) -> String {
        value.to_string()
    }

    fn describe(&self) -> String {
        format!("a number from {} to {}", self.start(), self.end())
    }
}

/// A time, in which K is 1000.
pub(super) struct Cycles(pub RangeInclusive<u32>);

impl Domain<u32> for Cycles {
    fn parse(&self, text: &str) -> Option<u32> {
        parse_count(text)?.try_into().ok().filter(|cycles| self.0.contains(cycles))
    }

    fn show(&self, cycles: u32) -> String {
        self.0.show(cycles)
    }

    fn describe(&self) -> String {
        self.0.describe()
    }
}

impl<T: Copy + PartialEq, const N: usize> Domain<T> for [(T, &str); N] {
    fn parse(&self, text: &str) -> Option<T> {
        self.iter().find(|(_, name)| name.eq_ignore_ascii_case(text)).map(|(value, _)| *value)
    }

    fn show(&self, value: T) -> String {
        self.iter().find(|(known, _)| *known == value).map_or("", |(_, name)| name).to_owned()
    }

    fn describe(&self) -> String {
        format!("one of {}", self.map(|(_, name)| name).join(", "))
    }
}

/// A number of bytes, written like `512`, `16K` or `1.5M`.
pub(super) struct Bytes(pub RangeInclusive<u32>);

impl Domain<u32> for Bytes {
    fn parse(&self, text: &str) -> Option<u32> {
        self.0.parse(text)
    }

    fn show(&self, bytes: u32) -> String {
        let unit = [(M, "M"), (K, "K")].into_iter().find(|&(scale, _)| bytes > 0 && bytes.is_multiple_of(scale));
        unit.map_or(bytes.to_string(), |(scale, unit)| format!("{}{unit}", bytes / scale))
    }

    fn describe(&self) -> String {
        format!("a size from {} to {}", self.show(*self.0.start()), self.show(*self.0.end()))
    }
}

pub(super) struct PowerOfTwo(pub Bytes);

impl Domain<u32> for PowerOfTwo {
    fn parse(&self, text: &str) -> Option<u32> {
        self.0.parse(text).filter(|bytes| bytes.is_power_of_two())
    }

    fn show(&self, bytes: u32) -> String {
        self.0.show(bytes)
    }

    fn describe(&self) -> String {
        format!("{}, and a power of two", self.0.describe())
    }
}

pub(super) const K: u32 = 1 << 10;
pub(super) const M: u32 = 1 << 20;

/// One key, as a machine has it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Setting {
    pub key: &'static str,
    pub value: String,
    pub summary: &'static str,
}

macro_rules! settings {
    (
        $(#[$attribute:meta])* $table:ident:
        $($key:literal $field:ident: $kind:ty = $default:expr, $domain:expr, $summary:literal;)*
    ) => {
        $(#[$attribute])*
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub struct $table {
            $(#[doc = $summary] pub $field: $kind,)*
        }

        impl Default for $table {
            fn default() -> $table {
                $table { $($field: $default,)* }
            }
        }

        impl $table {
            const KEYS: &[&str] = &[$($key,)*];

            /// Whether the key is one of this table's.
            pub fn has(key: &str) -> bool {
                $table::KEYS.iter().any(|known| known.eq_ignore_ascii_case(key))
            }

            pub fn set(&mut self, key: &str, text: &str) -> Result<(), BadSetting> {
                let refuse = |expected| BadSetting(format!("`{key}` must be {expected}, not {text:?}"));
                match key.to_ascii_lowercase().as_str() {
                    $($key => self.$field = $domain.parse(text).ok_or_else(|| refuse($domain.describe()))?,)*
                    _ => return Err(unknown(key)),
                }
                Ok(())
            }

            pub fn settings(&self) -> Vec<Setting> {
                vec![$(Setting { key: $key, value: $domain.show(self.$field), summary: $summary },)*]
            }
        }
    };
}

pub(super) use settings;

/// What is wrong with a key or its value, and what would be right.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BadSetting(pub String);

impl Display for BadSetting {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        out.write_str(&self.0)
    }
}

impl std::error::Error for BadSetting {}
