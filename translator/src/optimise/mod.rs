//! The optimiser for hot regions.
//!
//! Unoptimised programs spend their time moving values through registers and stack slots, and calling tiny functions. The
//! textbook cure, deleting what is dead, fails here, because a fault or a signal can see every register and every byte.
//! So guest state is kept symbolically, and each operation that can fault has a *snapshot* that says how to rebuild it.
//!
//! 1. [`cfg`] cuts the region into nodes, and [`invariants`] peels its inner loops.
//! 2. [`build`] runs the nodes on a symbolic [`state`], and makes [`ssa`] of what is left. That folds [`constants`],
//!    reuses [`subexpressions`], and does the [`forwarding`] and [`sinking`] of memory accesses. [`joins`] merges states.
//! 3. [`dead_code`] finds what is live, [`names`] gives each value a register, and [`lower`] makes a region again.
//! 4. The [`cost_model`] keeps whichever region is cheaper.

mod build;
mod cfg;
mod constants;
mod cost_model;
mod dead_code;
mod exits;
mod forwarding;
mod invariants;
mod joins;
mod lower;
mod names;
mod sinking;
mod ssa;
mod state;
mod subexpressions;

use plait_frontend::ir::Region;

use crate::{Hints, Pass, PassCounts, Techniques};

/// Replaces a region that is as it was formed. It is left alone if it has what the optimiser cannot express.
pub(crate) fn optimise(region: &mut Region, techniques: Techniques, hints: &Hints) -> PassCounts {
    let weighs_cost = techniques.runs(Pass::CostModel);
    let is_worth_trying = !weighs_cost || cost_model::looks_promising(region);
    let attempt = if is_worth_trying { optimised(region, techniques, hints) } else { None };
    match attempt.filter(|(new, _)| !weighs_cost || cost_model::is_cheaper(new, region)) {
        Some((new, counts)) => {
            *region = new;
            counts
        }
        None => {
            let mut counts = PassCounts::default();
            counts[Pass::CostModel] = 1;
            counts
        }
    }
}

fn optimised(region: &Region, techniques: Techniques, hints: &Hints) -> Option<(Region, PassCounts)> {
    let mut graph = cfg::Graph::of(region)?;
    let peeled = if techniques.runs(Pass::Invariants) { invariants::peel_inner_loops(&mut graph) } else { 0 };
    let (mut function, mut counts) = build::build(region, &graph, techniques, hints)?;
    counts[Pass::Invariants] = peeled;
    let (liveness, dead) = dead_code::eliminate(&mut function, techniques.runs(Pass::DeadCode));
    counts[Pass::DeadCode] = dead;
    let names = names::assign(&function, &liveness)?;
    Some((lower::lower(&function, &names, region)?, counts))
}
