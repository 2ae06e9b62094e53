//! Whether two accesses of a trace overlap, judged by what their addresses are built from.

use plait_frontend::ir::{Access, Address, Effect, Op, Opcode, Operand, Reg, Rotation, Size};

use crate::registers::RegMap;

const PAGE_SIZE: u64 = 4096;

/// An unknown number, plus a known one.
#[derive(Clone, Copy, Default)]
struct Term {
    /// Equal names are equal numbers. The name 0 is the number 0.
    name: u32,
    offset: i64,
}

/// The bytes that an access touches.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    /// The names of the base and the index, and the index's shift.
    unknown: (u32, u32, u8),
    offset: i64,
    bytes: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Overlap {
    Never,
    Maybe,
    Always,
}

impl Place {
    /// How far on from this `other` starts, if that is known.
    pub fn distance_to(&self, other: &Place) -> Option<i64> {
        (self.unknown == other.unknown && self.bytes != 0 && other.bytes != 0)
            .then(|| other.offset.wrapping_sub(self.offset))
    }

    pub fn overlap(&self, other: &Place, memory_is_shared: bool) -> Overlap {
        let Some(distance) = self.distance_to(other).map(i64::cast_unsigned) else { return Overlap::Maybe };
        let meet =
            |mask: u64| distance & mask < self.bytes.into() || distance.wrapping_neg() & mask < other.bytes.into();
        if meet(u64::MAX) {
            Overlap::Always
        } else if memory_is_shared && meet(PAGE_SIZE - 1) {
            // Two pages may be one.
            Overlap::Maybe
        } else {
            Overlap::Never
        }
    }
}

/// Follows the values of registers through a trace.
#[derive(Clone, Default)]
pub(crate) struct Addresses {
    /// A register that is absent has its value from the trace's entrance.
    terms: RegMap<Option<Term>>,
    names: u32,
}

impl Addresses {
    pub fn clear(&mut self) {
        self.terms.clear();
        self.names = 0;
    }

    fn term(&self, reg: Option<Reg>) -> Term {
        reg.map_or(Term::default(), |reg| {
            self.terms.get(reg).unwrap_or(Term { name: reg.index() as u32 + 1, offset: 0 })
        })
    }

    /// Where an operation that comes next accesses memory.
    pub fn place(&self, op: &Op) -> Place {
        let Address { base, index, shift, bytes, displacement } = op.address;
        let is_plain = op.access != Access::Locked && !index.is_some_and(Reg::is_vector);
        let (base, index) = (self.term(base), self.term(index));
        Place {
            unknown: (base.name, index.name, shift),
            offset: displacement.wrapping_add(base.offset).wrapping_add(index.offset << shift),
            bytes: if is_plain { bytes } else { 0 },
        }
    }

    /// Moves past `op`.
    pub fn follow(&mut self, op: &Op) {
        let sum = constant_sum(op).map(|(reg, addend)| {
            let term = self.term(Some(reg));
            Term { offset: term.offset.wrapping_add(addend), ..term }
        });
        if op.effect() == Effect::Barrier {
            (0..Reg::FLAGS.index())
                .map(Reg::from_index)
                .take_while(|reg| reg.is_guest())
                .for_each(|reg| self.forget(reg));
        }
        op.writes().for_each(|reg| self.forget(reg));
        if let (Some(dst), Some(_)) = (op.dst.reg(), sum) {
            *self.terms.at(dst) = sum;
        }
    }

    pub fn rotate(&mut self, rotation: Rotation) {
        let moved: Vec<(Reg, Term)> = rotation.moves().map(|(to, from)| (to, self.term(Some(from)))).collect();
        moved.into_iter().for_each(|(to, term)| *self.terms.at(to) = Some(term));
    }

    fn forget(&mut self, reg: Reg) {
        self.names += 1;
        *self.terms.at(reg) = Some(Term { name: Reg::COUNT as u32 + self.names, offset: 0 });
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
