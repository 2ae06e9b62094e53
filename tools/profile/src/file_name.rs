//! Fills in the name of an output file, so that each run has its own.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

/// `%%` is `%`. For any other `%`, `fill` takes what it knows from the start of the rest, and gives its value. What it does
/// not know stays as it is.
pub fn expand(pattern: &OsStr, mut fill: impl FnMut(&mut &[u8]) -> Option<OsString>) -> OsString {
    let (mut rest, mut name) = (pattern.as_bytes(), Vec::new());
    while let Some(&byte) = rest.split_off_first() {
        if byte != b'%' || take(&mut rest, "%") {
            name.push(byte);
        } else {
            name.extend(fill(&mut rest).map_or(vec![b'%'], OsString::into_vec));
        }
    }
    OsString::from_vec(name)
}

/// Says whether `rest` began with `prefix`, which it has then lost.
pub fn take(rest: &mut &[u8], prefix: &str) -> bool {
    rest.strip_prefix(prefix.as_bytes()).map(|after| *rest = after).is_some()
}
