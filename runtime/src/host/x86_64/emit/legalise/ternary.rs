//! `vpternlog`, as the fewest two-input gates that expanding its truth table about each input finds.

use plait_frontend::ir::VectorOp::{self, Pand, Pandn, Por, Pxor};

use super::constants::{ONES, repeated};
use super::splitter::Splitter;
use crate::host::x86_64::assembler::Rm;
use crate::host::x86_64::registers::Xmm;

/// The truth tables of `a`, `b` and `c`.
const INPUTS: [u8; 3] = [0xf0, 0xcc, 0xaa];

enum Formula {
    Constant(u64),
    Input(usize),
    Gate(VectorOp, Box<[Formula; 2]>),
}

impl Formula {
    fn of(table: u8) -> Formula {
        match INPUTS.iter().position(|&input| input == table) {
            Some(input) => Formula::Input(input),
            None => {
                let expansions = (0..INPUTS.len()).filter_map(|input| Formula::about(table, input));
                expansions.min_by_key(Formula::gates).unwrap_or(Formula::Constant(if table == 0 { 0 } else { ONES }))
            }
        }
    }

    /// None if the table does not depend on that input.
    fn about(table: u8, input: usize) -> Option<Formula> {
        let (rows, distance) = (INPUTS[input], 4 >> input);
        let if_set = table & rows | (table & rows) >> distance;
        let if_clear = table & !rows | (table & !rows) << distance;
        let gate = |gate, first, second| Formula::Gate(gate, Box::new([first, second]));
        let with = |operation, rest| gate(operation, Formula::Input(input), Formula::of(rest));
        Some(match (if_clear, if_set) {
            _ if if_clear == if_set => return None,
            _ if if_clear == !if_set => with(Pxor, if_clear),
            (0, _) => with(Pand, if_set),
            (_, 0) => with(Pandn, if_clear),
            (_, u8::MAX) => with(Por, if_clear),
            _ => gate(Pxor, with(Pand, if_clear ^ if_set), Formula::of(if_clear)),
        })
    }

    fn gates(&self) -> usize {
        if let Formula::Gate(_, inputs) = self { 1 + inputs.iter().map(Formula::gates).sum::<usize>() } else { 0 }
    }
}

impl Splitter<'_, '_> {
    pub fn ternary_logic(&mut self) -> Xmm {
        let formula = Formula::of(self.op.immediate);
        match self.evaluate(&formula) {
            Rm::Xmm(result) if formula.gates() > 0 => result,
            other => self.copy(other),
        }
    }

    fn evaluate(&mut self, formula: &Formula) -> Rm {
        match formula {
            Formula::Constant(value) => repeated(*value),
            Formula::Input(input) => self.source([self.op.a, self.op.b, self.op.c][*input]),
            Formula::Gate(gate, inputs) => {
                let values = [self.evaluate(&inputs[0]), self.evaluate(&inputs[1])];
                let result = self.apply(*gate, values[0], values[1]);
                for (input, value) in inputs.iter().zip(values) {
                    if let (Formula::Gate(..), Rm::Xmm(spent)) = (input, value) {
                        self.release(spent);
                    }
                }
                result.into()
            }
        }
    }
}
