//! Which registers hold something that may still be wanted: by an operation, a snapshot or whoever comes after.

use plait_frontend::ir::{Access, Bank, Guard, Op, Opcode, Reg, Region, Rotation, Target};

use super::reg_set::RegSet;

/// What of a register is followed.
#[derive(Clone, Copy, PartialEq)]
pub enum Subject {
    /// Its value. Outside the region, only those of guest registers are wanted.
    Value,
    /// The same, but someone will look at the temporaries too.
    KeptValue,
    AlatEntry,
}

pub struct Liveness {
    /// For each operation, on the path that does not take its exit.
    pub after: Vec<RegSet>,
    /// For each trace, and for the end of the last.
    at_head: Vec<RegSet>,
    /// Outside the region, and wherever guest state is whole.
    outside: RegSet,
    subject: Subject,
}

/// Whether control never gets to the operation after it.
pub fn ends_trace(op: &Op) -> bool {
    let always_leaves = match op.opcode {
        Opcode::Jump | Opcode::CallFrame | Opcode::ReturnFrame => true,
        Opcode::SafePoint => Guard::of(op) == Some(Guard::Always),
        Opcode::CountedKernel | Opcode::WhileKernel => always_rotates(op),
        _ => false,
    };
    always_leaves && op.guard.is_none()
}

pub fn is_advanced(op: &Op) -> bool {
    matches!(op.access, Access::Advanced | Access::SpeculativeAdvanced)
}

pub fn defers(op: &Op) -> bool {
    matches!(op.access, Access::Speculative | Access::SpeculativeAdvanced)
}

pub fn changes_frame(op: &Op) -> bool {
    matches!(op.opcode, Opcode::CallFrame | Opcode::ReturnFrame)
}

/// The register whose ALAT entry the operation checks.
pub fn checked_entry(op: &Op) -> Option<Reg> {
    match (op.opcode, op.access) {
        (Opcode::CheckAlat, _) => op.a.reg(),
        (_, Access::Check) => op.dst.reg(),
        _ => None,
    }
}

impl Subject {
    pub fn value(keeps_temporaries: bool) -> Subject {
        if keeps_temporaries { Subject::KeptValue } else { Subject::Value }
    }
}

impl Liveness {
    pub fn of(region: &Region, subject: Subject) -> Liveness {
        let mut outside = RegSet::default();
        match subject {
            Subject::Value => outside.extend((0..16).map(|number| Bank::Integer.reg(number)).chain([Reg::FLAGS])),
            Subject::KeptValue => outside.extend((0..Reg::COUNT).map(Reg::from_index)),
            Subject::AlatEntry => {}
        }
        let at_head = region.traces.iter().map(|trace| if trace.guest.is_some() { outside } else { RegSet::default() });
        let at_head = at_head.chain([outside]).collect();
        let mut liveness = Liveness { after: vec![RegSet::default(); region.ops.len()], at_head, outside, subject };
        while liveness.improve(region) {}
        liveness
    }

    /// One pass backward. Says whether it has changed the head of a trace that a later one may go back to.
    fn improve(&mut self, region: &Region) -> bool {
        let mut has_changed = false;
        let mut is_gone_back_to = vec![false; region.traces.len()];
        for (index, trace) in region.traces.iter().enumerate().rev() {
            let mut live = self.at_head[index + 1];
            for position in trace.ops.clone().rev().map(|position| position as usize) {
                let op = &region.ops[position];
                if ends_trace(op) {
                    live = RegSet::default();
                }
                self.after[position] = live;
                if let Some(Target::Trace(target)) = op.exit.map(|exit| region[exit].target) {
                    is_gone_back_to[target.0 as usize] |= target.0 as usize <= index;
                }
                self.step_back(region, op, &mut live);
            }
            if trace.guest.is_none() {
                let before = self.at_head[index];
                self.at_head[index].union_with(&live);
                has_changed |= is_gone_back_to[index] && self.at_head[index] != before;
            }
        }
        has_changed
    }

    /// Notes that less is live at the head of a trace, now that operations have been taken out.
    pub fn narrow(&mut self, trace: usize, live: RegSet) {
        self.at_head[trace] = live;
    }

    pub fn at(&self, target: Target) -> &RegSet {
        if let Target::Trace(trace) = target { &self.at_head[trace.0 as usize] } else { &self.outside }
    }

    /// What is live before the region's operation with that index.
    #[inline]
    pub fn before(&self, region: &Region, index: usize) -> RegSet {
        let mut live = self.after[index];
        self.step_back(region, &region.ops[index], &mut live);
        live
    }

    /// Whether the operation's destination may be left with the value that it had.
    pub fn may_not_write(&self, op: &Op) -> bool {
        op.guard.is_some() || op.access == Access::Check || self.subject == Subject::KeptValue && defers(op)
    }

    /// Turns what is live after an operation, if it does not take its exit, into what is live before it.
    #[inline]
    pub fn step_back(&self, region: &Region, op: &Op, live: &mut RegSet) {
        if let Some(exit) = op.exit {
            live.union_with(self.at(region[exit].target));
            if let Some(rotation) = Rotation::of(op) {
                undo_rotation(op, rotation, live);
            }
        }
        if self.subject == Subject::AlatEntry {
            if op.guard.is_none() && is_advanced(op) {
                live.remove_all(op.dst.reg().into_iter());
            }
            return live.extend(checked_entry(op));
        }
        if !self.may_not_write(op) {
            live.remove_all(op.writes());
        }
        if changes_frame(op) {
            live.union_with(&self.outside);
        } else if op.may_fault() {
            let mut seen = self.outside;
            let pending = region.pending_at(op.site);
            seen.remove_all(pending.iter().map(|write| write.guest));
            seen.extend(pending.iter().map(|write| write.source));
            live.union_with(&seen);
        }
        live.extend(op.reads());
    }
}

/// Whether a loop branch rotates and takes its exit whatever the registers hold.
pub fn always_rotates(op: &Op) -> bool {
    op.guard.is_none() && op.a.constant().is_some_and(|count| count != 0)
}

fn undo_rotation(op: &Op, rotation: Rotation, live: &mut RegSet) {
    let after = *live;
    if always_rotates(op) {
        live.remove_all(rotation.runs().flatten().map(Reg::from_index));
    }
    live.extend(rotation.moves().filter(|&(to, _)| after.contains(to)).map(|(_, from)| from));
}
