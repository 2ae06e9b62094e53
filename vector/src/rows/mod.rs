//! What each row of the vector table computes from the values of its sources, in a table for each family.

mod crypto;
mod float_lanes;
mod floating;
mod fused;
mod integer;
mod masks;
mod moves;
pub mod strings;

use plait_frontend::ir::VectorOp;

use crate::float::Fpu;
use crate::lanes::{Inputs, Value};

/// The result, or `None` for a row that needs more than its sources' values.
///
/// Status flags, an integer or a mask is its lowest quadword, and a second mask is the next.
#[inline]
pub fn evaluate(operation: VectorOp, inputs: &Inputs, fpu: &mut Fpu) -> Option<Value> {
    moves::evaluate(operation, inputs)
        .or_else(|| floating::evaluate(operation, inputs, fpu))
        .or_else(|| integer::evaluate(operation, inputs))
        .or_else(|| fused::evaluate(operation, inputs, fpu))
        .or_else(|| masks::evaluate(operation, inputs))
        .or_else(|| crypto::evaluate(operation, inputs))
}
