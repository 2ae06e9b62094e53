//! Folded stacks, which flame graph tools read: the frames of a stack joined by `;`, a space, and a count.

use std::fmt::Write;

use crate::Profile;
use crate::saved::Stack;
use plait_symbols::printable;

pub fn render(profile: &Profile) -> String {
    // The format has no way to quote a semicolon.
    let frame = |stack: &Stack| printable(profile.name_of(stack)).replace(';', "\\x3b");
    let frames: Vec<String> = profile.stacks.iter().map(frame).collect();
    let mut lines = std::collections::BTreeMap::new();
    for (index, stack) in profile.stacks.iter().enumerate().filter(|(_, stack)| stack.instructions > 0) {
        let path = std::iter::successors(Some(index), |&index| profile.stacks[index].parent);
        let mut path: Vec<&str> = path.map(|index| frames[index].as_str()).collect();
        path.reverse();
        *lines.entry(path.join(";")).or_insert(0) += stack.instructions;
    }
    let mut text = String::new();
    for (path, instructions) in lines {
        let _ = writeln!(text, "{path} {instructions}");
    }
    text
}
