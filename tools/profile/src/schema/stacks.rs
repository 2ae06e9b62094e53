//! Calling contexts, and which of them are kept.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// Calling contexts below this depth are folded into one.
pub(super) const DEEPEST_STACK: usize = 1000;
/// Only this many calling contexts are kept, the largest.
const MAX_STACKS: usize = 50_000;

/// A calling context.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Stack {
    /// The index of an earlier one.
    pub parent: Option<usize>,
    /// Absent if this stands for contexts that were too small or too deep to keep.
    pub function: Option<usize>,
    pub instructions: u64,
}

impl Stack {
    /// The name of one that has no function.
    pub(crate) const OTHERS: &str = "[other calls]";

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
