//! Splits a vector operation into one for each piece, by its [rule](super::rules).
//!
//! All that can fault comes first, and results are written last, so the operation still happens whole or not at all.

use plait_frontend::features::Feature;
use plait_frontend::ir::{Effect, Op, Opcode, Operand, Shape, Size, VectorOp};

use super::call::Fallback;
use super::rules::{Rule, rule};
use super::splitter::Splitter;
use crate::host::x86_64::emit::Emitter;
use crate::host::x86_64::encodings::Branch;
use crate::host::x86_64::placement::field;
use crate::host::x86_64::registers::{RCX, Xmm};

impl Emitter<'_> {
    /// Compiles `op` if it can be split, and says whether it could.
    pub(super) fn split(&mut self, op: &Op) -> bool {
        let operation = match op.opcode {
            Opcode::Vector(operation) => operation,
            Opcode::LaneShiftXor(_) => VectorOp::Pxor,
            _ => return false,
        };
        let Some(rule) = rule(self.host, op, operation).filter(|_| self.may_split(op, operation)) else { return false };
        let mut splitter = Splitter::new(self, op, operation);
        splitter.compile(rule);
        let from = splitter.failures;
        self.release_scratch();
        if !from.is_empty() {
            let (to, pieces) = (self.junction(self.asm.here()), self.pieces.clone());
            self.fallbacks.push(Fallback { op: *op, from, to, pieces });
        }
        true
    }

    fn may_split(&self, op: &Op, operation: VectorOp) -> bool {
        let has_pieces =
            !self.host.has(Feature::Avx512F) && self.host.has(Feature::Avx) == self.host.has(Feature::Avx2);
        // The interpreters leave these to the host, since their bits differ among processors.
        let is_approximate = matches!(operation, VectorOp::Rcpps | VectorOp::Rsqrtps);
        has_pieces && op.size > Size::Low128 && op.rounding.is_none() && (is_approximate || !self.is_thunk())
    }
}

impl Splitter<'_, '_> {
    fn compile(&mut self, rule: Rule) {
        let (op, shape) = (self.op, self.operation.form().shape);
        let total = self.operation.result_bytes(op.size).max(16);
        if op.effect() == Effect::Floating {
            self.require_masked_exceptions();
        }
        if op.loads() {
            self.load();
        }
        self.bytes = self.bytes.min(total);
        let pieces: Vec<Xmm> = (0..total).step_by(self.bytes.into()).map(|offset| self.compute(rule, offset)).collect();
        match op.dst {
            Operand::Reg(dst) if matches!(shape, Shape::ToMask | Shape::Classify | Shape::ToInteger) => {
                self.write_signs(dst, &pieces)
            }
            Operand::Reg(dst) => self.write(dst, 0, &pieces),
            Operand::Memory => self.store(&pieces),
            _ => {}
        }
    }

    /// A trap must show the flags of all the lanes at once, so pieces are right only while there can be none.
    fn require_masked_exceptions(&mut self) {
        self.emitter.mark(self.op.site);
        self.emitter.asm.load(Size::B32, RCX, field!(jit.emulation.masks_exceptions));
        self.give_up(Branch::IfRcxIsZero);
    }

    /// One piece of the result, which is all that it leaves taken.
    fn compute(&mut self, rule: Rule, offset: u8) -> Xmm {
        (self.offset, self.selected) = (offset, None);
        let taken = self.emitter.taken_vectors;
        let value = rule(self);
        let mut result = self.in_register(value);
        if let Some(mask) = self.op.mask.filter(|_| !self.op.stores()) {
            self.emitter.taken_vectors = taken | result.bit() | self.selected.map_or(0, Xmm::bit);
            let selected = self.selected_lanes(mask);
            let kept = if self.operation == VectorOp::Vpblendm { self.op.a } else { self.op.dst };
            result = match self.op.merged() {
                Some(_) => {
                    let kept = self.piece(kept, offset);
                    self.select(selected, result, kept)
                }
                None => self.apply(VectorOp::Pand, result, selected),
            };
        }
        self.emitter.taken_vectors = taken | result.bit();
        result
    }
}
