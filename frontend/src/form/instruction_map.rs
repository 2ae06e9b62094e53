//! The guest instructions of a region, between its branches.
//!
//! Translation moves, merges and drops operations, and some instructions never had any. But whoever knows which way each
//! branch went can follow the map, and count instructions exactly.

use rustc_hash::FxHashMap;

use super::RegionBuilder;
use crate::ir::{Effect, Event, Op, Opcode, Region, Target};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum MapEntry {
    /// The instruction at this address completes, or hands over to the kernel.
    Instruction(u64),
    /// A control operation, with the address of its site.
    Exit { address: u64, opcode: Opcode, target: Target },
}

/// One list for each trace of the region as it was formed. Each ends in a jump.
pub type InstructionMap = Vec<Vec<MapEntry>>;

/// How a region was built.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Formation {
    /// By [`RegionBuilder::block`] or [`RegionBuilder::step`].
    Block,
    /// By [`RegionBuilder::region`].
    Region,
}

impl RegionBuilder {
    /// `region` must be the last that was built, and as yet unchanged.
    pub fn instruction_map(&self, region: &Region, formation: Formation) -> InstructionMap {
        let lifted = region.sites.iter().filter(|site| site.length > 0);
        let mut instructions = vec![Vec::new(); region.traces.len()];
        if formation == Formation::Region {
            let next: FxHashMap<u64, u64> =
                lifted.map(|site| (site.address, site.address + u64::from(site.length))).collect();
            for (trace, node) in self.graph.nodes_in_order() {
                let addresses =
                    std::iter::successors(Some(node.location.address), |address| next.get(address).copied());
                instructions[trace].extend(addresses.take(node.instructions as usize));
            }
        } else {
            instructions[0].extend(lifted.map(|site| site.address));
        }
        let traces = region.traces.iter().zip(&instructions);
        traces.map(|(trace, instructions)| interleave(region, region.ops_of(trace), instructions)).collect()
    }
}

fn interleave(region: &Region, ops: &[Op], mut instructions: &[u64]) -> Vec<MapEntry> {
    let mut entries = Vec::new();
    for (index, op) in ops.iter().enumerate() {
        let site = &region[op.site];
        let target = op.exit.map(|exit| region[exit].target);
        // A jump that belongs to no instruction names the one that it leads to, which may also be in this trace.
        let is_glue = site.length == 0 && op.opcode == Opcode::Jump && !matches!(target, Some(Target::Event(_)));
        let own = if is_glue { None } else { instructions.iter().position(|&address| address == site.address) };
        let ends_instruction = site.length > 0 && ops.get(index + 1).is_none_or(|next| next.site != op.site);
        let completes = ends_instruction && op.effect() == Effect::Control && !target.is_some_and(is_fault);
        let passed = match own {
            Some(own) => own + usize::from(completes),
            None if is_glue => instructions.len(),
            None => 0,
        };
        entries.extend(instructions[..passed].iter().copied().map(MapEntry::Instruction));
        instructions = &instructions[passed..];
        entries.extend(target.map(|target| MapEntry::Exit { address: site.address, opcode: op.opcode, target }));
    }
    entries
}

fn is_fault(target: Target) -> bool {
    matches!(target, Target::Event(Event::InvalidOpcode | Event::NotLifted | Event::GeneralProtection))
}
