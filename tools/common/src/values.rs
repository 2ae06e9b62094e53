//! Parsers for the values of options, which take them as people type them.

use std::fmt::Display;
use std::ops::RangeInclusive;

use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use plait_translator::parse_count;

/// A whole number that fits its type.
pub fn number<T: TryFrom<u64>>(text: &str) -> Result<T, String> {
    let number = parse_count(text).ok_or("expected a whole number, such as 500, 1.5M or 0x10")?;
    T::try_from(number).map_err(|_| format!("{number} is too large"))
}

pub fn number_in<T>(range: RangeInclusive<T>) -> impl Fn(&str) -> Result<T, String> + Clone
where
    T: TryFrom<u64> + PartialOrd + Display + Clone,
{
    move |text| match number(text)? {
        number if number < *range.start() => Err(format!("the least is {}", range.start())),
        number if number > *range.end() => Err(format!("the most is {}", range.end())),
        number => Ok(number),
    }
}

/// One of `names`, in lower case. The option needs `ignore_case` too.
pub fn one_of(names: impl IntoIterator<Item = impl Into<PossibleValue>>) -> impl TypedValueParser<Value = String> {
    PossibleValuesParser::new(names).map(|name| name.to_ascii_lowercase())
}
