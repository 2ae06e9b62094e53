//! Adds instrumentation to, and takes it from, a whole region.

use super::Instrumenter;
use crate::ir::{Op, Opcode, Region, Size, Target};

/// Gives a counter to each jump that follows a branch, so that the counts say how often every exit was taken. Its block
/// has no instructions.
pub(crate) fn count_exits(instrumenter: &mut dyn Instrumenter, region: &mut Region) {
    let mut has_branched = false;
    rebuild(region, |op, region| {
        let branches = op.exit.is_some_and(|exit| !matches!(region[exit].target, Target::Event(_)));
        if has_branched && branches && op.opcode == Opcode::Jump {
            let tally = Op::new(Opcode::Tally, Size::B64).a(i64::from(instrumenter.add_block(&[], &[]).0));
            region.ops.push(Op { site: op.site, ..tally });
        }
        has_branched = if branches { op.opcode != Opcode::Jump } else { has_branched && op.opcode != Opcode::Tally };
        region.ops.push(op);
    });
}

/// Takes out the counters and records. Temporaries that were computed for records stay.
pub fn remove_instrumentation(region: &mut Region) {
    rebuild(region, |op, region| {
        if !matches!(op.opcode, Opcode::Tally | Opcode::Note | Opcode::NoteIf(_)) {
            region.ops.push(op);
        }
    });
    for site in &mut region.sites {
        site.run = 0;
    }
}

/// Replaces each operation with those that `emit` appends.
fn rebuild(region: &mut Region, mut emit: impl FnMut(Op, &mut Region)) {
    let old = std::mem::take(&mut region.ops);
    for index in 0..region.traces.len() {
        let ops = region.traces[index].ops.clone();
        let start = region.ops.len() as u32;
        for &op in &old[ops.start as usize..ops.end as usize] {
            emit(op, region);
        }
        region.traces[index].ops = start..region.ops.len() as u32;
    }
}
