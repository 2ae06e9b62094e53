//! Adds profiles together, and puts the result in order.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::{Call, DEEPEST_STACK, Function, Line, MAX_REGIONS, Object, Profile, Stack, VERSION};

/// Only this many calling contexts are kept, the largest.
const MAX_STACKS: usize = 50_000;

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

impl Stack {
    /// Drops the empty, and gathers each context's small or deep children into one. The total stays the same.
    pub(crate) fn prune(stacks: &[Stack]) -> Vec<Stack> {
        let mut totals: Vec<u64> = stacks.iter().map(|stack| stack.instructions).collect();
        for (index, stack) in stacks.iter().enumerate().rev() {
            if let Some(parent) = stack.parent {
                totals[parent] += totals[index];
            }
        }
        let too_small = match stacks.len() {
            ..=MAX_STACKS => 0,
            _ => *totals.clone().select_nth_unstable_by_key(MAX_STACKS, |&total| Reverse(total)).1,
        };
        // For each old one that is kept, its new index and its depth.
        let mut kept = Vec::new();
        let mut new_indices = vec![None; stacks.len()];
        let mut others = BTreeMap::new();
        for (index, stack) in stacks.iter().enumerate().filter(|(index, _)| totals[*index] > 0) {
            let (parent, depth) = match stack.parent.map(|parent| new_indices[parent]) {
                None => (None, 0),
                Some(Some((parent, depth))) => (Some(parent), depth + 1),
                Some(None) => continue,
            };
            if totals[index] > too_small && depth < DEEPEST_STACK && stack.function.is_some() {
                new_indices[index] = Some((kept.len(), depth));
                kept.push(Stack { parent, ..*stack });
            } else {
                *others.entry(parent).or_insert(0) += totals[index];
            }
        }
        kept.extend(others.into_iter().map(|(parent, instructions)| Stack { parent, function: None, instructions }));
        kept
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pruning_keeps_the_total_and_the_largest() {
        let wide = (0..2 * MAX_STACKS).map(|index| Stack {
            parent: Some(0),
            function: Some(index),
            instructions: index as u64,
        });
        let deep = (0..2 * DEEPEST_STACK).map(|depth| Stack {
            parent: Some(2 * MAX_STACKS + depth),
            function: Some(0),
            instructions: 1 << 20,
        });
        let stacks: Vec<_> =
            [Stack { parent: None, function: Some(0), instructions: 1 }].into_iter().chain(wide).chain(deep).collect();
        let pruned = Stack::prune(&stacks);
        let total = |stacks: &[Stack]| stacks.iter().map(|stack| stack.instructions).sum::<u64>();
        assert_eq!(total(&pruned), total(&stacks));
        assert!(pruned.len() <= MAX_STACKS);
        assert_eq!(pruned.iter().filter(|stack| stack.function.is_none()).count(), 2);
        assert!(pruned.iter().any(|stack| stack.function == Some(2 * MAX_STACKS - 2)));
        assert_eq!(Stack::prune(&pruned), pruned);
    }
}
