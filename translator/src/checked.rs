//! Proves that no speculative load goes unchecked.
//!
//! An advanced load needs a check of its own register. Any other is also covered by a check of something that its NaT bit
//! would reach. A pipelined kernel is followed for as many turns as it has stages.

use plait_frontend::ir::{Access, Op, Opcode, Reg, Rotation};

use crate::Translation;
use crate::registers::RegSet;

/// The indices of the speculative loads whose failure no later operation of their trace would notice.
pub fn unchecked_loads(translation: &Translation) -> Vec<usize> {
    let mut unchecked = Vec::new();
    for (trace, schedule) in translation.code.traces.iter().zip(&translation.schedules) {
        let ops = translation.code.ops_of(trace);
        let turns = schedule.pipeline.map_or(1, |pipeline| pipeline.stages as usize);
        for (index, load) in ops.iter().enumerate() {
            let later = ops.iter().cycle().take(turns * ops.len()).skip(index + 1);
            if matches!(load.access, Access::Speculative | Access::SpeculativeAdvanced | Access::Advanced)
                && !is_checked(load, later)
            {
                unchecked.push(trace.ops.start as usize + index);
            }
        }
    }
    unchecked
}

fn is_checked<'a>(load: &Op, later: impl Iterator<Item = &'a Op>) -> bool {
    let is_advanced = load.access != Access::Speculative;
    let mut witnesses = RegSet::default();
    witnesses.extend(load.dst.reg());
    for op in later {
        let checked = match (op.opcode, op.access) {
            (Opcode::CheckAlat, _) => op.a.reg(),
            (Opcode::CheckNat, _) if !is_advanced => op.a.reg(),
            (_, Access::Check) if is_advanced => op.dst.reg(),
            _ => None,
        };
        if checked.is_some_and(|reg| witnesses.contains(reg)) {
            return true;
        }
        let inherits = !is_advanced && op.reads().any(|reg| witnesses.contains(reg));
        op.writes().for_each(|reg| if inherits { witnesses.insert(reg) } else { witnesses.remove(reg) });
        if let Some(rotation) = Rotation::of(op) {
            let moved: Vec<Reg> =
                rotation.moves().filter(|&(_, from)| witnesses.contains(from)).map(|(to, _)| to).collect();
            witnesses = RegSet::default();
            witnesses.extend(moved);
        }
    }
    false
}
