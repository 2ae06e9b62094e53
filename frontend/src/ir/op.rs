//! One operation and its operands.

use super::renamed_x87::RenamedX87;
use super::{Class, Effect, ExitId, FlagUse, Mask, Opcode, Reg, Rounding, SiteId};

/// The width that an operation works at.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Size {
    B8,
    B16,
    B32,
    B64,
    /// The low 128 bits of a vector. The rest of the result comes from `a`, as in legacy SSE.
    Low128,
    /// 128 bits, with the rest of the result zeroed.
    V128,
    /// 256 bits, with the rest of the result zeroed.
    V256,
    /// Only the vectors that have an [upper half](Reg::upper_half) hold this much.
    V512,
}

impl Size {
    pub const ALL: [Size; 8] =
        [Size::B8, Size::B16, Size::B32, Size::B64, Size::Low128, Size::V128, Size::V256, Size::V512];

    pub const fn bytes(self) -> u8 {
        [1, 2, 4, 8, 16, 16, 32, 64][self as usize]
    }

    pub const fn bits(self) -> u32 {
        self.bytes() as u32 * 8
    }

    /// The bits of a scalar that the size covers.
    pub const fn mask(self) -> u64 {
        if self.bits() >= 64 { u64::MAX } else { (1 << self.bits()) - 1 }
    }

    /// Whether a result of this size keeps the upper bits of its register.
    pub const fn merges(self) -> bool {
        matches!(self, Size::B8 | Size::B16 | Size::Low128)
    }

    /// The bits of a count that a scalar shift of this size uses.
    pub(crate) fn shift_count_mask(self) -> i64 {
        if self == Size::B64 { 63 } else { 31 }
    }

    pub fn name(self) -> &'static str {
        ["8", "16", "32", "64", "low128", "128", "256", "512"][self as usize]
    }
}

/// `base + (index << shift) + displacement`, in 64 bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Address {
    pub base: Option<Reg>,
    pub index: Option<Reg>,
    pub shift: u8,
    /// How many bytes are accessed there.
    pub bytes: u8,
    pub displacement: i64,
}

impl Address {
    pub fn new(base: Reg, displacement: i64, bytes: u8) -> Address {
        Address { base: Some(base), displacement, bytes, ..Address::default() }
    }

    pub fn absolute(address: u64, bytes: u8) -> Address {
        Address { displacement: address as i64, bytes, ..Address::default() }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Operand {
    #[default]
    None,
    Reg(Reg),
    Constant(i64),
    /// Memory at the operation's address. As both `dst` and `a`, it makes a read-modify-write.
    Memory,
}

impl Operand {
    pub fn reg(self) -> Option<Reg> {
        match self {
            Operand::Reg(reg) => Some(reg),
            _ => None,
        }
    }

    pub fn constant(self) -> Option<i64> {
        match self {
            Operand::Constant(value) => Some(value),
            _ => None,
        }
    }
}

impl From<Reg> for Operand {
    fn from(reg: Reg) -> Operand {
        Operand::Reg(reg)
    }
}

impl From<i64> for Operand {
    fn from(value: i64) -> Operand {
        Operand::Constant(value)
    }
}

/// How an operation accesses memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Access {
    #[default]
    Plain,
    /// Atomic, and a fence.
    Locked,
    /// `ld.s`: a fault sets the destination's NaT bit. On floating-point arithmetic, so does any change that it would make
    /// to MXCSR, which it never makes.
    Speculative,
    /// `ld.a`: enters the load in the ALAT.
    Advanced,
    /// `ld.sa`: both.
    SpeculativeAdvanced,
    /// `ld.c`: loads only if the destination has no ALAT entry.
    Check,
}

/// `(guard) dst, dst2, flags_out = opcode.size a, b, c, flags_in`.
///
/// All inputs are read before any output is written, and an operation that faults writes nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Op {
    pub opcode: Opcode,
    pub size: Size,
    pub access: Access,
    /// A predicate. If it is 0, the operation does nothing.
    pub guard: Option<Reg>,
    pub dst: Operand,
    pub dst2: Option<Reg>,
    pub a: Operand,
    pub b: Operand,
    pub c: Operand,
    pub flags_in: Option<Reg>,
    /// Absent when nothing needs the flags that the opcode makes.
    pub flags_out: Option<Reg>,
    pub address: Address,
    /// The guest instruction that this belongs to.
    pub site: SiteId,
    pub exit: Option<ExitId>,
    pub mask: Option<Mask>,
    /// Whether the memory operand is one element, of the address's width, that stands for a vector full of it.
    pub broadcast: bool,
    pub rounding: Option<Rounding>,
    /// The immediate of a vector operation that has three other sources.
    pub immediate: u8,
}

// Every stage copies operations.
const _: () = assert!(size_of::<Op>() <= 128);

impl Op {
    /// An operation with no operands yet, that uses the guest's flags as its opcode says.
    #[inline]
    pub fn new(opcode: Opcode, size: Size) -> Op {
        let flags = opcode.properties().flags;
        Op {
            opcode,
            size,
            access: Access::Plain,
            guard: None,
            dst: Operand::None,
            dst2: None,
            a: Operand::None,
            b: Operand::None,
            c: Operand::None,
            flags_in: matches!(flags, FlagUse::Reads | FlagUse::Updates).then_some(Reg::FLAGS),
            flags_out: matches!(flags, FlagUse::Writes | FlagUse::Updates).then_some(Reg::FLAGS),
            address: Address::default(),
            site: SiteId(0),
            exit: None,
            mask: None,
            broadcast: false,
            rounding: None,
            immediate: 0,
        }
    }

