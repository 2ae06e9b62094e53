//! Reuses the result of an operation that every path has already carried out.

use plait_frontend::ir::scalar::can_evaluate;
use plait_frontend::ir::{Effect, Opcode, Operand, Size};
use rustc_hash::FxHashMap;

use super::build::{Builder, has_renamed_result};
use super::cfg::NodeId;
use super::ssa::{Instruction, Value};
use crate::Pass;

#[derive(PartialEq, Eq, Hash)]
struct Expression {
    opcode: Opcode,
    size: Size,
    reads: [Option<Value>; 6],
    constants: [Option<i64>; 3],
    shift: u8,
    displacement: i64,
    /// Nothing lives across a point where guest state is whole, and each such point has a new stack pointer.
    stack: Value,
}

/// Each expression's latest result, and the node that made it.
#[derive(Default)]
pub struct Available(FxHashMap<Expression, (Value, NodeId)>);

impl Available {
    pub fn forget_from(&mut self, first: Value) {
        self.0.retain(|_, (value, _)| value.0 < first.0);
    }
}

impl Builder<'_> {
    /// Gives the value of `dst`. An operation that makes flags is still added, and dies if they do.
    pub fn emit_or_reuse(&mut self, instruction: Instruction) -> Option<Value> {
        let Some(expression) = self.expression(&instruction) else { return self.emit(instruction) };
        let earlier = self.available.0.get(&expression).filter(|(_, node)| self.state.dominators.contains(*node));
        let Some(&(value, _)) = earlier else {
            let value = self.emit(instruction)?;
            self.available.0.insert(expression, (value, self.node));
            return Some(value);
        };
        self.counts[Pass::Subexpressions] += 1;
        if instruction.op.flags_out.is_some() {
            self.emit(instruction);
        }
        Some(value)
    }

    fn expression(&self, instruction: &Instruction) -> Option<Expression> {
        let op = &instruction.op;
        let sources = [op.a, op.b, op.c];
        let is_known = |(source, value): (&Operand, Option<Value>)| source.reg().is_none() || value.is_some();
        let depends_only_on_values = op.effect() == Effect::Pure
            && can_evaluate(op.opcode)
            && !op.accesses_memory()
            && sources.iter().zip(instruction.reads).all(is_known);
        let is_reusable = depends_only_on_values && has_renamed_result(op) && op.dst2.is_none();
        (is_reusable && self.runs(Pass::Subexpressions)).then(|| Expression {
            opcode: op.opcode,
            size: op.size,
            reads: instruction.reads,
            constants: sources.map(Operand::constant),
            shift: op.address.shift,
            displacement: op.address.displacement,
            stack: self.state.stack,
        })
    }
}
