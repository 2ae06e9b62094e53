//! Which scalar registers hold something that may still be wanted: by an operation, a snapshot or whoever comes after.

use plait_frontend::ir::{Access, Effect, Op, Opcode, Reg, Region, Rotation, Target};

use crate::host::x86_64::emit::tracking::{RegSet, defers};

pub struct Liveness {
    /// For each operation, on the path that does not take its exit.
    pub after: Vec<RegSet>,
    /// For each trace, and for the end of the last.
    at_head: Vec<RegSet>,
    /// Outside the region, and wherever guest state is whole.
    outside: RegSet,
    keeps_temporaries: bool,
}

impl Liveness {
    pub fn of(region: &Region, keeps_temporaries: bool) -> Liveness {
        let mut outside = RegSet::default();
        outside.extend((0..if keeps_temporaries { Reg::SCALARS } else { 16 }).map(Reg::from_index).chain([Reg::FLAGS]));
        let at_head = region.traces.iter().map(|trace| if trace.guest.is_some() { outside } else { RegSet::default() });
        let at_head = at_head.chain([outside]).collect();
        let mut liveness =
            Liveness { after: vec![RegSet::default(); region.ops.len()], at_head, outside, keeps_temporaries };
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
                if op.opcode == Opcode::Jump && op.guard.is_none() {
                    live = RegSet::default();
                }
                self.after[position] = live;
                if let Some(target) = op.exit.map(|exit| region[exit].target) {
                    live.union_with(self.at(target));
                    if let Target::Trace(target) = target {
                        is_gone_back_to[target.0 as usize] |= target.0 as usize <= index;
                    }
                }
                self.step_back(region, op, &mut live);
            }
            let before = self.at_head[index];
            self.at_head[index].union_with(&live);
            has_changed |= is_gone_back_to[index] && self.at_head[index] != before;
        }
        has_changed
    }

    pub fn at(&self, target: Target) -> &RegSet {
        if let Target::Trace(trace) = target { &self.at_head[trace.0 as usize] } else { &self.outside }
    }

    /// Whether the operation's destination may be left with the value that it had.
    pub fn may_not_write(&self, op: &Op) -> bool {
        op.guard.is_some() || op.access == Access::Check || self.keeps_temporaries && defers(op)
    }

    /// Turns what is live after an operation, on either path, into what is live before it.
    #[inline]
    pub fn step_back(&self, region: &Region, op: &Op, live: &mut RegSet) {
        if !self.may_not_write(op) {
            live.remove_all(op.writes());
        }
        if op.effect() != Effect::Pure && op.opcode != Opcode::Jump || op.accesses_memory() {
            let mut seen = self.outside;
            let pending = region.pending_at(op.site);
            seen.remove_all(pending.iter().map(|write| write.guest));
            seen.extend(pending.iter().map(|write| write.source));
            // A branch has no snapshot, unless it is to fault for want of a value.
            if op.may_fault() || self.keeps_temporaries {
                live.union_with(&seen);
            }
            live.extend(Rotation::of(op).into_iter().flat_map(Rotation::runs).flatten().map(Reg::from_index));
        }
        live.extend(op.reads());
    }
}
