use plait_frontend::ir::{Op, X87Op};

use super::Emitter;

impl Emitter<'_> {
    pub(super) fn x87(&mut self, op: &Op, _operation: X87Op) {
        unimplemented!("{op}")
    }
}
