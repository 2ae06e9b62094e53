use plait_frontend::ir::{Op, VectorOp};

use super::Emitter;

impl Emitter<'_> {
    pub(super) fn vector(&mut self, op: &Op, _operation: VectorOp) {
        unimplemented!("{op}")
    }
}
