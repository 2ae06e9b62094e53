//! Folded stacks, which flame graph tools read: the frames of a stack joined by `;`, a space, and a count.

use std::collections::BTreeMap;
use std::fmt::Write;

use plait_symbols::printable;

use super::names::distinguishing_origin;
use crate::schema::Profile;

pub fn render(profile: &Profile) -> String {
    let frames = frames(profile);
    let mut lines = BTreeMap::new();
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

/// The last frame of each stack. Readers merge siblings of one name, so those of different origins say which.
fn frames(profile: &Profile) -> Vec<String> {
    let mut children = vec![Vec::new(); profile.stacks.len()];
    let mut roots = Vec::new();
    for (index, stack) in profile.stacks.iter().enumerate() {
        stack.parent.map_or(&mut roots, |parent| &mut children[parent]).push(index);
    }
    let function = |index: usize| profile.stacks[index].function.map(|function| &profile.functions[function]);
    let mut frames = vec![String::new(); profile.stacks.len()];
    let mut families = vec![roots];
    while let Some(siblings) = families.pop() {
        let mut by_name: BTreeMap<&str, Vec<usize>> = BTreeMap::new();
        for index in siblings {
            by_name.entry(profile.name_of(&profile.stacks[index])).or_default().push(index);
        }
        let mut children_by_frame: BTreeMap<String, Vec<usize>> = BTreeMap::new();
        for (name, namesakes) in by_name {
            let origin = distinguishing_origin(&namesakes.iter().filter_map(|&it| function(it)).collect::<Vec<_>>());
            for index in namesakes {
                let origin = origin.zip(function(index)).map(|(origin, function)| origin(function));
                let frame = origin.map_or(name.into(), |origin| format!("{name} ({origin})"));
                // The format has no way to quote a semicolon.
                frames[index] = printable(&frame).replace(';', "\\x3b");
                children_by_frame.entry(frame).or_default().append(&mut children[index]);
            }
        }
        families.extend(children_by_frame.into_values());
    }
    frames
}
