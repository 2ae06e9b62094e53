//! Chooses which guest registers a hot region keeps in host registers.
//!
//! Three must stay in memory. Between regions they are always the same three, but a loop that uses those does better to
//! give up others, if it runs long enough to pay for the swap at its edges.

use plait_frontend::ir::{Reg, Region, Target};

use crate::host::x86_64::placement::Placement;

/// A store and a load on the way out, and the same on the way in.
const SWAP_COST: u64 = 4;

pub fn choose(region: &Region, shared: Placement) -> Placement {
    let mut uses = [0u64; 16];
    let mut departures = 0;
    for trace in &region.traces {
        let mut weight = trace.weight;
        for op in region.ops_of(trace) {
            for reg in op.reads().chain(op.writes()).filter(|reg| reg.index() < 16) {
                uses[reg.index()] += u64::from(weight);
            }
            if let Some(exit) = op.exit.map(|exit| region[exit]) {
                weight = weight.saturating_sub(exit.weight);
                departures += if matches!(exit.target, Target::Trace(_)) { 0 } else { u64::from(exit.weight) };
            }
        }
    }

    let mut placement = shared;
    let uses_of = |reg: &Reg| uses[reg.index()];
    loop {
        let unpinned = Placement::guest_registers().filter(|&reg| placement.host(reg).is_none());
        let movable = placement.pinned().map(|(reg, _)| reg).filter(|&reg| Placement::may_move(reg));
        match (unpinned.max_by_key(uses_of), movable.min_by_key(uses_of)) {
            (Some(busy), Some(idle)) if uses_of(&busy) > uses_of(&idle) + SWAP_COST * departures => {
                placement.set(busy, placement.host(idle));
                placement.set(idle, None);
            }
            _ => return placement,
        }
    }
}
