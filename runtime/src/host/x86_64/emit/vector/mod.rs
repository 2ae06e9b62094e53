//! Vector operations. The row's shape says which operand goes in which field of the host instruction.

mod encodings;
mod evex;
mod evex_encodings;
mod masks;
mod operands;

use dynasmrt::dynasm;
use plait_frontend::features::Feature;
use plait_frontend::ir::{Address, Effect, Op, Operand, Place, Reg, Shape, Size, VectorOp};

use super::Emitter;
use super::legalise::is_evex;
use crate::host::x86_64::assembler::{Index, RegField, Rm};
use crate::host::x86_64::encodings::{Encoding, MOVUPS_RM_R, PEXTRW_R_RM, PXOR, VBLENDVPD, VBLENDVPS, VPBLENDVB};
use crate::host::x86_64::placement::{VectorPlacement, guest_vector, slot, slot_offset};
use crate::host::x86_64::registers::{Gpr, RAX, RCX, RDI, RDX, VectorWidth, XMM0, Xmm};
use crate::host::x86_64::vector_slots::spill;
pub(super) use encodings::encoding;

impl Emitter<'_> {
    pub(super) fn vector(&mut self, op: &Op, operation: VectorOp) {
        if self.host.has(Feature::Avx512F) && is_evex(self.host, op, operation) {
            return self.avx512(op, operation);
        }
        let form = operation.form();
        let mut encoding = encoding(operation);
        if form.has_immediate {
            encoding = encoding.with_byte(op.c.constant().unwrap_or(0) as u8);
        }
        match form.shape {
            // A move's store form follows its load form.
            Shape::Move if op.stores() => self.extract(op, Encoding { opcode: encoding.opcode + 1, ..encoding }),
            Shape::Move if self.spill_whole(op) => {}
            Shape::Move | Shape::Unary | Shape::Binary => {
                let source = self.flexible_source(op, operation, op.b);
                self.compute(op, encoding, source);
            }
            Shape::Selected => self.selected(op, operation, encoding),
            Shape::Fused => {
                let third = self.flexible_source(op, operation, op.c);
                let second = self.in_vector(op, op.b);
                let result = self.vector_accumulator(op);
                self.vector_instruction(op, encoding, result, second, third);
                self.write_back_vector(op.dst, result);
            }
            Shape::Shift => self.shift_lanes(op, encoding),
            Shape::Extract if operation == VectorOp::Pextrw && !op.stores() => {
                self.vector_to_integer(op, operation, PEXTRW_R_RM.with_byte(encoding.immediate as u8));
            }
            Shape::Extract => self.extract(op, encoding),
            Shape::ToInteger => self.vector_to_integer(op, operation, encoding),
            Shape::Compare => self.compare_lanes(op, operation, encoding),
            Shape::MaskedStore => self.masked_store(op, operation, encoding),
            Shape::Gather => self.gather(op, encoding),
            Shape::Scatter | Shape::ToMask | Shape::Classify | Shape::Mask => unreachable!("{op} needs AVX-512"),
            Shape::Control if operation == VectorOp::Vzeroupper => self.zero_vectors(op),
            Shape::Control => {
                let address = self.address(op);
                self.vector_instruction(op, encoding, encoding.extension, RegField::UNUSED, address);
            }
        }
    }

    /// Without AVX there are no upper halves, so a legacy instruction does for a move of any width.
    fn is_legacy(&self, op: &Op) -> bool {
        op.size == Size::Low128 || !self.host.has(Feature::Avx)
    }

    #[inline]
    pub(super) fn vector_instruction(
        &mut self,
        op: &Op,
        encoding: Encoding,
        reg: impl Into<RegField>,
        second: impl Into<RegField>,
        rm: Rm,
    ) {
        if op.accesses_memory() || op.effect() != Effect::Pure {
            self.mark(op.site);
        }
        if self.is_legacy(op) {
            self.asm.legacy(encoding, reg, rm);
        } else {
            self.asm.vex(encoding, VectorWidth::of(op.size), reg, second, rm);
        }
    }

    /// `dst = f(a, source)`, where `a` may be absent.
    #[inline]
    fn compute(&mut self, op: &Op, encoding: Encoding, source: Rm) {
        let (result, second) = match op.a {
            Operand::None => (self.vector_output(op), RegField::UNUSED),
            _ if self.is_legacy(op) => (self.vector_accumulator(op), RegField::UNUSED),
            _ => {
                let second = self.in_vector(op, op.a);
                (self.vector_output(op), second.into())
            }
        };
        self.vector_instruction(op, encoding, result, second, source);
        self.write_back_vector(op.dst, result);
    }

    /// Copies a pinned register straight to the slot of one that is not, if that is all that `op` does.
    fn spill_whole(&mut self, op: &Op) -> bool {
        let (Operand::Reg(dst), Operand::Reg(source), width) = (op.dst, op.b, self.vector_width()) else {
            return false;
        };
        let (None, Some(source)) = (self.vector_holder(dst), self.vector_holder(source)) else { return false };
        if op.size < Size::V256 || op.size.bytes() < width.bytes() {
            return false;
        }
        spill(self.asm, width, dst, source);
        true
    }

    fn selected(&mut self, op: &Op, operation: VectorOp, legacy: Encoding) {
        let encoding = if self.is_legacy(op) {
            if op.c.reg().and_then(|reg| self.pinned_vector(reg)) != Some(XMM0) {
                let implied = self.take_vector(XMM0);
                self.load_vector(implied, op.c);
            }
            legacy
        } else {
            let selector = self.in_vector(op, op.c);
            let vex = match operation {
                VectorOp::Blendvps => VBLENDVPS,
                VectorOp::Blendvpd => VBLENDVPD,
                VectorOp::Pblendvb => VPBLENDVB,
                _ => legacy,
            };
            // The fourth register is in the top half of the immediate.
            vex.with_byte(selector.0 << 4)
        };
        let source = self.flexible_source(op, operation, op.b);
        self.compute(op, encoding, source);
    }

    fn shift_lanes(&mut self, op: &Op, encoding: Encoding) {
        let (result, source) = if self.is_legacy(op) {
            let result = self.vector_accumulator(op);
            (result, result)
        } else {
            let source = self.in_vector(op, op.a);
            (self.vector_output(op), source)
        };
        let count = op.b.constant().unwrap_or(0) as u8;
        self.vector_instruction(op, encoding.with_byte(count), encoding.extension, result, Rm::Xmm(source));
        self.write_back_vector(op.dst, result);
    }

    fn extract(&mut self, op: &Op, encoding: Encoding) {
        let source = self.in_vector(op, op.b);
        match op.dst {
            Operand::Reg(dst) if dst.is_vector() => {
                let result = self.vector_output(op);
                self.vector_instruction(op, encoding, source, RegField::UNUSED, Rm::Xmm(result));
                self.write_back_vector(op.dst, result);
            }
            _ => {
                let dst = if op.stores() { self.address(op) } else { self.output(op).into() };
                self.vector_instruction(op, encoding, source, RegField::UNUSED, dst);
                self.write_back(op.dst, dst);
            }
        }
    }

    fn vector_to_integer(&mut self, op: &Op, operation: VectorOp, encoding: Encoding) {
        let source = self.flexible_source(op, operation, op.b);
        let result = self.output(op);
        self.vector_instruction(op, encoding, result, RegField::UNUSED, source);
        self.write_back(op.dst, result);
    }

    fn compare_lanes(&mut self, op: &Op, operation: VectorOp, encoding: Encoding) {
        use VectorOp::*;
        if matches!(operation, Pcmpestri | Pcmpestri64 | Pcmpestrm | Pcmpestrm64) {
            self.pin(Reg::RAX, RAX);
            self.pin(Reg::RDX, RDX);
        }
        let writes_mask = matches!(operation, Pcmpistrm | Pcmpestrm | Pcmpestrm64);
        if writes_mask {
            self.pin_vector(guest_vector(XMM0));
        }
        let right = self.flexible_source(op, operation, op.b);
        let left = self.in_vector(op, op.a);
        self.vector_instruction(op, encoding, left, RegField::UNUSED, right);
        match operation {
            Pcmpistri => self.write_back(op.dst, RCX),
            Pcmpestri | Pcmpestri64 => self.write_back(Reg::RCX, RCX),
            _ if writes_mask => self.write_back_vector(guest_vector(XMM0).into(), XMM0),
            _ => {}
        }
    }

    fn masked_store(&mut self, op: &Op, operation: VectorOp, encoding: Encoding) {
        let mask = self.in_vector(op, op.a);
        let value = self.in_vector(op, op.b);
        if operation == VectorOp::Maskmovdqu {
            self.address_into_rdi(op);
            self.vector_instruction(op, encoding, value, RegField::UNUSED, Rm::Xmm(mask));
        } else {
            let address = self.address(op);
            self.vector_instruction(op, encoding, value, mask, address);
        }
    }

    pub(super) fn address_into_rdi(&mut self, op: &Op) {
        let address = self.address(op);
        if address != Rm::at(RDI, 0) {
            self.take(RDI);
            self.asm.lea(Size::B64, RDI, address);
        }
    }

    /// The base and displacement of an address whose index is a vector.
    fn base_for_vector_index(&mut self, op: &Op) -> (Option<Gpr>, i32) {
        if let Ok(near) = i32::try_from(op.address.displacement) {
            return (op.address.base.map(|base| self.in_register(op, base.into())), near);
        }
        let start = self.address(&op.at(Address { index: None, ..op.address }));
        let sum = self.scratch(op);
        self.asm.lea(Size::B64, sum, start);
        (Some(sum), 0)
    }

    fn gather(&mut self, op: &Op, encoding: Encoding) {
        let (base, displacement) = self.base_for_vector_index(op);
        let Address { index, shift, .. } = op.address;
        // The host wants three different registers.
        let index = index.map(|index| {
            let is_written = op.writes().any(|written| written == index);
            Index::Xmm(if is_written {
                self.copy_of_vector(op, index.into())
            } else {
                self.in_vector(op, index.into())
            })
        });
        let remaining = op.dst2.map_or(Operand::None, Operand::Reg);
        let [result, mask] = [(op.dst, op.a), (remaining, op.c)].map(|(dst, source)| match dst {
            Operand::Reg(reg) if dst == source && reg.number() < Xmm::COUNT => self.pin_vector(reg),
            _ => self.copy_of_vector(op, source),
        });
        self.vector_instruction(op, encoding, result, mask, Rm::Memory { base, index, shift, displacement });
        self.write_back_vector(op.dst, result);
        self.write_back_vector(remaining, mask);
    }

    /// `vzeroall` at 256 bits, and otherwise `vzeroupper`.
    fn zero_vectors(&mut self, op: &Op) {
        let width = VectorWidth::of(op.size);
        if self.state.vectors != VectorPlacement::SHARED {
            let zero = self.scratch_vector(op);
            self.asm.vex(PXOR, VectorWidth::Xmm, zero, zero, Rm::Xmm(zero));
            let kept_bytes = if width == VectorWidth::Ymm { 0 } else { 16 };
            for host in Xmm::all().filter(|&host| self.state.vectors.owner(host).is_none()) {
                let start = slot_offset(guest_vector(host)) + kept_bytes;
                self.asm.vex(MOVUPS_RM_R, width, zero, RegField::UNUSED, Rm::Context(start));
                if let Some(upper) = guest_vector(host).upper_half().filter(|_| self.host.has(Feature::Avx512F)) {
                    self.asm.store_vector(VectorWidth::Ymm, slot(upper), zero);
                }
            }
        }
        match width {
            VectorWidth::Xmm => dynasm!(self.asm ; .arch x64 ; vzeroupper),
            _ => dynasm!(self.asm ; .arch x64 ; vzeroall),
        }
    }

    /// The operand that may be in the row's [`Place`].
    #[inline]
    fn flexible_source(&mut self, op: &Op, operation: VectorOp, operand: Operand) -> Rm {
        let wants_alignment = self.is_legacy(op) && op.address.bytes == 16 && operation.form().shape != Shape::Move;
        if operand == Operand::Memory && wants_alignment && op.size != Size::Low128 {
            let (address, loaded) = (self.address(op), self.scratch_vector(op));
            self.mark(op.site);
            self.asm.load_vector(VectorWidth::Xmm, loaded, address);
            return Rm::Xmm(loaded);
        }
        let Some(reg) = operand.reg().filter(|reg| reg.is_vector()) else { return self.source(op, operand) };
        let slot_will_do = || operation.form().place == Place::Either && operation != VectorOp::Insertps;
        if self.vector_holder(reg).is_none() && slot_will_do() {
            slot(reg)
        } else {
            Rm::Xmm(self.in_vector(op, operand))
        }
    }
}
