//! What changed in each function.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use plait_symbols::Pattern;
use serde::Serialize;

use super::pair::without_hash;
use super::{Change, Pair};
use crate::render::{clipped, file_name, names};
use crate::schema::{Function, Measure, Profile};

#[derive(Debug, Serialize)]
pub(super) struct FunctionChange {
    pub name: String,
    pub object: String,
    /// Only where it tells namesakes apart.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file: Option<String>,
    #[serde(flatten)]
    pub change: Change,
}

/// What is used of a function's origin, to tell it from others of its name.
#[derive(Clone, Copy)]
struct Distinction {
    by_object: bool,
    by_file: bool,
}

const DISTINCTIONS: [Distinction; 4] = [
    Distinction { by_object: false, by_file: false },
    Distinction { by_object: true, by_file: false },
    Distinction { by_object: false, by_file: true },
    FINEST,
];
const FINEST: Distinction = Distinction { by_object: true, by_file: true };

impl Distinction {
    /// Two builds seldom share a path, so this is the one that keeps each side's namesakes apart and pairs up most.
    fn for_namesakes(sides: &[Vec<&Function>; 2]) -> Distinction {
        let suffices = |it: &Distinction| sides.iter().all(|side| it.count(side) == FINEST.count(side));
        DISTINCTIONS.into_iter().filter(suffices).min_by_key(|it| it.count(&sides.concat())).unwrap_or(FINEST)
    }

    fn key(self, function: &Function) -> (Option<&str>, Option<&str>) {
        let object = self.by_object.then(|| without_hash(file_name(&function.object)));
        (object, function.file.as_deref().filter(|_| self.by_file).map(file_name))
    }

    fn count(self, functions: &[&Function]) -> usize {
        functions.iter().map(|function| self.key(function)).collect::<BTreeSet<_>>().len()
    }
}

/// The largest change first.
pub(super) fn changes(pair: &Pair, measure: Measure) -> Vec<FunctionChange> {
    let mut by_name: BTreeMap<&str, [Vec<&Function>; 2]> = BTreeMap::new();
    for (side, profiles) in [&pair.old, &pair.new].into_iter().enumerate() {
        for function in profiles.iter().flat_map(|profile| &profile.functions) {
            by_name.entry(&function.name).or_default()[side].push(function);
        }
    }
    let mut changes = Vec::new();
    for (name, sides) in by_name {
        let distinction = Distinction::for_namesakes(&sides);
        let mut totals = BTreeMap::new();
        // The new side goes first, to give the object that is shown.
        for (side, functions) in sides.iter().enumerate().rev() {
            for function in functions {
                let (_, counts) = totals.entry(distinction.key(function)).or_insert((&function.object, [0u64; 2]));
                counts[side] = counts[side].saturating_add(function.own.get(measure));
            }
        }
        changes.extend(totals.into_iter().map(|((_, file), (object, [old, new]))| FunctionChange {
            name: name.into(),
            object: object.clone(),
            file: file.map(String::from),
            change: Change { old, new },
        }));
    }
    changes.retain(|function| function.change.size() > 0);
    changes.sort_by_key(|function| Reverse(function.change.size()));
    changes
}

/// Of the functions that match, real or inlined, with what was inlined into them. So it hardly matters which they are.
pub(super) fn cost_of_matches(profile: &Profile, pattern: &Pattern, measure: Measure) -> u64 {
    let real: Vec<bool> = profile.functions.iter().map(|function| pattern.matches(&function.name)).collect();
    let mut costs: Vec<_> = profile.functions.iter().zip(&real).filter(|(_, it)| **it).map(|(it, _)| &it.own).collect();
    let mut is_inside: Vec<bool> = Vec::new();
    for inlined in &profile.inlined {
        let counts = inlined.parent.is_some_and(|parent| is_inside[parent]) || pattern.matches(&inlined.name);
        costs.extend((counts && !real[inlined.function]).then_some(&inlined.own));
        is_inside.push(counts);
    }
    costs.into_iter().map(|cost| cost.get(measure)).fold(0, u64::saturating_add)
}

/// Each one's name, and where it comes from.
pub(super) fn labels<'a>(functions: impl Iterator<Item = &'a FunctionChange> + Clone) -> Vec<String> {
    let names = names::shortened(functions.clone().map(|function| &function.name), 100);
    let label = |(function, name): (&FunctionChange, String)| {
        let file = function.file.as_ref().map_or(String::new(), |file| format!(", {}", clipped(file, 24)));
        format!("{name}  ({}{file})", clipped(file_name(&function.object), 24))
    };
    functions.zip(names).map(label).collect()
}
