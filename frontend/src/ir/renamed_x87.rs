//! The forms of x87 operations that name registers, for a loop whose stack has been renamed.
//!
//! The loop *opens* the stack, which copies it to eight *slots*. Those are vector registers that a guest without AVX-512 does
//! not have. Every way out, a fault too, *closes* it, by a [`StackLayout`] that says how it stands there.
//!
//! A value has its 80 bits at the bottom of its register. Above them is the status word that its operation left, in which C1
//! says whether it was rounded up. An operation of size [`Size::V128`] has such a value as `b`; at 32 or 64 bits, `b` is a
//! float of that size.

use super::X87Op::{self, *};
use super::{Bank, Op, Opcode, Operand, Reg, Size};
use crate::state::{Registers, Vector};

pub const SLOTS: u8 = 8;
/// The slot after the stack's. It is always zero.
pub const ZERO_SLOT: u8 = SLOTS;
const FIRST_SLOT: usize = 16;
const VALUE_BYTES: usize = 10;

/// The parts of the status word. The control word masks each exception with the same bit.
const EXCEPTIONS: u16 = 0x3f;
const EXCEPTION_PENDING: u16 = 1 << 7;
const ROUNDED_UP: u16 = 1 << 9;
const TOP_SHIFT: u32 = 11;
const TOP: u16 = 7 << TOP_SHIFT;

/// Slot `i` is the register that was ST(i) when the stack was opened.
pub fn slot(number: u8) -> Reg {
    Bank::Vector.reg(FIRST_SLOT + usize::from(number))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RenamedX87 {
    /// `fxam p = layout` opens the stack. It gives 1 if the tags are not as the layout says, or an exception could trap.
    Open(StackLayout),
    /// `fnop layout`.
    Close(StackLayout),
    /// A load or arithmetic. It changes no more of the status word than the flags of exceptions, and may be speculative.
    Value,
    /// A store, comparison or conditional move, which leaves C1 in the status word. It takes the old C1 from `c`, if any.
    InOrder,
}

impl RenamedX87 {
    #[inline]
    pub fn of(op: &Op) -> Option<RenamedX87> {
        let Opcode::X87(operation) = op.opcode else { return None };
        let names_vector = [op.dst, op.b].into_iter().filter_map(Operand::reg).any(Reg::is_vector);
        match operation {
            Fxam => StackLayout::from_code(op.b.constant()? as u64).map(RenamedX87::Open),
            Fnop => StackLayout::from_code(op.b.constant()? as u64).map(RenamedX87::Close),
            _ if !names_vector => None,
            _ if makes_value(operation) => Some(RenamedX87::Value),
            _ => runs_in_order(operation).then_some(RenamedX87::InOrder),
        }
    }
}

pub fn makes_value(operation: X87Op) -> bool {
    pushes(operation) || matches!(operation, Fadd | Fsub | Fsubr | Fmul | Fdiv | Fdivr | Fchs | Fabs | Fsqrt | Frndint)
}

pub fn pushes(operation: X87Op) -> bool {
    matches!(operation, Fld | FldExtended | Fild | Fld1 | Fldz | Fldpi | Fldl2e | Fldl2t | Fldlg2 | Fldln2)
}

pub fn runs_in_order(operation: X87Op) -> bool {
    let is_store = matches!(operation, Fst | Fstp | FstpExtended | Fist | Fistp | Fisttp);
    let is_move = matches!(operation, Fcmovb | Fcmove | Fcmovbe | Fcmovu | Fcmovnb | Fcmovne | Fcmovnbe | Fcmovnu);
    is_store || is_move || matches!(operation, Fcomi | Fucomi)
}

/// How the stack stands at one point of a loop. Sets of slots have a bit for each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct StackLayout {
    /// The slots that the loop touches, and those of them that are full.
    pub used: u8,
    pub full: u8,
    /// The slot that is ST(0).
    pub top: u8,
    /// The slot that has C1, unless the status word does.
    pub rounding: Option<u8>,
}

impl StackLayout {
    /// Tells its code from that of a [`FlagsRecipe`](super::FlagsRecipe).
    const MARK: u8 = 1;
    const IN_STATUS_WORD: u8 = 0xf;

    /// It is an operand of the operations that open and close, and a site's pending write to [`Reg::OPERATION`].
    pub fn code(self) -> i32 {
        let rounding = self.rounding.unwrap_or(StackLayout::IN_STATUS_WORD);
        i32::from_le_bytes([self.used, self.full, rounding << 4 | self.top, StackLayout::MARK])
    }

    pub(crate) fn from_code(code: u64) -> Option<StackLayout> {
        let [used, full, slots, StackLayout::MARK, ..] = code.to_le_bytes() else { return None };
        Some(StackLayout { used, full, top: slots % SLOTS, rounding: Some(slots >> 4).filter(|&it| it <= ZERO_SLOT) })
    }

