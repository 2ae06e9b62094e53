//! Chooses which guest registers a hot region keeps in host registers wherever guest state is whole.
//!
//! Three must stay in memory. Between regions they are always the same three, but a loop that uses those, or that has many
//! temporaries, does better to give up others, if it runs long enough to pay for the swap at its edges.

use plait_frontend::features::Features;
use plait_frontend::ir::{Opcode, Reg, Region, Target};

use super::is_allocated;
use crate::host::reg_set::RegSet;
use crate::host::x86_64::emit::legalise::has_instruction;
use crate::host::x86_64::placement::{Placement, VectorPlacement, guest_vector};
use crate::host::x86_64::registers::{XMM0, Xmm};
use crate::host::x86_64::state_map::RegisterState;

/// A store and a load on the way out, and the same on the way in.
const SWAP_COST: u64 = 4;

/// How many host registers split code needs if it is to keep its pieces at hand.
const PIECE_REGISTERS: usize = 9;

/// `narrow_host` is present if the host's vector registers are narrower than the guest's.
pub fn choose_home(region: &Region, shared: RegisterState, narrow_host: Option<Features>) -> RegisterState {
    let mut uses = [0u64; Reg::COUNT];
    let mut named = RegSet::default();
    let (mut departures, mut split) = (0, 0);
    for trace in &region.traces {
        let mut weight = trace.weight;
        for op in region.ops_of(trace) {
            op.reads().chain(op.writes()).for_each(|reg| {
                uses[reg.index()] += u64::from(weight);
                named.insert(reg);
            });
            if narrow_host.is_some_and(|host| matches!(op.opcode, Opcode::Vector(_)) && !has_instruction(host, op)) {
                split += u64::from(weight);
            }
            if let Some(exit) = op.exit.map(|exit| region[exit]) {
                weight = weight.saturating_sub(exit.weight);
                departures += if matches!(exit.target, Target::Trace(_)) { 0 } else { u64::from(exit.weight) };
            }
        }
    }
    let swap_cost = SWAP_COST * departures;
    let integers = integer_home(&uses, &named, swap_cost, shared.integers);
    let mut vectors = vector_home(&uses, &named, swap_cost);
    if narrow_host.is_some() {
        make_room_for_pieces(&mut vectors, &uses, split, swap_cost);
    }
    RegisterState { integers, vectors, ..shared }
}

/// Gives up the vectors that are least used, as far as so many `split` operations repay it.
fn make_room_for_pieces(placement: &mut VectorPlacement, uses: &[u64], split: u64, swap_cost: u64) {
    let uses_of = |host: Xmm| uses[guest_vector(host).index()];
    let mut hosts: Vec<Xmm> = (1..16).rev().map(Xmm).collect();
    hosts.sort_by_key(|&host| uses_of(host));
    let idle = hosts.iter().filter(|&&host| uses_of(host) == 0).count();
    // One register of zeros clears the upper pieces of any other operation's result.
    let all_uses: u64 = hosts.iter().map(|&host| uses_of(host)).sum();
    let for_zeros = usize::from(idle > 0 && all_uses > swap_cost);
    let repaid = (4 * split / swap_cost.max(1)) as usize;
    let count = repaid.min(idle.max(PIECE_REGISTERS)).max(for_zeros);
    hosts.into_iter().take(count).for_each(|host| placement.set(host, None));
}

/// Gives up a vector that the region does not name for each temporary that repays it. Some instructions imply XMM0.
fn vector_home(uses: &[u64], named: &RegSet, swap_cost: u64) -> VectorPlacement {
    // A temporary without a register borrows one, with a store and a load, besides its own.
    let repays = |reg: &Reg| reg.is_vector() && !reg.is_guest() && 3 * uses[reg.index()] > swap_cost;
    let idle = Xmm::all().rev().filter(|&host| host != XMM0 && !named.contains(guest_vector(host)));
    let mut placement = VectorPlacement::SHARED;
    idle.take(named.iter().filter(repays).count()).for_each(|host| placement.set(host, None));
    placement
}

fn integer_home(uses: &[u64], named: &RegSet, swap_cost: u64, shared: Placement) -> Placement {
    // Temporaries have R11, and each place that is given up for them here.
    let temporaries = named.iter().filter(|&reg| is_allocated(reg) && !reg.is_guest());
    let mut temporaries: Vec<u64> = temporaries.map(|reg| uses[reg.index()]).filter(|&uses| uses > 0).collect();
    temporaries.sort_unstable();
    temporaries.pop();

    let mut placement = shared;
    let uses_of = |reg: &Reg| uses[reg.index()];
    loop {
        let busy = Placement::guest_registers().filter(|&reg| placement.host(reg).is_none()).max_by_key(uses_of);
        let movable = placement.pinned().map(|(reg, _)| reg).filter(|&reg| Placement::may_move(reg));
        let Some(idle) = movable.min_by_key(uses_of) else { return placement };
        let price = uses_of(&idle) + swap_cost;
        match (busy.filter(|busy| uses_of(busy) > price), temporaries.last().filter(|&&uses| uses > price)) {
            (Some(busy), temporary) if temporary.is_none_or(|&uses| uses_of(&busy) >= uses) => {
                placement.set(busy, placement.host(idle))
            }
            (_, Some(_)) => _ = temporaries.pop(),
            (_, None) => return placement,
        }
        placement.set(idle, None);
    }
}
