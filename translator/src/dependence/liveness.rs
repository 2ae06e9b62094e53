//! Which temporaries are live between traces, by iterative backward data-flow analysis. Guest registers always are.

use plait_frontend::ir::{Access, Op, Reg, Region, Rotation, Target, TraceId};

use super::ends_trace;
use crate::registers::RegSet;

#[derive(Clone, Default)]
pub(crate) struct Liveness {
    at_head: Vec<RegSet>,
}

impl Liveness {
    pub fn compute(&mut self, region: &Region) {
        self.at_head.clear();
        self.at_head.resize(region.traces.len() + 1, RegSet::default());
        let mut has_changed = true;
        while has_changed {
            has_changed = false;
            for (index, trace) in region.traces.iter().enumerate().rev().filter(|(_, trace)| trace.guest.is_none()) {
                let mut live = self.at_head[index + 1];
                for op in region.ops_of(trace).iter().rev() {
                    self.step_back(region, op, &mut live);
                }
                has_changed |= live != self.at_head[index];
                self.at_head[index] = live;
            }
        }
    }

    /// Nothing is live at the head of the trace after the last.
    pub fn at_head(&self, trace: TraceId) -> &RegSet {
        &self.at_head[trace.0 as usize]
    }

    /// What is live if `op` takes its exit, unless that is surely nothing.
    #[inline]
    pub fn at_exit(&self, region: &Region, op: &Op) -> Option<&RegSet> {
        match region[op.exit?].target {
            Target::Trace(target) if region[target].guest.is_none() => Some(self.at_head(target)),
            _ => None,
        }
    }

    /// Turns what is live after `op` into what is live before it.
    pub fn step_back(&self, region: &Region, op: &Op, live: &mut RegSet) {
        if ends_trace(op) {
            *live = RegSet::default();
        }
        if let Some(there) = self.at_exit(region, op) {
            live.extend(there.iter());
        }
        live.extend(Rotation::of(op).into_iter().flat_map(Rotation::runs).flatten().map(Reg::from_index));
        if op.guard.is_none() && op.access != Access::Check {
            for reg in op.writes() {
                live.remove(reg);
            }
        }
        let pending = if op.may_fault() { region.pending_at(op.site) } else { &[] };
        live.extend(op.reads().chain(pending.iter().map(|write| write.source)).filter(|reg| !reg.is_guest()));
    }
}
