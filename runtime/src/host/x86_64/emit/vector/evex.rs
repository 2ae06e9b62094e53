//! Vector operations that take an EVEX prefix. As with the others, the row's shape says which operand goes in which field.

use plait_frontend::ir::{Effect, Op, Operand, Reg, Rounding, Shape, VectorOp};

use super::evex_encodings::evex_encoding;
use super::masks::opmask;
use crate::host::x86_64::assembler::{Evex, Index, RegField, Rm};
use crate::host::x86_64::emit::Emitter;
use crate::host::x86_64::registers::{VectorWidth, Xmm};
use crate::host::x86_64::vector_slots::{fill_fixed, spill_fixed};

fn prefix(op: &Op, operation: VectorOp) -> Evex {
    let moves_lanes_apart = matches!(operation, VectorOp::Expand | VectorOp::Compress);
    Evex {
        width: VectorWidth::of(op.size),
        mask: opmask(op.mask.map(|mask| mask.reg())),
        // A mask result is zeroed without being asked.
        zeroing: op.mask.is_some_and(|mask| mask.zeroing) && op.dst.reg().is_some_and(Reg::is_vector),
        broadcast: op.broadcast,
        rounding: op.rounding.map(|rounding| if rounding == Rounding::Current { 0 } else { rounding as u8 }),
        scale: op.mask.filter(|_| moves_lanes_apart).map_or(op.address.bytes.max(1), |mask| mask.lane),
    }
}

impl Emitter<'_> {
    /// Any operation that [needs one of AVX-512's instructions](crate::host::x86_64::emit::legalise::is_evex).
    pub(super) fn avx512(&mut self, op: &Op, operation: VectorOp) {
        let is_thunk = self.is_thunk();
        let is_in_slot = |reg: &Reg| is_thunk && reg.is_mask();
        op.reads().filter(is_in_slot).for_each(|mask| fill_fixed(self.asm, mask));
        if operation.is_mask_operation() {
            self.on_masks(op, operation);
        } else {
            self.with_evex(op, operation);
        }
        op.writes().filter(is_in_slot).for_each(|mask| spill_fixed(self.asm, mask));
    }

    fn with_evex(&mut self, op: &Op, operation: VectorOp) {
        let (form, unused) = (operation.form(), RegField::UNUSED);
        let mut encoding = evex_encoding(op, operation);
        if form.has_immediate {
            encoding = encoding.with_byte(op.c.constant().map_or(op.immediate, |constant| constant as u8));
        }
        let emit = |emitter: &mut Self, encoding, reg: RegField, second: RegField, rm| {
            if op.accesses_memory() || op.effect() != Effect::Pure {
                emitter.mark(op.site);
            }
            emitter.asm.evex(encoding, prefix(op, operation), reg, second, rm);
        };
        match form.shape {
            _ if op.stores() => {
                let (address, source) = (self.evex_source(op, Operand::Memory), self.in_any_vector(op, op.b));
                emit(self, encoding, source.into(), unused, address);
            }
            Shape::Move if op.mask.is_none() && self.spill_whole(op) => {}
            Shape::Extract if op.dst.reg().is_some_and(Reg::is_vector) => {
                let (source, result) = (self.in_any_vector(op, op.b), self.evex_output(op));
                emit(self, encoding, source.into(), unused, result.into());
                self.write_back_vector(op.dst, result);
            }
            Shape::Extract => {
                let (source, result) = (self.in_any_vector(op, op.b), self.output(op));
                emit(self, encoding, source.into(), unused, result.into());
                self.write_back(op.dst, result);
            }
            Shape::ToInteger => {
                let (source, result) = (self.evex_source(op, op.b), self.output(op));
                emit(self, encoding, result.into(), unused, source);
                self.write_back(op.dst, result);
            }
            Shape::Compare => {
                let (right, left) = (self.evex_source(op, op.b), self.in_any_vector(op, op.a));
                emit(self, encoding, left.into(), unused, right);
            }
            Shape::Shift => {
                let (source, result) = (self.evex_source(op, op.a), self.evex_output(op));
                let count = op.b.constant().unwrap_or(0) as u8;
                emit(self, encoding.with_byte(count), encoding.extension.into(), result.into(), source);
                self.write_back_vector(op.dst, result);
            }
            Shape::Fused => {
                let (third, second) = (self.evex_source(op, op.c), self.in_any_vector(op, op.b));
                let result = self.in_place(op).unwrap_or_else(|| self.copy_of_vector(op, op.a));
                emit(self, encoding, result.into(), second.into(), third);
                self.write_back_vector(op.dst, result);
            }
            Shape::Gather => {
                let (address, result) = (self.evex_source(op, Operand::Memory), self.gathered_into(op));
                emit(self, encoding, result.into(), unused, address);
                self.write_back_vector(op.dst, result);
            }
            _ => {
                let source = self.evex_source(op, op.b);
                let second = op.a.reg().map_or(unused, |a| self.in_any_vector(op, a.into()).into());
                if op.dst.reg().is_some_and(Reg::is_mask) {
                    return emit(self, encoding, opmask(op.dst.reg()).into(), second, source);
                }
                let result = self.evex_output(op);
                emit(self, encoding, result.into(), second, source);
                self.write_back_vector(op.dst, result);
            }
        }
    }

    /// A vector operand in a register, which must not be changed.
    fn in_any_vector(&mut self, op: &Op, operand: Operand) -> Xmm {
        operand.reg().and_then(|reg| self.vector_holder(reg)).unwrap_or_else(|| self.copy_of_vector(op, operand))
    }

    /// A slot will not do: it has half of a vector, and only an instruction without memory can round.
    fn evex_source(&mut self, op: &Op, operand: Operand) -> Rm {
        match (operand, op.address.index) {
            (Operand::Memory, Some(index)) if index.is_vector() => {
                let (base, displacement) = self.base_for_vector_index(op);
                // The host refuses to gather into its index.
                let is_written = op.dst == index.into();
                let index = if is_written {
                    self.copy_of_vector(op, index.into())
                } else {
                    self.in_any_vector(op, index.into())
                };
                Rm::Memory { base, index: Some(Index::Xmm(index)), shift: op.address.shift, displacement }
            }
            (Operand::Memory, _) => self.address(op),
            (Operand::Reg(reg), _) if reg.is_vector() => self.in_any_vector(op, operand).into(),
            (Operand::Reg(reg), _) if reg.is_mask() => Rm::Opmask(opmask(Some(reg))),
            _ => self.in_register(op, operand).into(),
        }
    }

    /// The register in which to compute `op.dst`. It has the old value, if a mask keeps some of that.
    fn evex_output(&mut self, op: &Op) -> Xmm {
        match op.dst.reg().and_then(|dst| self.vector_holder(dst)) {
            Some(holder) => holder,
            None if op.merged().is_some() => self.copy_of_vector(op, op.dst),
            None => self.scratch_vector(op),
        }
    }

    /// The register of `op.dst`, if it has one and is also `a`.
    fn in_place(&self, op: &Op) -> Option<Xmm> {
        op.dst.reg().filter(|_| op.a == op.dst).and_then(|dst| self.vector_holder(dst))
    }

    /// A register with the value of `a`, where a fault will find the lanes that have been gathered.
    fn gathered_into(&mut self, op: &Op) -> Xmm {
        self.in_place(op).unwrap_or_else(|| match op.dst.reg().filter(|_| op.a == op.dst) {
            Some(dst) if dst.number() < Xmm::COUNT => self.pin_vector(dst),
            dst => {
                let copy = self.copy_of_vector(op, op.a);
                self.state.vectors.set(copy, dst);
                copy
            }
        })
    }
}
