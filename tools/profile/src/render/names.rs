//! What functions are called in reports, and in messages about the names that a user gives.

use std::collections::BTreeSet;

use plait_symbols::{near_names, printable, shorten};
use rustc_hash::FxHashMap;

use super::{clipped, file_name};
use crate::schema::{Function, Profile};

const SUGGESTIONS: usize = 5;

/// Says where a function comes from.
type Origin = fn(&Function) -> String;

/// The briefest first.
const ORIGINS: [Origin; 4] = [
    |function| file_name(function.file.as_ref().unwrap_or(&function.object)).into(),
    |function| file_name(&function.object).into(),
    |function| function.file.as_ref().unwrap_or(&function.object).clone(),
    whole_origin,
];

fn whole_origin(function: &Function) -> String {
    function.file.as_ref().map_or(function.object.clone(), |file| format!("{file} in {}", function.object))
}

/// The briefest way to tell functions of one name apart. None if they all have the same file and object.
pub(super) fn distinguishing_origin(namesakes: &[&Function]) -> Option<Origin> {
    let count = |origin: Origin| namesakes.iter().map(|function| origin(function)).collect::<BTreeSet<_>>().len();
    let most = count(whole_origin);
    ORIGINS.into_iter().find(|&origin| most > 1 && count(origin) == most)
}

/// Safe to print, and cut down to what tells them apart.
pub(crate) fn shortened(names: impl IntoIterator<Item = impl AsRef<str>>, width: usize) -> Vec<String> {
    let names: Vec<String> = names.into_iter().map(|name| printable(name.as_ref())).collect();
    let short = shorten(&names.iter().map(String::as_str).collect::<Vec<_>>(), width);
    // A function's own name is kept whole, and may be of any length.
    short.iter().map(|name| clipped(name, width * 3 / 2)).collect()
}

/// Labels a profile's functions, each with its object and whatever else tells it from its namesakes there.
pub(super) struct Labels<'a> {
    functions: &'a [Function],
    /// By name and object, for those that have namesakes.
    origins: FxHashMap<(&'a str, &'a str), Origin>,
}

impl<'a> Labels<'a> {
    pub fn new(profile: &'a Profile) -> Labels<'a> {
        let mut namesakes: FxHashMap<_, Vec<&Function>> = FxHashMap::default();
        for function in &profile.functions {
            namesakes.entry((function.name.as_str(), file_name(&function.object))).or_default().push(function);
        }
        let address: Origin = |function| format!("{:#x}", function.address);
        let origins = namesakes.into_iter().filter(|(_, namesakes)| namesakes.len() > 1);
        let origins = origins.map(|(key, namesakes)| (key, distinguishing_origin(&namesakes).unwrap_or(address)));
        Labels { functions: &profile.functions, origins: origins.collect() }
    }

    /// For the functions of one list, whose names are to be at most `width` long.
    pub fn of(&self, functions: impl Iterator<Item = usize> + Clone, width: usize) -> Vec<String> {
        let functions = functions.map(|index| &self.functions[index]);
        let names = shortened(functions.clone().map(|function| &function.name), width);
        functions.zip(names).map(|(function, name)| name + &self.suffix(function)).collect()
    }

    fn suffix(&self, function: &Function) -> String {
        let object = file_name(&function.object);
        if function.name.strip_prefix(object).is_some_and(|rest| rest.is_empty() || rest.starts_with('+')) {
            return String::new();
        }
        match self.origins.get(&(function.name.as_str(), object)) {
            Some(origin) => format!("  ({}, {})", clipped(object, 20), clipped(&origin(function), 40)),
            None => format!("  ({})", clipped(object, 20)),
        }
    }
}

/// Of the real functions and the inlined.
pub(crate) fn all(profile: &Profile) -> impl Iterator<Item = &str> {
    let real = profile.functions.iter().map(|function| function.name.as_str());
    real.chain(profile.inlined.iter().map(|inlined| inlined.name.as_str()))
}

/// The message for a name that matches none of those `known`.
pub(crate) fn no_match<'a>(wanted: &str, known: impl Iterator<Item = &'a str>) -> String {
    let near = near_names(wanted, known, SUGGESTIONS);
    let hint =
        if near.is_empty() { String::new() } else { format!("; the nearest are {}", shortened(near, 80).join(", ")) };
    format!("no function that ran matches {wanted:?}{hint}")
}
