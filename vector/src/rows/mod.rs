//! What each row of the vector table computes from the values of its sources, in a table for each family.

mod crypto;
mod floating;
mod fused;
mod integer;
mod moves;
pub mod strings;

use plait_frontend::ir::VectorOp;

use crate::float::Fpu;
use crate::lanes::{Inputs, Value};

/// The result, which for a comparison is the status flags. `None` for a row that needs more than its sources' values.
#[inline]
pub fn evaluate(operation: VectorOp, inputs: &Inputs, fpu: &mut Fpu) -> Option<Value> {
    moves::evaluate(operation, inputs)
        .or_else(|| floating::evaluate(operation, inputs, fpu))
        .or_else(|| integer::evaluate(operation, inputs))
        .or_else(|| fused::evaluate(operation, inputs, fpu))
        .or_else(|| crypto::evaluate(operation, inputs))
}
