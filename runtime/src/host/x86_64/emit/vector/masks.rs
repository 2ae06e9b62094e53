//! Operations on masks alone, on a host that has mask registers.

use plait_frontend::ir::VectorOp::{self, *};
use plait_frontend::ir::{Op, Operand, Reg, Size};

use crate::host::x86_64::assembler::{RegField, Rm};
use crate::host::x86_64::emit::Emitter;
use crate::host::x86_64::encodings::{Encoding, OpcodeMap, Prefix};
use crate::host::x86_64::registers::{Opmask, VectorWidth};

/// The host's register for one of the guest's masks. K0 also stands for none.
pub(super) fn opmask(reg: Option<Reg>) -> Opmask {
    Opmask(reg.map_or(0, |reg| reg.number() as u8))
}

/// The prefix and VEX.W say the size.
fn sized(opcode: u8, size: Size) -> Encoding {
    let prefix = if matches!(size, Size::B8 | Size::B32) { Prefix::X66 } else { Prefix::None };
    Encoding { wide: size >= Size::B32, ..Encoding::from_parts(prefix, OpcodeMap::X0F, opcode) }
}

/// They say it in another way, in a move to or from a general register.
fn sized_for_integer(opcode: u8, size: Size) -> Encoding {
    let prefix = [Prefix::X66, Prefix::None, Prefix::XF2, Prefix::XF2][size as usize];
    Encoding { prefix, wide: size == Size::B64, ..sized(opcode, size) }
}

impl Emitter<'_> {
    pub(super) fn on_masks(&mut self, op: &Op, operation: VectorOp) {
        let [dst, a, b] = [op.dst, op.a, op.b].map(|operand| opmask(operand.reg()));
        let (b, size) = (Rm::Opmask(b), op.size);
        let combine = match operation {
            Kmov => return self.move_mask(op),
            Knot => return self.asm.vex_scalar(sized(0x44, size), dst, RegField::UNUSED, b),
            Kortest => return self.asm.vex_scalar(sized(0x98, size), a, RegField::UNUSED, b),
            Ktest => return self.asm.vex_scalar(sized(0x99, size), a, RegField::UNUSED, b),
            Kshiftl | Kshiftr => {
                let opcode = if operation == Kshiftl { 0x32 } else { 0x30 } + u8::from(size >= Size::B32);
                let shift = Encoding::from_parts(Prefix::X66, OpcodeMap::X0F3A, opcode);
                let shift = Encoding { wide: matches!(size, Size::B16 | Size::B64), ..shift };
                let count = op.c.constant().unwrap_or(0) as u8;
                return self.asm.vex_scalar(shift.with_byte(count), dst, RegField::UNUSED, b);
            }
            Kand => sized(0x41, size),
            Kandn => sized(0x42, size),
            Kor => sized(0x45, size),
            Kxnor => sized(0x46, size),
            Kxor => sized(0x47, size),
            Kadd => sized(0x4a, size),
            // Below 64 bits, it is encoded by the size of its halves.
            _ => sized(0x4b, if size == Size::B64 { size } else { Size::ALL[size as usize - 1] }),
        };
        self.asm.vex(combine, VectorWidth::Ymm, dst, a, b);
    }

    fn move_mask(&mut self, op: &Op) {
        let (dst, source) = (opmask(op.dst.reg()), opmask(op.b.reg()));
        let is_integer = |operand: Operand| operand.reg().is_some_and(|reg| !reg.is_mask());
        if op.accesses_memory() {
            let (opcode, mask) = if op.stores() { (0x91, source) } else { (0x90, dst) };
            let address = self.address(op);
            self.mark(op.site);
            self.asm.vex_scalar(sized(opcode, op.size), mask, RegField::UNUSED, address);
        } else if is_integer(op.dst) {
            let result = self.output(op);
            self.asm.vex_scalar(sized_for_integer(0x93, op.size), result, RegField::UNUSED, Rm::Opmask(source));
            self.write_back(op.dst, result);
        } else if is_integer(op.b) {
            let integer = self.in_register(op, op.b);
            self.asm.vex_scalar(sized_for_integer(0x92, op.size), dst, RegField::UNUSED, integer.into());
        } else {
            self.asm.vex_scalar(sized(0x90, op.size), dst, RegField::UNUSED, Rm::Opmask(source));
        }
    }
}
