//! Whether two accesses of a trace overlap, judged by what their addresses are built from.

use plait_frontend::ir::{Access, Address, Bank, Effect, Op, Opcode, Operand, Reg, Rotation, Size};

use crate::registers::RegMap;

const PAGE_SIZE: u64 = 4096;

/// A symbol plus a constant.
#[derive(Clone, Copy, Default)]
struct Term {
    /// Equal symbols are equal values. The symbol 0 is the value 0.
    symbol: u32,
    offset: i64,
}

/// `base + (index << shift)`, in symbols.
#[derive(Clone, Copy, PartialEq, Eq)]
struct SymbolicAddress {
    base: u32,
    index: u32,
    shift: u8,
}

/// The bytes that an access touches.
#[derive(Clone, Copy)]
pub(crate) struct MemoryLocation {
    symbolic: SymbolicAddress,
    offset: i64,
    bytes: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Overlap {
    Never,
    Maybe,
    Always,
}

impl MemoryLocation {
    /// How far on from this `other` starts, if that is known.
    pub fn distance_to(&self, other: &MemoryLocation) -> Option<i64> {
        (self.symbolic == other.symbolic && self.bytes != 0 && other.bytes != 0)
            .then(|| other.offset.wrapping_sub(self.offset))
    }

    pub fn overlap(&self, other: &MemoryLocation) -> Overlap {
        match self.distance_to(other) {
            None => Overlap::Maybe,
            Some(distance) if self.meets(other, distance, u64::MAX) => Overlap::Always,
            Some(_) => Overlap::Never,
        }
    }

    /// The same in shared memory, where two pages may be one.
    pub fn overlap_if_shared(&self, other: &MemoryLocation) -> Overlap {
        match (self.overlap(other), self.distance_to(other)) {
            (Overlap::Never, Some(distance)) if self.meets(other, distance, PAGE_SIZE - 1) => Overlap::Maybe,
            (overlap, _) => overlap,
        }
    }

    /// Whether the two have a byte in common, if only the address bits in `mask` count.
    fn meets(&self, other: &MemoryLocation, distance: i64, mask: u64) -> bool {
        let distance = distance.cast_unsigned();
        distance & mask < self.bytes.into() || distance.wrapping_neg() & mask < other.bytes.into()
    }
}

/// Local value numbering, for addresses: it follows each register through a trace as a symbol plus a constant.
#[derive(Clone, Default)]
pub(crate) struct AddressTracker {
    /// A register that is absent has its value from the trace's entrance.
    terms: RegMap<Option<Term>>,
    symbols: u32,
}

impl AddressTracker {
    pub fn clear(&mut self) {
        self.terms.clear();
        self.symbols = 0;
    }

    fn term(&self, reg: Option<Reg>) -> Term {
        reg.map_or(Term::default(), |reg| {
            self.terms.get(reg).unwrap_or(Term { symbol: reg.index() as u32 + 1, offset: 0 })
        })
    }

    /// Where an operation that comes next accesses memory.
    pub fn location(&self, op: &Op) -> MemoryLocation {
        let Address { base, index, shift, bytes, displacement } = op.address;
        let is_plain = op.access != Access::Locked && !index.is_some_and(Reg::is_vector);
        let (base, index) = (self.term(base), self.term(index));
        MemoryLocation {
            symbolic: SymbolicAddress { base: base.symbol, index: index.symbol, shift },
            offset: displacement.wrapping_add(base.offset).wrapping_add(index.offset << shift),
            bytes: if is_plain { bytes } else { 0 },
        }
    }

    /// Moves past `op`.
    pub fn advance(&mut self, op: &Op) {
        let sum = constant_sum(op).map(|(reg, addend)| {
            let term = self.term(Some(reg));
            Term { offset: term.offset.wrapping_add(addend), ..term }
        });
        if op.effect() == Effect::Barrier {
            for number in 0..Bank::Integer.first_temporary() {
                self.forget(Bank::Integer.reg(number));
            }
        }
        op.writes().for_each(|reg| self.forget(reg));
        if let (Some(dst), Some(_)) = (op.dst.reg(), sum) {
            *self.terms.at(dst) = sum;
        }
    }

    pub fn rotate(&mut self, rotation: Rotation) {
        let moved: Vec<(Reg, Term)> = rotation.moves().map(|(to, from)| (to, self.term(Some(from)))).collect();
        for (to, term) in moved {
            *self.terms.at(to) = Some(term);
        }
    }

    fn forget(&mut self, reg: Reg) {
        self.symbols += 1;
        *self.terms.at(reg) = Some(Term { symbol: Reg::COUNT as u32 + self.symbols, offset: 0 });
    }
}

/// The register and the constant, if the operation's result is always their 64-bit sum.
pub(crate) fn constant_sum(op: &Op) -> Option<(Reg, i64)> {
    if op.size != Size::B64 || op.guard.is_some() {
        return None;
    }
    match (op.opcode, op.a, op.b) {
        (Opcode::Move, _, Operand::Reg(source)) => Some((source, 0)),
        (Opcode::Lea, ..) if op.address.index.is_none() => Some((op.address.base?, op.address.displacement)),
        (Opcode::Add, Operand::Reg(source), Operand::Constant(addend)) => Some((source, addend)),
        (Opcode::Sub, Operand::Reg(source), Operand::Constant(amount)) => Some((source, amount.wrapping_neg())),
        (Opcode::Increment, Operand::Reg(source), _) => Some((source, 1)),
        (Opcode::Decrement, Operand::Reg(source), _) => Some((source, -1)),
        _ => None,
    }
}
