//! Leaves SSA form by giving each value a register: the one that the guest has it in, wherever that is free.
//!
//! Values that are live at once never need more registers than there are such values, if they are named in the order of
//! dominance. There are many more registers than a host has, so nothing is spilled here.

use plait_frontend::ir::{Bank, Reg};

use super::dead_code::Liveness;
use super::ssa::{Function, Naming, Value};
use crate::registers::RegSet;

/// Holds the address of an indirect exit.
pub const TARGET: Reg = Bank::Integer.reg(Bank::Integer.first_temporary());
/// Breaks a cycle of moves.
pub const SWAP: Reg = Bank::Integer.reg(Bank::Integer.first_temporary() + 1);

struct Namer<'a> {
    function: &'a Function,
    names: Vec<Option<Reg>>,
    /// For each value, one that a move copies it to or from.
    partners: Vec<Option<Value>>,
    in_use: RegSet,
}

/// None if there are too few registers.
pub fn assign(function: &Function, liveness: &Liveness) -> Option<Vec<Option<Reg>>> {
    let fixed = |naming| if let Naming::Fixed(reg) = naming { Some(reg) } else { None };
    let names = function.values.iter().map(|info| fixed(info.naming)).collect();
    let mut namer = Namer { function, names, partners: partners(function), in_use: RegSet::default() };
    let mut live = liveness.at_start.first()?.clone();
    let mut deaths = Vec::new();
    for (block, at_start) in function.blocks.iter().zip(&liveness.at_start) {
        liveness.before_end(function, block, &mut live);
        for (position, instruction) in block.instructions.iter().enumerate().rev() {
            for value in instruction.writes.into_iter().flatten() {
                if !live.contains(value) {
                    deaths.push((position + 1, value));
                }
                live.remove(value);
            }
            function.visit_uses(instruction, |value| deaths.extend(live.insert(value).then_some((position, value))));
        }

        namer.in_use = RegSet::default();
        namer.in_use.extend(at_start.iter().filter_map(|value| namer.names[value.index()]));
        for &parameter in block.parameters.iter().filter(|&&parameter| at_start.contains(parameter)) {
            namer.name(parameter, None)?;
        }
        deaths.sort_by_key(|&(position, _)| std::cmp::Reverse(position));
        for (position, instruction) in block.instructions.iter().enumerate() {
            // An operation reads before it writes, and writes nothing if it faults.
            while let Some((_, value)) = deaths.pop_if(|&mut (last_use, _)| last_use <= position) {
                namer.in_use.remove(namer.names[value.index()]?);
            }
            for value in instruction.writes.into_iter().flatten() {
                namer.name(value, instruction.reads[0])?;
            }
        }
        deaths.clear();
    }
    Some(namer.names)
}

/// The likeliest move counts.
fn partners(function: &Function) -> Vec<Option<Value>> {
    let mut partners: Vec<Option<(Value, u32)>> = vec![None; function.values.len()];
    for block in &function.blocks {
        for (dst, source) in block.moves.iter().filter_map(|&(dst, term)| Some((dst, term.base?))) {
            // A parameter is named before the values of its back edges are.
            let pairs = [(source, dst), (dst, source)].into_iter().filter(|(value, partner)| partner.0 < value.0);
            for (value, partner) in pairs {
                if partners[value.index()].is_none_or(|(_, weight)| weight < block.weight) {
                    partners[value.index()] = Some((partner, block.weight));
                }
            }
        }
    }
    partners.into_iter().map(|partner| partner.map(|(value, _)| value)).collect()
}

impl Namer<'_> {
    /// An operation that updates its `first_source` in place needs no copy.
    fn name(&mut self, value: Value, first_source: Option<Value>) -> Option<()> {
        if self.names[value.index()].is_none() {
            let name_of = |value: Option<Value>| self.names[value?.index()].filter(|&reg| reg != TARGET);
            let preferred = match self.function.values[value.index()].naming {
                Naming::Preferred(reg) => Some(reg),
                _ => None,
            };
            let wishes = [name_of(self.partners[value.index()]), preferred, name_of(first_source)];
            let temporaries = (SWAP.number() + 1..Bank::Integer.count()).map(|number| Bank::Integer.reg(number));
            let is_free = |reg: &Reg| reg.bank() == Bank::Integer && *reg != Reg::RSP && !self.in_use.contains(*reg);
            self.names[value.index()] = Some(wishes.into_iter().flatten().chain(temporaries).find(is_free)?);
        }
        self.in_use.extend(self.names[value.index()]);
        Some(())
    }
}
