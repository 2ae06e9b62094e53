//! Finds which values are live, and drops the instructions and moves that make only dead ones.
//!
//! An instruction's inputs count as used only if it is itself needed, so values that feed only each other round a loop die
//! too. Flags are values like any other.

use super::ssa::{Block, End, Function, Instruction, Value};

#[derive(Clone, PartialEq)]
pub struct ValueSet(Vec<u64>);

impl ValueSet {
    pub fn contains(&self, value: Value) -> bool {
        self.0[value.index() / 64] >> (value.0 % 64) & 1 == 1
    }

    /// Says whether it is new.
    pub fn insert(&mut self, value: Value) -> bool {
        let is_new = !self.contains(value);
        self.0[value.index() / 64] |= 1 << (value.0 % 64);
        is_new
    }

    pub fn remove(&mut self, value: Value) {
        self.0[value.index() / 64] &= !(1 << (value.0 % 64));
    }

    pub fn iter(&self) -> impl Iterator<Item = Value> {
        let words = self.0.iter().zip(0..);
        words.flat_map(|(&bits, word)| crate::registers::ones(bits).map(move |bit| Value(64 * word + bit as u32)))
    }
}

pub struct Liveness {
    /// For each block, with those of its parameters that are used.
    pub at_start: Vec<ValueSet>,
    keeps_everything: bool,
}

/// Also gives the number of instructions that it has dropped.
pub fn eliminate(function: &mut Function, drops_instructions: bool) -> (Liveness, u64) {
    let empty = ValueSet(vec![0; function.values.len().div_ceil(64)]);
    let mut liveness =
        Liveness { at_start: vec![empty.clone(); function.blocks.len()], keeps_everything: !drops_instructions };
    let mut live = empty;
    let mut is_settled = false;
    while !std::mem::replace(&mut is_settled, true) {
        for (id, block) in function.blocks.iter().enumerate().rev() {
            liveness.before_end(function, block, &mut live);
            for instruction in block.instructions.iter().rev() {
                liveness.step_back(function, instruction, &mut live);
            }
            if live != liveness.at_start[id] {
                liveness.at_start[id].clone_from(&live);
                // Only a back edge can have read the old set.
                is_settled &= !block.is_header;
            }
        }
    }

    let mut dropped = 0;
    for id in 0..function.blocks.len() {
        let mut block = std::mem::take(&mut function.blocks[id]);
        let target = function.successors(&block).next();
        block.moves.retain(|&(dst, _)| liveness.is_moved(dst, target));
        liveness.before_end(function, &block, &mut live);
        let mut is_needed: Vec<_> =
            block.instructions.iter().rev().map(|it| liveness.step_back(function, it, &mut live)).collect();
        dropped += is_needed.iter().filter(|is_needed| !**is_needed).count() as u64;
        block.instructions.retain(|_| is_needed.pop() == Some(true));
        function.blocks[id] = block;
    }
    (liveness, dropped)
}

impl Liveness {
    fn is_moved(&self, dst: Value, target: Option<usize>) -> bool {
        dst.0 < Value::AT_EXIT || target.is_some_and(|target| self.at_start[target].contains(dst))
    }

    /// Sets `live` to what is live after the block's instructions.
    pub fn before_end(&self, function: &Function, block: &Block, live: &mut ValueSet) {
        live.0.fill(0);
        for successor in function.successors(block) {
            for (word, more) in live.0.iter_mut().zip(&self.at_start[successor].0) {
                *word |= more;
            }
            for &parameter in &function.blocks[successor].parameters {
                live.remove(parameter);
            }
        }
        let target = function.successors(block).next();
        for (_, term) in block.moves.iter().filter(|&&(dst, _)| self.is_moved(dst, target)) {
            if let Some(value) = term.base {
                live.insert(value);
            }
        }
        if let End::Branch { test, .. } = &block.end {
            function.visit_uses(test, |value| _ = live.insert(value));
        }
    }

    /// Turns what is live after an instruction into what is live before it, and says whether it is needed.
    fn step_back(&self, function: &Function, instruction: &Instruction, live: &mut ValueSet) -> bool {
        let mut results = instruction.writes.into_iter().flatten();
        let is_needed =
            results.clone().any(|value| live.contains(value)) || self.keeps_everything || !instruction.is_pure();
        if is_needed {
            results.by_ref().for_each(|value| live.remove(value));
            function.visit_uses(instruction, |value| _ = live.insert(value));
        }
        is_needed
    }
}
