//! Vector operations. The row's shape says which operand goes in which field of the host instruction.

mod encodings;
mod operands;

use plait_frontend::features::Feature;
use plait_frontend::ir::{Address, Bank, Effect, Op, Operand, Place, Reg, Shape, Size, VectorOp};

use super::Emitter;
use crate::host::x86_64::assembler::{Encoding, RAX, RCX, RDI, RDX, Rm};
use crate::host::x86_64::placement::{slot, slot_offset};
pub(super) use encodings::encoding;

/// The form of `pextrw` that is older than SSE4.1. It has its destination in the `reg` field.
pub(super) const EXTRACT_WORD: Encoding = Encoding::new(0x66_0fc5);

impl Emitter<'_> {
    pub(super) fn vector(&mut self, op: &Op, operation: VectorOp) {
        let form = operation.form();
        let (mut encoding, extension) = encoding(operation);
        if form.has_immediate {
            encoding = encoding.with_byte(op.c.constant().unwrap_or(0) as u8);
        }
        match form.shape {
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
                let work = self.vector_accumulator(op);
                self.vector_instruction(op, encoding, work, second, third);
                self.deliver_vector(op.dst, work);
            }
            Shape::Shift => self.shift_lanes(op, encoding, extension),
            Shape::Extract if operation == VectorOp::Pextrw && !op.stores() => {
                self.vector_to_integer(op, operation, EXTRACT_WORD.with_byte(encoding.immediate as u8));
            }
            Shape::Extract => self.extract(op, encoding),
            Shape::ToInteger => self.vector_to_integer(op, operation, encoding),
            Shape::Compare => self.compare_lanes(op, operation, encoding),
            Shape::MaskedStore => self.masked_store(op, operation, encoding),
            Shape::Gather => self.gather(op, encoding),
            Shape::Control if operation == VectorOp::Vzeroupper => self.zero_vectors(op),
            Shape::Control => {
                let address = self.address(op);
                self.vector_instruction(op, encoding, extension, 0, address);
            }
        }
    }

    /// Without AVX there are no upper halves, so a legacy instruction does for a move of any width.
    fn is_legacy(&self, op: &Op) -> bool {
        op.size == Size::Low128 || !self.host.has(Feature::Avx)
    }

    #[inline]
    pub(super) fn vector_instruction(&mut self, op: &Op, encoding: Encoding, reg: u8, second: u8, rm: Rm) {
        if op.accesses_memory() || op.effect() != Effect::Pure {
            self.mark(op.site);
        }
        if self.is_legacy(op) {
            self.asm.legacy(encoding, reg, rm);
        } else {
            self.asm.vex(encoding, op.size == Size::V256, reg, second, rm);
        }
    }

    /// `dst = f(a, source)`, where `a` may be absent.
    #[inline]
    fn compute(&mut self, op: &Op, encoding: Encoding, source: Rm) {
        let (work, second) = match op.a {
            Operand::None => (self.vector_output(op), 0),
            _ if self.is_legacy(op) => (self.vector_accumulator(op), 0),
            _ => {
                let second = self.in_vector(op, op.a);
                (self.vector_output(op), second)
            }
        };
        self.vector_instruction(op, encoding, work, second, source);
        self.deliver_vector(op.dst, work);
    }

    /// Copies a pinned register straight to the slot of one that is not, if that is all that `op` does.
    fn spill_whole(&mut self, op: &Op) -> bool {
        let (Size::V256, Operand::Reg(dst), Operand::Reg(source)) = (op.size, op.dst, op.b) else { return false };
        let (None, Some(source)) = (self.pinned_vector(dst), self.pinned_vector(source)) else { return false };
        self.move_vector(true, source, slot(dst));
        true
    }

    fn selected(&mut self, op: &Op, operation: VectorOp, legacy: Encoding) {
        let encoding = if self.is_legacy(op) {
            if op.c.reg().and_then(|reg| self.pinned_vector(reg)) != Some(0) {
                let implied = self.take_vector(0);
                self.load_vector(implied, op.c);
            }
            legacy
        } else {
            let selector = self.in_vector(op, op.c);
            let listed = match operation {
                VectorOp::Blendvps => 0x660f_3a4a,
                VectorOp::Blendvpd => 0x660f_3a4b,
                _ => 0x660f_3a4c,
            };
            Encoding::new(listed).with_byte(selector << 4)
        };
        let source = self.flexible_source(op, operation, op.b);
        self.compute(op, encoding, source);
    }

    fn shift_lanes(&mut self, op: &Op, encoding: Encoding, extension: u8) {
        let (work, source) = if self.is_legacy(op) {
            let work = self.vector_accumulator(op);
            (work, work)
        } else {
            let source = self.in_vector(op, op.a);
            (self.vector_output(op), source)
        };
        let count = op.b.constant().unwrap_or(0) as u8;
        self.vector_instruction(op, encoding.with_byte(count), extension, work, Rm::Reg(source));
        self.deliver_vector(op.dst, work);
    }

    fn extract(&mut self, op: &Op, encoding: Encoding) {
        let source = self.in_vector(op, op.b);
        match op.dst {
            Operand::Reg(dst) if dst.is_vector() => {
                let work = self.vector_output(op);
                self.vector_instruction(op, encoding, source, 0, Rm::Reg(work));
                self.deliver_vector(op.dst, work);
            }
            _ => {
                let dst = if op.stores() { self.address(op) } else { self.output(op).into() };
                self.vector_instruction(op, encoding, source, 0, dst);
                self.deliver(op.dst, dst);
            }
        }
    }

    fn vector_to_integer(&mut self, op: &Op, operation: VectorOp, encoding: Encoding) {
        let source = self.flexible_source(op, operation, op.b);
        let work = self.output(op);
        self.vector_instruction(op, encoding, work.0, 0, source);
        self.deliver(op.dst, work);
    }

    fn compare_lanes(&mut self, op: &Op, operation: VectorOp, encoding: Encoding) {
        use VectorOp::*;
        if matches!(operation, Pcmpestri | Pcmpestri64 | Pcmpestrm | Pcmpestrm64) {
            self.pin(Reg::RAX, RAX);
            self.pin(Reg::RDX, RDX);
        }
        let mask = matches!(operation, Pcmpistrm | Pcmpestrm | Pcmpestrm64).then(|| Bank::Vector.reg(0));
        let mask = mask.map(|mask| (mask, self.pin_vector(mask)));
        let right = self.flexible_source(op, operation, op.b);
        let left = self.in_vector(op, op.a);
        self.vector_instruction(op, encoding, left, 0, right);
        match (operation, mask) {
            (Pcmpistri, _) => self.deliver(op.dst, RCX),
            (Pcmpestri | Pcmpestri64, _) => self.deliver(Reg::RCX, RCX),
            (_, Some((mask, work))) => self.deliver_vector(mask.into(), work),
            _ => {}
        }
    }

    fn masked_store(&mut self, op: &Op, operation: VectorOp, encoding: Encoding) {
        let (mask, value) = (self.in_vector(op, op.a), self.in_vector(op, op.b));
        if operation == VectorOp::Maskmovdqu {
            self.address_into_rdi(op);
            self.vector_instruction(op, encoding, value, 0, Rm::Reg(mask));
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

    fn gather(&mut self, op: &Op, encoding: Encoding) {
        let Address { base, index, shift, displacement, .. } = op.address;
        let (base, displacement) = match i32::try_from(displacement) {
            Ok(near) => (base.map(|base| self.in_register(op, base.into())), near),
            Err(_) => {
                let start = self.address(&op.at(Address { index: None, ..op.address }));
                let sum = self.scratch(op);
                self.asm.lea(Size::B64, sum, start);
                (Some(sum), 0)
            }
        };
        // The host wants three different registers.
        let index = index.map(|index| match op.writes().any(|written| written == index) {
            true => self.copy_of_vector(op, index.into()),
            false => self.in_vector(op, index.into()),
        });
        let remaining = op.dst2.map_or(Operand::None, Operand::Reg);
        let [work, mask] = [(op.dst, op.a), (remaining, op.c)].map(|(dst, source)| match dst {
            Operand::Reg(reg) if dst == source && reg.number() < 16 => self.pin_vector(reg),
            _ => self.copy_of_vector(op, source),
        });
        self.vector_instruction(op, encoding, work, mask, Rm::Memory { base, index, shift, displacement });
        self.deliver_vector(op.dst, work);
        self.deliver_vector(remaining, mask);
    }

    fn zero_vectors(&mut self, op: &Op) {
        let is_whole = op.size == Size::V256;
        if self.state.vectors != u16::MAX {
            let zero = self.scratch_vector(op);
            self.asm.vex(encoding(VectorOp::Pxor).0, false, zero, zero, Rm::Reg(zero));
            for number in (0..16).filter(|number| self.state.vectors >> number & 1 == 0) {
                let start = slot_offset(Bank::Vector.reg(number)) + if is_whole { 0 } else { 16 };
                self.asm.vex(Encoding::new(0x0f11), is_whole, zero, 0, Rm::Context(start));
            }
        }
        self.asm.extend([0xc5, if is_whole { 0xfc } else { 0xf8 }, 0x77]);
    }

    /// The operand that may be in the row's [`Place`].
    #[inline]
    fn flexible_source(&mut self, op: &Op, operation: VectorOp, operand: Operand) -> Rm {
        let Some(reg) = operand.reg().filter(|reg| reg.is_vector()) else { return self.source(op, operand) };
        let slot_will_do = || operation.form().place == Place::Either && operation != VectorOp::Insertps;
        if self.pinned_vector(reg).is_none() && slot_will_do() {
            slot(reg)
        } else {
            Rm::Reg(self.in_vector(op, operand))
        }
    }
}
