//! x87 operations. Inside translated code the host's FPU holds the guest's stack, status and control words, so each is
//! the host's instruction, in all 80 bits.
//!
//! The FPU's own record of the last instruction points into translated code, so the guest's is kept apart: in the side
//! table for as long as possible, and then in its slot.

use std::num::NonZeroU64;

use plait_frontend::ir::X87Op::{self, *};
use plait_frontend::ir::{Address, Effect, Exchanges, Op, Opcode, Operand, Reg, Side, Size};

use super::Emitter;
use super::mmx::number;
use crate::host::x86_64::assembler::Rm;
use crate::host::x86_64::encodings::{
    CVTPD2PI, CVTPI2PD, CVTPI2PS, CVTPS2PI, CVTTPD2PI, CVTTPS2PI, Encoding, FNSTSW_AX, FWAIT, MOVDQ2Q, MOVQ2DQ, XCHG,
};
use crate::host::x86_64::placement::slot;
use crate::host::x86_64::registers::{RAX, RCX};

impl Emitter<'_> {
    pub(super) fn x87(&mut self, op: &Op, operation: X87Op) {
        let site = &self.region[op.site];
        let exchanges = Exchanges::of(op).unwrap_or_default();
        let before = exchanges.on(Side::Before).count() as u64 * u64::from(Exchanges::INSTRUCTION_BYTES);
        self.exchanges(op, site.address.wrapping_sub(before), exchanges.on(Side::Before));
        self.x87_instruction(op, operation);
        if matches!(operation, Fninit | Fnsave) {
            self.store_x87_pointer(0);
        } else if operation.is_remembered() {
            self.state.x87_pointer = NonZeroU64::new(site.address);
        }
        self.exchanges(op, site.address + u64::from(site.length), exchanges.on(Side::After));
        if op.guard.is_some() {
            self.settle_x87_pointer(&[]);
        }
    }

    /// The host renames its stack as it decodes, so these have no latency there either.
    fn exchanges(&mut self, op: &Op, first: u64, others: impl Iterator<Item = u8>) {
        for (other, position) in others.zip(0..) {
            let address = first.wrapping_add(position * u64::from(Exchanges::INSTRUCTION_BYTES));
            self.mark_as(address, op.site);
            self.asm.extend(register_form(Fxch, 0, other).to_be_bytes());
            self.state.x87_pointer = NonZeroU64::new(address);
        }
    }

    fn x87_instruction(&mut self, op: &Op, operation: X87Op) {
        match operation {
            Mmx(operation) => self.mmx(op, operation),
            Movq2dq => self.between_mmx_and_xmm(op, MOVQ2DQ),
            Movdq2q => self.between_mmx_and_xmm(op, MOVDQ2Q),
            Cvtpi2ps => self.between_mmx_and_xmm(op, CVTPI2PS),
            Cvtpi2pd => self.between_mmx_and_xmm(op, CVTPI2PD),
            Cvtps2pi => self.between_mmx_and_xmm(op, CVTPS2PI),
            Cvtpd2pi => self.between_mmx_and_xmm(op, CVTPD2PI),
            Cvttps2pi => self.between_mmx_and_xmm(op, CVTTPS2PI),
            Cvttpd2pi => self.between_mmx_and_xmm(op, CVTTPD2PI),
            Fnstsw if !op.stores() => self.status_word(op),
            Fnstenv | Fnsave | Fldenv | Frstor => self.environment(op, operation),
            Wait => self.fixed(op, &FWAIT),
            _ if op.accesses_memory() => {
                let address = self.address(op);
                self.on_memory(op, operation, address);
            }
            _ => self.fixed(op, &register_form(operation, number(op.a), number(op.b)).to_be_bytes()),
        }
    }

    /// Brings the instruction pointer's slot up to date, unless `rest` replaces it before anything can look.
    pub(super) fn settle_x87_pointer(&mut self, rest: &[Op]) {
        let Some(pointer) = self.state.x87_pointer else { return };
        let is_x87 = |op: &Op| matches!(op.opcode, Opcode::X87(_));
        let next = rest.iter().find(|op| op.exit.is_some() || op.effect() == Effect::Barrier || is_x87(op));
        if !next.is_some_and(|next| is_x87(next) && next.guard.is_none()) {
            self.store_x87_pointer(pointer.get());
        }
    }

    fn store_x87_pointer(&mut self, pointer: u64) {
        self.asm.constant(RCX, pointer);
        self.asm.store(Size::B64, slot(Reg::X87_POINTER), RCX);
        self.state.x87_pointer = None;
    }

    fn fixed(&mut self, op: &Op, bytes: &[u8]) {
        self.mark(op.site);
        self.asm.extend(bytes);
    }

    fn on_memory(&mut self, op: &Op, operation: X87Op, address: Rm) {
        let (opcode, extension) = memory_form(operation, op.size);
        let narrow = op.size == Size::B16 && matches!(operation, Fnstenv | Fnsave | Fldenv | Frstor);
        self.mark(op.site);
        self.asm.legacy_rm(Encoding { narrow, ..Encoding::extended(opcode.into(), extension) }, address);
    }

    fn status_word(&mut self, op: &Op) {
        let result = self.accumulator(op);
        if result == RAX {
            self.asm.extend(FNSTSW_AX);
        } else {
            let swap = XCHG.sized(Size::B64);
            self.asm.legacy(swap, RAX, result);
            self.asm.extend(FNSTSW_AX);
            self.asm.legacy(swap, RAX, result);
        }
        self.write_back(op.dst, result);
    }

    /// The host's instruction, and then the guest's instruction pointer to or from its field, which cannot fault.
    fn environment(&mut self, op: &Op, operation: X87Op) {
        self.settle_x87_pointer(&[]);
        let address = self.address(op);
        self.on_memory(op, operation, address);
        self.taken = 0;
        let displacement = op.address.displacement.wrapping_add(3 * i64::from(op.size.bytes()));
        let field = self.address(&op.at(Address { displacement, ..op.address }));
        if op.dst == Operand::Memory {
            let pointer = self.in_register(op, Reg::X87_POINTER.into());
            self.asm.store(op.size, field, pointer);
        } else {
            self.asm.load_extended(op.size, RCX, field);
            self.write_back(Reg::X87_POINTER, RCX);
        }
    }
}

