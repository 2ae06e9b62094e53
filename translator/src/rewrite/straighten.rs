//! Ends a trace at a branch that is usually taken, so that the likely way out is always its last operation.

use plait_frontend::ir::{Op, Opcode, Size, TraceId};

use super::editor::RegionEditor;
use crate::schedule::{ExecutionCount, execution_counts};

/// What followed the branch becomes a trace of its own.
pub(super) fn straighten(editor: &mut RegionEditor, trace: TraceId) {
    let Some((position, opposite, count)) = likely_branch(editor, trace) else { return };
    let branch = editor.body(trace)[position];
    let rest = editor.body_mut(trace).split_off(position + 1);
    let weight = count.arriving - count.leaving;
    let inverted = Op { opcode: opposite, ..branch };
    let inverted = match rest[..] {
        // An exit to the runtime takes its meaning from its site.
        [jump] if editor.is_plain_jump(&jump) => Op { exit: jump.exit, ..inverted },
        _ => {
            let rest = editor.add_trace(rest, weight);
            editor.redirect(inverted, rest, weight)
        }
    };
    let onward = Op { site: branch.site, exit: branch.exit, ..Op::new(Opcode::Jump, Size::B64) };
    editor.body_mut(trace).splice(position.., [inverted, onward]);
}

/// The position of the first branch to another trace that is usually taken, and the opcode that would invert it.
fn likely_branch(editor: &RegionEditor, trace: TraceId) -> Option<(usize, Opcode, ExecutionCount)> {
    let body = editor.body(trace);
    let counts = execution_counts(editor.region, body, editor.region[trace].weight);
    body.iter().zip(counts).enumerate().find_map(|(position, (op, count))| {
        let closes_loop = editor.successor(op)? == trace;
        let is_likely = count.leaving + u32::from(closes_loop) > count.arriving / 2;
        if is_likely { Some((position, opposite(op)?, count)) } else { None }
    })
}

fn opposite(op: &Op) -> Option<Opcode> {
    match op.opcode {
        _ if op.guard.is_some() => None,
        Opcode::Branch(condition) => Some(Opcode::Branch(condition.opposite())),
        Opcode::BranchIfEqual => Some(Opcode::BranchIfDifferent),
        Opcode::BranchIfDifferent => Some(Opcode::BranchIfEqual),
        _ => None,
    }
}
