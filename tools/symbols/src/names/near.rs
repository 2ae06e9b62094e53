//! Suggests names for one that matched nothing.

use super::parts::Name;
use super::suffixes::STUB_SUFFIX;

/// Anything shorter is in too many names to suggest them.
const SHORTEST_FRAGMENT: usize = 3;
/// One slip is allowed in this many letters.
const LETTERS_PER_SLIP: usize = 3;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Likeness {
    Slips(usize),
    /// One is in the other, which has this many letters more.
    Fragment(usize),
}

/// At most `most` of the demangled `names` that are close to `wanted`, the closest first.
pub fn near_names<'a>(wanted: &str, names: impl IntoIterator<Item = &'a str>, most: usize) -> Vec<&'a str> {
    let (scope, function) = last_components(&wanted.replace(['*', '?'], ""));
    let rank = |name: &'a str| {
        let (found_scope, found) = last_components(name);
        let likeness = likeness(&function, &found)?;
        let scope_slips = if scope.is_empty() { 0 } else { strsim::osa_distance(&scope, &found_scope) };
        Some((likeness, scope_slips, name.len(), name))
    };
    let mut near: Vec<_> = names.into_iter().filter(|name| !name.ends_with(STUB_SUFFIX)).filter_map(rank).collect();
    near.sort_unstable();
    near.dedup();
    near.into_iter().take(most).map(|(.., name)| name).collect()
}

/// The innermost scope and the function, in lower case.
fn last_components(text: &str) -> (String, String) {
    let name = Name::parse(text);
    let scope = name.parts.iter().rev().nth(1).map(|scope| {
        name.paths_within(scope).first().map_or(name.get(&scope.name), |owner| name.get(&owner.function().name))
    });
    (scope.unwrap_or_default().to_lowercase(), name.get(&name.function().name).to_lowercase())
}

fn likeness(wanted: &str, found: &str) -> Option<Likeness> {
    let allowed = wanted.len() / LETTERS_PER_SLIP;
    let difference = wanted.len().abs_diff(found.len());
    let slips = (difference <= allowed).then(|| strsim::osa_distance(wanted, found)).filter(|&slips| slips <= allowed);
    let is_long_enough = wanted.len().min(found.len()) >= SHORTEST_FRAGMENT;
    let is_fragment = is_long_enough && (found.contains(wanted) || difference <= found.len() && wanted.contains(found));
    slips.map(Likeness::Slips).or(is_fragment.then_some(Likeness::Fragment(difference)))
}
