//! Ends a trace at a branch that is usually taken, so that the likely way out is always its last operation.

use plait_frontend::ir::{Op, Opcode, Size, TraceId};

use super::draft::Draft;
use crate::schedule::{Flow, flow_through};

/// What followed the branch becomes a trace of its own.
pub(super) fn straighten(draft: &mut Draft, trace: TraceId) {
    let Some((position, opposite, flow)) = likely_branch(draft, trace) else { return };
    let branch = draft.body(trace)[position];
    let rest = draft.body_mut(trace).split_off(position + 1);
    let weight = flow.arriving - flow.leaving;
    let inverted = Op { opcode: opposite, ..branch };
    let inverted = match rest[..] {
        // An exit to the runtime takes its meaning from its site.
        [jump] if draft.is_plain_jump(&jump) => Op { exit: jump.exit, ..inverted },
        _ => {
            let rest = draft.add_trace(rest, weight);
            draft.redirect(inverted, rest, weight)
        }
    };
    let onward = Op { site: branch.site, exit: branch.exit, ..Op::new(Opcode::Jump, Size::B64) };
    draft.body_mut(trace).splice(position.., [inverted, onward]);
}

/// The position of the first branch to another trace that is usually taken, and the opcode that would invert it.
fn likely_branch(draft: &Draft, trace: TraceId) -> Option<(usize, Opcode, Flow)> {
    let body = draft.body(trace);
    let flows = flow_through(draft.region, body, draft.region[trace].weight);
    body.iter().zip(flows).enumerate().find_map(|(position, (op, flow))| {
        let closes_loop = draft.successor(op)? == trace;
        let is_likely = flow.leaving + u32::from(closes_loop) > flow.arriving / 2;
        Some((position, opposite(op).filter(|_| is_likely)?, flow))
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
