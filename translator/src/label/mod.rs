//! Labels that tell a modelled core more about an operation. They change no result, so no engine reads them.

mod dependency_bits;
mod early_address;
mod restart;

use plait_frontend::ir::{Op, Region, Target};
use serde::{Deserialize, Serialize};

use crate::machine::Machine;
use crate::registers::RegSet;
use crate::{Technique, Techniques, Translation};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    /// The dependency bits of the chains that it is in. It may wait in the queue while others pass.
    pub chains: u16,
    /// The bits whose chains must have issued before it does.
    pub barriers: u16,
    /// Whether so much depends on this load that a pass which misses it should start again when it returns.
    pub restarts: bool,
    pub address: AddressLabel,
}

/// Where a load gets its address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum AddressLabel {
    #[default]
    Normal,
    /// From a table of strides.
    Predicted,
    /// From the one base register that the decoder keeps a copy of.
    Early,
}

/// One label for each operation.
pub fn label(translation: &Translation, machine: &Machine, techniques: Techniques) -> Vec<Label> {
    let mut labels = vec![Label::default(); translation.code.ops.len()];
    dependency_bits::mark(translation, &machine.parts, &mut labels);
    restart::mark(&translation.code, &mut labels);
    if techniques.has(Technique::EarlyAddress) {
        early_address::mark(&translation.code, &mut labels);
    }
    labels
}

/// The operations of a trace, with their indices in the region.
fn numbered(region: &Region, trace: usize) -> impl Iterator<Item = (usize, &Op)> + Clone {
    let trace = &region.traces[trace];
    (trace.ops.start as usize..).zip(region.ops_of(trace))
}

/// The trace that the operation's exit leads to, if it stays in the region.
fn target_trace(region: &Region, op: &Op) -> Option<usize> {
    match region[op.exit?].target {
        Target::Trace(trace) => Some(trace.0 as usize),
        _ => None,
    }
}

/// The trace that follows if this one runs out.
fn falls_into(region: &Region, trace: usize) -> Option<usize> {
    let ends = region.ops_of(&region.traces[trace]).last().is_some_and(crate::dependence::ends_trace);
    (!ends && trace + 1 < region.traces.len()).then_some(trace + 1)
}

/// Whether control can come back to the trace without leaving the region.
fn is_in_loop(region: &Region, trace: usize) -> bool {
    let mut seen = vec![false; region.traces.len()];
    let mut waiting = vec![trace];
    while let Some(from) = waiting.pop() {
        let exits = numbered(region, from).filter_map(|(_, op)| target_trace(region, op));
        for to in exits.chain(falls_into(region, from)) {
            if !seen[to] {
                seen[to] = true;
                waiting.push(to);
            }
        }
    }
    seen[trace]
}

/// Puts the results of `op` in the set exactly if a source is, and says whether one was.
fn propagate_taint(tainted: &mut RegSet, op: &Op) -> bool {
    let has_tainted_source = op.reads().any(|reg| tainted.contains(reg));
    if has_tainted_source {
        tainted.extend(op.writes());
    } else if op.guard.is_none() {
        for reg in op.writes() {
            tainted.remove(reg);
        }
    }
    has_tainted_source
}

#[cfg(test)]
mod tests;