/// The extension of the opcode that selects one of the eight basic operations.
fn basic(operation: X87Op) -> Option<u8> {
    Some(match operation {
        Fadd | Faddp | Fiadd => 0,
        Fmul | Fmulp | Fimul => 1,
        Fcom | Ficom => 2,
        Fcomp | Ficomp => 3,
        Fsub | Fsubp | Fisub => 4,
        Fsubr | Fsubrp | Fisubr => 5,
        Fdiv | Fdivp | Fidiv => 6,
        Fdivr | Fdivrp | Fidivr => 7,
        _ => return None,
    })
}

/// The opcode and its extension.
fn memory_form(operation: X87Op, size: Size) -> (u8, u8) {
    // The opcodes of `fadd` and `fiadd`, which the loads and stores follow.
    let float = if size == Size::B32 { 0xd8 } else { 0xdc };
    let integer = if size == Size::B32 { 0xda } else { 0xde };
    let basic = basic(operation).unwrap_or(0);
    match (operation, size) {
        (Fld, _) => (float + 1, 0),
        (Fst, _) => (float + 1, 2),
        (Fstp, _) => (float + 1, 3),
        (Fild, Size::B64) => (0xdf, 5),
        (Fisttp, Size::B64) => (0xdd, 1),
        (Fistp, Size::B64) => (0xdf, 7),
        (Fild, _) => (integer + 1, 0),
        (Fisttp, _) => (integer + 1, 1),
        (Fist, _) => (integer + 1, 2),
        (Fistp, _) => (integer + 1, 3),
        (FldExtended, _) => (0xdb, 5),
        (FstpExtended, _) => (0xdb, 7),
        (Fbld, _) => (0xdf, 4),
        (Fbstp, _) => (0xdf, 6),
        (Fldenv, _) => (0xd9, 4),
        (Fldcw, _) => (0xd9, 5),
        (Fnstenv, _) => (0xd9, 6),
        (Fnstcw, _) => (0xd9, 7),
        (Frstor, _) => (0xdd, 4),
        (Fnsave, _) => (0xdd, 6),
        (Fnstsw, _) => (0xdd, 7),
        (Fiadd | Fimul | Ficom | Ficomp | Fisub | Fisubr | Fidiv | Fidivr, _) => (integer, basic),
        _ => (float, basic),
    }
}

/// Both bytes of the instruction.
#[rustfmt::skip]
fn register_form(operation: X87Op, dst: u8, source: u8) -> u16 {
    let (dst, source) = (u16::from(dst), u16::from(source));
    if let Some(basic) = basic(operation).map(u16::from) {
        // Towards ST(i), the codes for subtraction and division trade places with their reverses.
        let towards_dst = (basic ^ basic >> 2) << 3 | dst;
        return match operation {
            Faddp | Fmulp | Fsubp | Fsubrp | Fdivp | Fdivrp => 0xdec0 | towards_dst,
            _ if dst != 0 => 0xdcc0 | towards_dst,
            _ => 0xd8c0 | basic << 3 | source,
        };
    }
    source | match operation {
        Fld => 0xd9c0, Fxch => 0xd9c8, Fst => 0xddd0, Fstp => 0xddd8, Fstpnce => 0xd9d8,
        Ffree => 0xddc0, Ffreep => 0xdfc0, Fucom => 0xdde0, Fucomp => 0xdde8,
        Fcomi => 0xdbf0, Fcomip => 0xdff0, Fucomi => 0xdbe8, Fucomip => 0xdfe8,
        Fcmovb => 0xdac0, Fcmove => 0xdac8, Fcmovbe => 0xdad0, Fcmovu => 0xdad8,
        Fcmovnb => 0xdbc0, Fcmovne => 0xdbc8, Fcmovnbe => 0xdbd0, Fcmovnu => 0xdbd8,
        Fchs => 0xd9e0, Fabs => 0xd9e1, Ftst => 0xd9e4, Fxam => 0xd9e5,
        Fld1 => 0xd9e8, Fldl2t => 0xd9e9, Fldl2e => 0xd9ea, Fldpi => 0xd9eb,
        Fldlg2 => 0xd9ec, Fldln2 => 0xd9ed, Fldz => 0xd9ee,
        F2xm1 => 0xd9f0, Fyl2x => 0xd9f1, Fptan => 0xd9f2, Fpatan => 0xd9f3,
        Fxtract => 0xd9f4, Fprem1 => 0xd9f5, Fdecstp => 0xd9f6, Fincstp => 0xd9f7,
        Fprem => 0xd9f8, Fyl2xp1 => 0xd9f9, Fsqrt => 0xd9fa, Fsincos => 0xd9fb,
        Frndint => 0xd9fc, Fscale => 0xd9fd, Fsin => 0xd9fe, Fcos => 0xd9ff,
        Fcompp => 0xded9, Fucompp => 0xdae9, Fnclex => 0xdbe2, Fninit => 0xdbe3, Emms => 0x0f77,
        // `fnop`, which is also all that remains of an operation that lacks its memory operand.
        _ => return 0xd9d0,
    }
}