    /// Says whether the loop may run.
    pub fn open(self, regs: &mut Registers) -> bool {
        for number in 0..SLOTS {
            *regs.vector_mut(slot(number)) = value(regs.float.stack[usize::from(number)], regs.float.status);
        }
        *regs.vector_mut(slot(ZERO_SLOT)) = Vector::default();
        let float = &regs.float;
        let can_trap = float.control & EXCEPTIONS != EXCEPTIONS || float.status & EXCEPTION_PENDING != 0;
        let fits = !can_trap && (float.tags as u8).rotate_right(top(float.status)) & self.used == self.full;
        if !fits {
            clear_slots(regs);
        }
        fits
    }

    pub fn close(self, regs: &mut Registers) {
        if let Some(number) = self.rounding {
            regs.float.status = with_rounding_of(regs.float.status, regs.vector(slot(number)));
        }
        for position in 0..SLOTS {
            regs.float.stack[usize::from(position)] = on_stack(regs.vector(slot((self.top + position) % SLOTS)));
        }
        let float = &mut regs.float;
        let old_top = top(float.status);
        let tags = (float.tags as u8).rotate_right(old_top) & !self.used | self.full;
        float.tags = float.tags & 0xff00 | u16::from(tags.rotate_left(old_top));
        float.status = float.status & !TOP | (old_top as u16 + u16::from(self.top)) << TOP_SHIFT & TOP;
        clear_slots(regs);
    }
}

fn clear_slots(regs: &mut Registers) {
    (0..SLOTS).for_each(|number| *regs.vector_mut(slot(number)) = Vector::default());
}

fn top(status: u16) -> u32 {
    u32::from((status & TOP) >> TOP_SHIFT)
}

fn value(on_stack: [u8; 16], status: u16) -> Vector {
    let mut value = Vector::default();
    value[..VALUE_BYTES].copy_from_slice(&on_stack[..VALUE_BYTES]);
    value[VALUE_BYTES..][..2].copy_from_slice(&status.to_le_bytes());
    value
}

fn on_stack(value: &Vector) -> [u8; 16] {
    std::array::from_fn(|byte| if byte < VALUE_BYTES { value[byte] } else { 0 })
}

fn with_rounding_of(status: u16, value: &Vector) -> u16 {
    status & !ROUNDED_UP | u16::from_le_bytes([value[VALUE_BYTES], value[VALUE_BYTES + 1]]) & ROUNDED_UP
}

/// The operation on the stack that does the work of a renamed one. It finds a float that `b` holds at [`Reg::OPERAND`].
pub fn stack_form(op: &Op) -> Op {
    let bare = Op { a: Operand::None, c: Operand::None, access: super::Access::Plain, ..*op };
    let bare = if op.stores() { bare } else { bare.to(Operand::None) };
    match (op.a, op.b) {
        (Operand::Reg(_), _) if op.size == Size::V128 => bare.a(0).b(1),
        (Operand::Reg(_), _) => bare.b(Operand::Memory).at(super::Address::new(Reg::OPERAND, 0, op.size.bytes())),
        (_, Operand::Memory) => bare,
        _ => bare.b(Operand::None),
    }
}

/// What a renamed operation puts aside while its [stack form](stack_form) runs.
pub struct Borrowed {
    words: [u16; 3],
    data_pointer: u64,
}

impl Borrowed {
    /// Makes a stack of the sources of `op`. The guest's is open, so it is not needed.
    pub fn lay_out(op: &Op, regs: &mut Registers) -> Borrowed {
        let float = &regs.float;
        let borrowed = Borrowed { words: [float.status, float.tags, float.opcode], data_pointer: float.data_pointer };
        for (position, source) in [op.a, op.b].into_iter().filter_map(Operand::reg).enumerate() {
            regs.float.stack[position] = on_stack(regs.vector(source));
        }
        if let Some(source) = op.c.reg() {
            regs.float.status = with_rounding_of(regs.float.status, regs.vector(source));
        }
        regs.float.status &= !TOP;
        regs.float.tags = 0b11;
        borrowed
    }

    /// Gives `op` its results, unless it has faulted.
    pub fn give_back(self, op: &Op, has_faulted: bool, regs: &mut Registers) {
        let left = regs.float.status;
        [regs.float.status, regs.float.tags, regs.float.opcode] = self.words;
        regs.float.data_pointer = self.data_pointer;
        if has_faulted {
            return;
        }
        let changed = if RenamedX87::of(op) == Some(RenamedX87::Value) { EXCEPTIONS } else { EXCEPTIONS | ROUNDED_UP };
        regs.float.status = regs.float.status & !changed | left & changed;
        if let Some(dst) = op.dst.reg() {
            *regs.vector_mut(dst) = value(regs.float.stack[0], left);
        }
    }
}
