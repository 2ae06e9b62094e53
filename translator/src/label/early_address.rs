//! Chooses how each load gets its address early, after Cheng, Connors and Hwu.
//!
//! An address that comes from another load has no stride, but its base register may be ready long before. The others, in
//! a loop, usually have one.

use std::cmp::Reverse;

use plait_frontend::ir::{Address, Op, Reg, Region};

use super::{AddressLabel, Label, is_in_loop, numbered, propagate_taint};
use crate::registers::RegSet;

pub(super) fn mark(region: &Region, labels: &mut [Label]) {
    for trace in 0..region.traces.len() {
        let loops = is_in_loop(region, trace);
        // The first pass finds what one iteration loads for the next.
        let mut loaded = RegSet::default();
        for (_, op) in numbered(region, trace) {
            track_loaded(&mut loaded, op);
        }

        let mut candidates: Vec<(Reg, usize)> = Vec::new();
        for (index, op) in numbered(region, trace) {
            let Address { base, index: scaled, .. } = op.address;
            let mut registers = base.into_iter().chain(scaled);
            if op.loads() && registers.all(|reg| loops && !loaded.contains(reg)) {
                labels[index].address = AddressLabel::Predicted;
            } else if op.loads()
                && let (Some(base), None) = (base, scaled)
            {
                candidates.push((base, index));
            }
            track_loaded(&mut loaded, op);
        }
        candidates.sort_unstable();
        let groups = candidates.chunk_by(|one, other| one.0 == other.0);
        for &(_, index) in groups.min_by_key(|group| Reverse(group.len())).unwrap_or_default() {
            labels[index].address = AddressLabel::Early;
        }
    }
}

/// Moves `loaded`, the registers whose values come from loads, past `op`.
fn track_loaded(loaded: &mut RegSet, op: &Op) {
    propagate_taint(loaded, op);
    if op.loads() {
        loaded.extend(op.writes());
    }
}
