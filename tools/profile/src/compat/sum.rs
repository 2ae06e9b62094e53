//! Adds profiles of the released type together, and puts the result in order.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::saved::{Call, Function, Line, Object, Profile, Stack, VERSION};
use crate::schema::MAX_REGIONS;

impl Profile {
    /// The setting is that of the first. A part may list the same thing twice, and needs no objects or total.
    pub fn sum(parts: Vec<Profile>) -> Profile {
        let functions = sum_functions(&parts);
        let indices: FxHashMap<_, _> = functions.iter().map(identity).zip(0..).collect();
        let setting = parts.first().map(|part| part.setting.clone()).unwrap_or_default();
        let mut sum = Profile { version: VERSION, setting, ..Profile::default() };
        let mut lines = FxHashMap::default();
        let mut calls = FxHashMap::default();
        let mut stacks = FxHashMap::default();
        for part in parts {
            let index: Vec<usize> = part.functions.iter().map(|function| indices[&identity(function)]).collect();
            for Line { function, file, line, instructions } in part.lines {
                *lines.entry((index[function], line, file)).or_insert(0) += instructions;
            }
            for call in part.calls {
                let total =
                    calls.entry((index[call.caller], index[call.callee], call.line, call.file)).or_insert((0, 0));
                *total = (total.0 + call.calls, total.1 + call.instructions);
            }
            let mut new_indices: Vec<usize> = Vec::new();
            for Stack { parent, function, instructions } in part.stacks {
                let parent = parent.map(|parent| new_indices[parent]);
                let function = function.map(|function| index[function]);
                let new_index = *stacks.entry((parent, function)).or_insert_with(|| {
                    sum.stacks.push(Stack { parent, function, instructions: 0 });
                    sum.stacks.len() - 1
                });
                sum.stacks[new_index].instructions += instructions;
                new_indices.push(new_index);
            }
            for mut region in part.regions {
                region.function = index[region.function];
                if !sum.regions.iter_mut().any(|same| same.merge(&region)) {
                    sum.regions.push(region);
                }
            }
            sum.processes.extend(part.processes);
            sum.threads.extend(part.threads);
        }

        sum.instructions = functions.iter().map(|function| function.instructions).sum();
        sum.objects = sum_objects(&functions);
        sum.functions = functions;
        let lines = sorted(lines).filter(|(_, instructions)| *instructions > 0);
        sum.lines =
            lines.map(|((function, line, file), instructions)| Line { function, file, line, instructions }).collect();
        sum.lines.sort_by_key(|line| Reverse(line.instructions));
        let call = |((caller, callee, line, file), (calls, instructions))| Call {
            caller,
            callee,
            file,
            line,
            calls,
            instructions,
        };
        sum.calls = sorted(calls).map(call).collect();
        sum.calls.sort_by_key(|call| Reverse(call.instructions));
        sum.stacks = Stack::prune(&sum.stacks);
        sum.regions.sort_by_key(|region| Reverse(region.instructions));
        sum.regions.truncate(MAX_REGIONS);
        for region in &mut sum.regions {
            region.share = region.instructions as f64 / sum.instructions.max(1) as f64;
            region.exits.sort_by_key(|exit| Reverse(exit.taken));
        }
        sum
    }
}

fn sorted<Key: Ord, Value>(map: FxHashMap<Key, Value>) -> impl Iterator<Item = (Key, Value)> {
    let mut entries: Vec<_> = map.into_iter().collect();
    entries.sort_unstable_by(|(one, _), (other, _)| one.cmp(other));
    entries.into_iter()
}

fn identity(function: &Function) -> (&str, &str, u64) {
    (&function.name, &function.object, function.address)
}

fn sum_functions(parts: &[Profile]) -> Vec<Function> {
    let mut totals: FxHashMap<_, Function> = FxHashMap::default();
    for function in parts.iter().flat_map(|part| &part.functions) {
        let add = |total: &mut Function| {
            total.instructions += function.instructions;
            total.inclusive += function.inclusive;
            total.calls += function.calls;
        };
        totals.entry(identity(function)).and_modify(add).or_insert_with(|| function.clone());
    }
    let mut functions: Vec<_> = totals.into_values().collect();
    functions.sort_by(|one, other| {
        other.instructions.cmp(&one.instructions).then_with(|| identity(one).cmp(&identity(other)))
    });
    functions
}

fn sum_objects(functions: &[Function]) -> Vec<Object> {
    let mut totals = BTreeMap::new();
    for function in functions {
        *totals.entry(&function.object).or_insert(0) += function.instructions;
    }
    let mut objects: Vec<_> =
        totals.into_iter().map(|(name, instructions)| Object { name: name.clone(), instructions }).collect();
    objects.sort_by_key(|object| Reverse(object.instructions));
    objects
}
