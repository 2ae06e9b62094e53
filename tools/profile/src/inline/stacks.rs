//! Puts inlined frames into stacks, by assuming that a function behaves alike whoever calls it.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::{Frames, spans};
use crate::schema::{Profile, Stack};

/// No count is divided into parts smaller than one in this many of the total.
const FINEST_PART: u64 = 200_000;
/// Beyond this many contexts, nothing more is divided or given inlined frames.
const MOST_CONTEXTS: usize = 1_000_000;
/// How many frames up a function is looked for again.
const DEEPEST_SEARCH: usize = 1000;

/// Things with their weights, the heaviest first.
struct Shares<T> {
    weights: Vec<(T, u64)>,
    sum: u128,
}

impl<T: Copy> Shares<T> {
    fn new(weights: impl IntoIterator<Item = (T, u64)>) -> Shares<T> {
        let mut weights: Vec<_> = weights.into_iter().collect();
        weights.sort_by_key(|&(_, weight)| Reverse(weight));
        Shares { sum: weights.iter().map(|&(_, weight)| u128::from(weight)).sum(), weights }
    }

    /// The parts add up to `count`: the heaviest gets what rounding leaves, and the parts that are less than `least`.
    fn divide(&self, count: u64, least: u64) -> Vec<(T, u64)> {
        let part =
            |&(item, weight): &(T, u64)| (item, (u128::from(count) * u128::from(weight) / self.sum.max(1)) as u64);
        let mut parts: Vec<_> = self.weights[1..].iter().map(part).take_while(|&(_, part)| part >= least).collect();
        parts.push((self.weights[0].0, count - parts.iter().map(|(_, part)| part).sum::<u64>()));
        parts
    }
}

/// A context of the expanded profile, and the frame that it stands for. `[other calls]` has none.
struct Context {
    parent: Option<usize>,
    frame: Option<usize>,
    instructions: u64,
}

struct Tree<'a> {
    frames: &'a Frames<'a>,
    contexts: Vec<Context>,
    children: FxHashMap<(Option<usize>, Option<usize>), usize>,
    least_part: u64,
}

/// The stacks, and for each frame what ran in it while a caller was already in another frame of its function.
pub(super) fn expand(profile: &Profile, frames: &Frames) -> (Vec<Stack>, Vec<u64>) {
    let own = spans(profile).map(|(real, span)| (real, frames.of_span(real, span), span.cost().instructions));
    let own = shares_by_key(own);
    let sites = shares_by_key(profile.calls.iter().flat_map(|call| {
        // A recursive call has no cost of its own, yet stacks may go through it.
        frames.sites(call).map(|(frame, _, instructions)| ((call.caller, call.callee), frame, instructions.max(1)))
    }));

    let least_part = (profile.stacks.iter().map(|stack| stack.instructions).sum::<u64>() / FINEST_PART).max(1);
    let mut tree = Tree { frames, contexts: Vec::new(), children: FxHashMap::default(), least_part };
    // What each of the profile's stacks has become.
    let mut copies: Vec<Shares<usize>> = Vec::new();
    for (stack, total) in
        profile.stacks.iter().zip(totals(profile.stacks.iter().map(|it| (it.parent, it.instructions))))
    {
        let callers = stack.parent.map_or(vec![(None, total)], |parent| {
            let sites = profile.stacks[parent].function.zip(stack.function).and_then(|call| sites.get(&call));
            tree.spread(total, &copies[parent], sites).into_iter().map(|(caller, part)| (Some(caller), part)).collect()
        });
        let contexts =
            Shares::new(callers.into_iter().map(|(caller, part)| (tree.child(caller, stack.function), part)));
        for (context, part) in tree.spread(stack.instructions, &contexts, stack.function.and_then(|it| own.get(&it))) {
            tree.contexts[context].instructions += part;
        }
        copies.push(contexts);
    }
    (tree.stacks(), tree.counted_twice())
}

impl Tree<'_> {
    fn child(&mut self, parent: Option<usize>, frame: Option<usize>) -> usize {
        *self.children.entry((parent, frame)).or_insert_with(|| {
            self.contexts.push(Context { parent, frame, instructions: 0 });
            self.contexts.len() - 1
        })
    }

    /// Divides `count` among the contexts of a real function, and within each among the function's frames.
    fn spread(&mut self, count: u64, contexts: &Shares<usize>, frames: Option<&Shares<usize>>) -> Vec<(usize, u64)> {
        if self.contexts.len() > MOST_CONTEXTS {
            return vec![(contexts.weights[0].0, count)];
        }
        let parts = contexts.divide(count, self.least_part);
        let Some(frames) = frames else { return parts };
        let mut spread = Vec::new();
        for (context, count) in parts {
            for (frame, part) in frames.divide(count, self.least_part) {
                let has_room = self.contexts.len() <= MOST_CONTEXTS;
                let chain: Vec<usize> = self.frames.chain(frame).take_while(|_| has_room).collect();
                let inlined = chain.into_iter().rev().skip(1);
                spread.push((inlined.fold(context, |parent, frame| self.child(Some(parent), Some(frame))), part));
            }
        }
        spread
    }

    /// Siblings that are frames of one function become one.
    fn stacks(&self) -> Vec<Stack> {
        let (mut stacks, mut indices, mut children) = (Vec::new(), Vec::new(), FxHashMap::default());
        for context in &self.contexts {
            let parent = context.parent.map(|parent| indices[parent]);
            let function = context.frame.map(|frame| self.frames[frame].function);
            let index = *children.entry((parent, function)).or_insert_with(|| {
                stacks.push(Stack { parent, function, instructions: 0 });
                stacks.len() - 1
            });
            stacks[index].instructions += context.instructions;
            indices.push(index);
        }
        stacks
    }

    fn counted_twice(&self) -> Vec<u64> {
        let totals = totals(self.contexts.iter().map(|context| (context.parent, context.instructions)));
        let mut twice = vec![0u64; self.frames.all.len()];
        for (context, total) in self.contexts.iter().zip(totals) {
            let Some(frame) = context.frame else { continue };
            let callers = std::iter::successors(context.parent, |&caller| self.contexts[caller].parent);
            let mut outer =
                callers.take(DEEPEST_SEARCH).filter_map(|caller| Some(&self.frames[self.contexts[caller].frame?]));
            // Within one real function, nesting and recursion are known exactly, and have been allowed for.
            if outer
                .find(|it| it.function == self.frames[frame].function)
                .is_some_and(|it| it.real != self.frames[frame].real)
            {
                twice[frame] = twice[frame].saturating_add(total);
            }
        }
        twice
    }
}

/// From keys, frames and weights, in any order.
fn shares_by_key<Key: Ord>(weights: impl Iterator<Item = (Key, usize, u64)>) -> BTreeMap<Key, Shares<usize>> {
    let mut sums: BTreeMap<Key, BTreeMap<usize, u64>> = BTreeMap::new();
    for (key, frame, weight) in weights {
        let sum = sums.entry(key).or_default().entry(frame).or_default();
        *sum = sum.saturating_add(weight);
    }
    sums.into_iter().map(|(key, weights)| (key, Shares::new(weights))).collect()
}

/// From the parent and own count of each node of a tree, its count with those below it.
fn totals(nodes: impl Iterator<Item = (Option<usize>, u64)>) -> Vec<u64> {
    let (parents, mut totals): (Vec<_>, Vec<u64>) = nodes.unzip();
    for (index, parent) in parents.into_iter().enumerate().rev() {
        if let Some(parent) = parent {
            totals[parent] += totals[index];
        }
    }
    totals
}