    pub fn to(self, dst: impl Into<Operand>) -> Op {
        Op { dst: dst.into(), ..self }
    }

    pub fn and_to(self, dst2: Reg) -> Op {
        Op { dst2: Some(dst2), ..self }
    }

    pub fn a(self, a: impl Into<Operand>) -> Op {
        Op { a: a.into(), ..self }
    }

    pub fn b(self, b: impl Into<Operand>) -> Op {
        Op { b: b.into(), ..self }
    }

    pub fn c(self, c: impl Into<Operand>) -> Op {
        Op { c: c.into(), ..self }
    }

    pub fn at(self, address: Address) -> Op {
        Op { address, ..self }
    }

    /// The same operation, neither reading nor writing flags.
    pub fn flagless(self) -> Op {
        Op { flags_in: None, flags_out: None, ..self }
    }

    #[inline]
    pub fn loads(&self) -> bool {
        [self.a, self.b, self.c].iter().any(|source| matches!(source, Operand::Memory))
    }

    pub fn stores(&self) -> bool {
        matches!(self.dst, Operand::Memory)
    }

    pub fn accesses_memory(&self) -> bool {
        self.loads() || self.stores()
    }

    #[inline]
    pub fn effect(&self) -> Effect {
        self.opcode.properties().effect
    }

    /// The opcode's class, except that anything which touches memory counts as a load or a store.
    #[inline(always)]
    pub fn class(&self) -> Class {
        match self.opcode.properties().class {
            class @ (Class::Branch | Class::Check | Class::System) => class,
            _ if self.stores() => Class::Store,
            _ if self.loads() => Class::Load,
            class => class,
        }
    }

    /// Whether it is floating-point arithmetic from registers to a vector, and so may be [`Access::Speculative`].
    pub fn is_float_arithmetic(&self) -> bool {
        let names_registers =
            matches!(self.opcode, Opcode::Vector(_)) || RenamedX87::of(self) == Some(RenamedX87::Value);
        let makes_vector = names_registers && self.dst.reg().is_some_and(Reg::is_vector);
        makes_vector && self.effect() == Effect::Floating && !self.accesses_memory() && !self.needs_avx512()
    }

    /// Whether it only copies, or works on a frame, as most of an unoptimised program's operations do.
    pub fn is_stack_traffic(&self) -> bool {
        let has_slot = self.has_frame_slot();
        match self.opcode {
            Opcode::Move => has_slot || self.size == Size::B64 && !self.accesses_memory(),
            Opcode::Lea | Opcode::BranchIfDifferent => has_slot,
            Opcode::Add | Opcode::Sub => self.dst == Operand::Reg(Reg::RSP),
            _ => false,
        }
    }

    /// Whether it reads or writes a slot of a frame, and not as a push or a pop might.
    pub fn uses_variable(&self) -> bool {
        let may_push_or_pop = self.address.base == Some(Reg::RSP) && matches!(self.address.displacement, -8 | 0);
        self.has_frame_slot() && !may_push_or_pop && self.accesses_memory()
    }

    fn has_frame_slot(&self) -> bool {
        matches!(self.address.base, Some(Reg::RSP | Reg::RBP)) && self.address.index.is_none()
    }

    /// Whether the guest can see a fault here.
    pub fn may_fault(&self) -> bool {
        let defers = matches!(self.access, Access::Speculative | Access::SpeculativeAdvanced);
        !defers && (self.accesses_memory() || !matches!(self.effect(), Effect::Pure | Effect::Control))
    }

    /// The registers that it names as inputs, with repeats. On hot paths, use `for_each` on this and on
    /// [`Op::writes`]: it compiles to faster code than a `for` loop does.
    #[inline]
    pub fn reads(&self) -> impl Iterator<Item = Reg> + use<> {
        let Address { base, index, .. } = self.address;
        // No operation has both flags and a mask to read.
        let (flags_or_mask, merged) = self.mask.map_or((self.flags_in, None), |mask| (Some(mask.reg()), self.merged()));
        [self.a.reg(), self.b.reg(), self.c.reg(), base, index, flags_or_mask, merged, self.guard].into_iter().flatten()
    }

    #[inline]
    pub fn writes(&self) -> impl Iterator<Item = Reg> + use<> {
        [self.dst.reg(), self.dst2, self.flags_out].into_iter().flatten()
    }

    /// It leaves the mask, and a destination that is [merged](Op::merged).
    pub fn rename_reads(&mut self, mut rename: impl FnMut(Reg) -> Reg) {
        for source in [&mut self.a, &mut self.b, &mut self.c] {
            if let Operand::Reg(reg) = source {
                *reg = rename(*reg);
            }
        }
        for reg in [&mut self.address.base, &mut self.address.index, &mut self.flags_in, &mut self.guard] {
            *reg = reg.map(&mut rename);
        }
    }

    pub fn rename_writes(&mut self, mut rename: impl FnMut(Reg) -> Reg) {
        if let Operand::Reg(reg) = &mut self.dst {
            *reg = rename(*reg);
        }
        for reg in [&mut self.dst2, &mut self.flags_out] {
            *reg = reg.map(&mut rename);
        }
    }
}
