//! Marks what must wait for each load, so that a core with no comparators can issue the rest past a miss.
//!
//! A load's *chain* is what depends on it, in consecutive groups. On every path on from there, the first operation that
//! conflicts with the chain is a *barrier*, and so is any exit from the region.

use plait_frontend::ir::{Effect, Op, Region};

use super::{Label, falls_into, numbered, target_trace};
use crate::Translation;
use crate::bundle::Bundle;
use crate::machine::Parts;
use crate::registers::RegSet;

/// What a load and its chain touch.
#[derive(Default)]
struct Footprint {
    reads: RegSet,
    writes: RegSet,
    loads: bool,
    stores: bool,
}

impl Footprint {
    fn conflicts_with(&self, op: &Op) -> bool {
        op.reads().chain(op.writes()).any(|reg| self.writes.contains(reg))
            || op.writes().any(|reg| self.reads.contains(reg))
            || (self.stores && op.accesses_memory())
            || (self.loads && op.stores())
            || op.effect() == Effect::Barrier
    }

    fn add(&mut self, op: &Op) {
        self.reads.extend(op.reads());
        self.writes.extend(op.writes());
        self.loads |= op.loads();
        self.stores |= op.stores();
    }
}

pub(super) fn mark(translation: &Translation, parts: &Parts, labels: &mut [Label]) {
    let region = &translation.code;
    let groups = group_numbers(translation);
    // Chains take the bits in turn. Two that share one wait for each other, which is safe.
    let mut bits = (0..parts.dependency_bits).map(|bit| 1 << bit).cycle();
    for trace in 0..region.traces.len() {
        for (load, op) in numbered(region, trace).filter(|(_, op)| op.loads()) {
            let mut footprint = Footprint::default();
            footprint.writes.extend(op.writes());
            let later = numbered(region, trace).skip_while(|&(index, _)| index <= load);
            let chain = chain(later, &groups, &mut footprint);
            let Some(&last) = chain.last() else { continue };
            if chain.len() > parts.dependency_queue as usize {
                continue;
            }
            let bit = bits.next().expect("there is at least one bit");
            for &index in &chain {
                labels[index].chains |= bit;
            }
            for barrier in barriers(region, trace, chain[0]..last + 1, &footprint) {
                labels[barrier].barriers |= bit;
            }
        }
    }
}

fn group_numbers(translation: &Translation) -> Vec<u32> {
    let mut groups = vec![0; translation.code.ops.len()];
    let mut group = 0;
    for slot in translation.bundles.iter().flat_map(Bundle::slots) {
        if let Some(op) = slot.op {
            groups[op] = group;
        }
        group += u32::from(slot.has_stop);
    }
    groups
}

/// It ends at the first group that adds nothing to it, or at a dependent branch, which holds everything up.
fn chain<'a>(later: impl Iterator<Item = (usize, &'a Op)>, groups: &[u32], footprint: &mut Footprint) -> Vec<usize> {
    let mut chain: Vec<usize> = Vec::new();
    for (index, op) in later {
        if chain.last().is_some_and(|&last| groups[index] > groups[last] + 1) {
            break;
        }
        if footprint.conflicts_with(op) {
            if op.effect() >= Effect::Control {
                break;
            }
            footprint.add(op);
            chain.push(index);
        }
    }
    chain
}

/// `span` is the part of `trace` from the chain's first operation to its last. Only exits matter within it.
fn barriers(region: &Region, trace: usize, span: std::ops::Range<usize>, footprint: &Footprint) -> Vec<usize> {
    let mut barriers = Vec::new();
    let mut seen = vec![false; region.traces.len()];
    let mut paths = vec![(trace, span)];
    'paths: while let Some((trace, span)) = paths.pop() {
        let mut visit = |next: usize| {
            if !std::mem::replace(&mut seen[next], true) {
                paths.push((next, 0..0));
            }
        };
        for (index, op) in numbered(region, trace).filter(|&(index, _)| index >= span.start) {
            if !span.contains(&index) && footprint.conflicts_with(op) {
                barriers.push(index);
                continue 'paths;
            }
            match target_trace(region, op) {
                Some(next) => visit(next),
                None if op.exit.is_some() => barriers.push(index),
                None => {}
            }
        }
        if let Some(next) = falls_into(region, trace) {
            visit(next);
        }
    }
    barriers
}
