//! Code motion across joins.
//!
//! An operation after a join is *P-ready* on one path if what it needs is ready there, whatever the other paths do. It is
//! hoisted by giving the likely path its own copy of the code after the join, where it can rise as far as that path
//! allows; the original stays for the other paths, as their compensation code.

use plait_frontend::ir::{Op, TraceId};

use super::draft::Draft;
use crate::schedule::flow_through;

/// A trace stops growing here. Longer ones gain little, and run out of registers.
const LONGEST_TRACE: usize = 160;

/// Copies code onto the ends of traces, as long as the region has not grown too much.
pub(super) struct Joiner {
    /// How many more operations may be copied.
    budget: usize,
}

impl Joiner {
    pub fn new(draft: &Draft) -> Joiner {
        Joiner { budget: draft.bodies.iter().map(Vec::len).sum::<usize>() + LONGEST_TRACE }
    }

    /// Follows the likely path from the end of `trace` through joins, until it comes back on itself.
    pub fn hoist_p_ready(&mut self, draft: &mut Draft, trace: TraceId) {
        let mut visited = vec![trace];
        while let Some((join, weight)) = final_edge(draft, trace) {
            let is_likely = weight > 0 && weight >= draft.region[join].weight / 4;
            if !is_likely || visited.contains(&join) || is_loop(draft, join) || !self.append(draft, trace, join) {
                return;
            }
            draft.motions.hoisted_over_joins += draft.body(join).len() as u64;
            visited.push(join);
        }
    }

    /// Replaces the jump that ends `trace` with a copy of its target, `join`. Says whether there was room.
    pub fn append(&mut self, draft: &mut Draft, trace: TraceId, join: TraceId) -> bool {
        let ops = draft.body(join).to_vec();
        let Some((_, weight)) = final_edge(draft, trace) else { return false };
        if ops.len() > self.budget || draft.body(trace).len() + ops.len() > LONGEST_TRACE {
            return false;
        }
        self.budget -= ops.len();
        draft.body_mut(trace).pop();
        let share = draft.take_share(join, weight);
        let copies: Vec<Op> = ops.into_iter().map(|op| draft.share_exit(op, share)).collect();
        draft.body_mut(trace).extend(copies);
        true
    }
}

/// The trace that `trace` ends by jumping to, and how often it does.
pub(super) fn final_edge(draft: &Draft, trace: TraceId) -> Option<(TraceId, u32)> {
    let body = draft.body(trace);
    let weight = flow_through(draft.region, body, draft.region[trace].weight).last()?.arriving;
    Some((draft.successor(body.last()?)?, weight))
}

pub(super) fn is_loop(draft: &Draft, trace: TraceId) -> bool {
    draft.body(trace).iter().any(|op| draft.successor(op) == Some(trace))
}
