//! Code motion across joins, by tail duplication.
//!
//! An operation after a join is *P-ready* on one path if what it needs is ready there, whatever the other paths do. It is
//! hoisted by giving the likely path its own copy of the code after the join, where it can rise as far as that path
//! allows; the original stays for the other paths, as their compensation code.

use plait_frontend::ir::{Op, TraceId};

use super::editor::RegionEditor;
use crate::schedule::execution_counts;

/// A trace stops growing here. Longer ones gain little, and run out of registers.
const LONGEST_TRACE: usize = 160;

/// Copies code onto the ends of traces, as long as the region has not grown too much.
pub(super) struct TailDuplicator {
    /// How many more operations may be copied.
    budget: usize,
}

impl TailDuplicator {
    pub fn new(editor: &RegionEditor) -> TailDuplicator {
        TailDuplicator { budget: editor.bodies.iter().map(Vec::len).sum::<usize>() + LONGEST_TRACE }
    }

    /// Follows the likely path from the end of `trace` through joins, until it comes back on itself.
    pub fn hoist_p_ready(&mut self, editor: &mut RegionEditor, trace: TraceId) {
        let mut visited = vec![trace];
        while let Some((join, weight)) = final_edge(editor, trace) {
            let is_likely = weight > 0 && weight >= editor.region[join].weight / 4;
            if !is_likely || visited.contains(&join) || is_loop(editor, join) || !self.append(editor, trace, join) {
                return;
            }
            editor.motions.hoisted_over_joins += editor.body(join).len() as u64;
            visited.push(join);
        }
    }

    /// Replaces the jump that ends `trace` with a copy of its target, `join`. Says whether there was room.
    pub fn append(&mut self, editor: &mut RegionEditor, trace: TraceId, join: TraceId) -> bool {
        let ops = editor.body(join).to_vec();
        let Some((_, weight)) = final_edge(editor, trace) else { return false };
        if ops.len() > self.budget || editor.body(trace).len() + ops.len() > LONGEST_TRACE {
            return false;
        }
        self.budget -= ops.len();
        editor.body_mut(trace).pop();
        let share = editor.take_weight(join, weight);
        let copies: Vec<Op> = ops.into_iter().map(|op| editor.clone_exit(op, share)).collect();
        editor.body_mut(trace).extend(copies);
        true
    }
}

/// The trace that `trace` ends by jumping to, and how often it does.
pub(super) fn final_edge(editor: &RegionEditor, trace: TraceId) -> Option<(TraceId, u32)> {
    let body = editor.body(trace);
    let weight = execution_counts(editor.region, body, editor.region[trace].weight).last()?.arriving;
    Some((editor.successor(body.last()?)?, weight))
}

pub(super) fn is_loop(editor: &RegionEditor, trace: TraceId) -> bool {
    editor.body(trace).iter().any(|op| editor.successor(op) == Some(trace))
}
