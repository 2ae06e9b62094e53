//! What an operation asks of a bundle: a unit, and room for its constants.

use plait_frontend::ir::{Bank, Class, Op, Opcode};

use super::CLASSES;

/// The kind of unit that an operation takes. The last two are Elbrus's, and lie beside its channels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Demand {
    Class(Class),
    /// It makes a predicate from flags or other predicates. An ALU can do that too.
    PredicateLogic,
    /// It is a [stream](crate::Stream)'s load, which takes the next element from the prefetch buffer.
    BufferRead,
}

/// The names under which a unit's `classes` list the demands that are no class.
pub(super) const BESIDE_CLASSES: [(Demand, &str); 2] =
    [(Demand::PredicateLogic, "predicate-logic"), (Demand::BufferRead, "buffer-read")];

impl Demand {
    pub(crate) const COUNT: usize = CLASSES.len() + BESIDE_CLASSES.len();

    pub(crate) fn all() -> [Demand; Demand::COUNT] {
        std::array::from_fn(|index| match index.checked_sub(CLASSES.len()) {
            None => Demand::Class(CLASSES[index].0),
            Some(beside) => BESIDE_CLASSES[beside].0,
        })
    }

    /// Its position in [`Demand::all`].
    #[inline]
    pub(crate) fn index(self) -> usize {
        match self {
            Demand::Class(class) => class as usize,
            Demand::PredicateLogic => CLASSES.len(),
            Demand::BufferRead => CLASSES.len() + 1,
        }
    }

    /// That of an operation which is no stream's load.
    #[inline]
    pub fn of(op: &Op) -> Demand {
        let makes_predicate = || op.dst.reg().is_some_and(|reg| reg.bank() == Bank::Predicate);
        match (op.class(), op.opcode) {
            (Class::Alu, Opcode::Set(_) | Opcode::Select(_) | Opcode::Move) if makes_predicate() => {
                Demand::PredicateLogic
            }
            (class, _) => Demand::Class(class),
        }
    }

    /// The class whose units can also meet it.
    pub(crate) fn class(self) -> Class {
        match self {
            Demand::Class(class) => class,
            Demand::PredicateLogic => Class::Alu,
            Demand::BufferRead => Class::Load,
        }
    }

    /// What it becomes if the operation is a stream's load. One that also stores still needs its channel.
    pub fn for_stream(self) -> Demand {
        if self == Demand::Class(Class::Load) { Demand::BufferRead } else { self }
    }
}

/// A literal has 32 bits, and may hold two constants of 16.
pub(super) const HALVES_IN_LITERAL: u32 = 2;
/// Constants below this fit in the operation itself.
const INLINE_CONSTANTS: u64 = 16;

/// How many halves of literals the operation's constants take.
pub(super) fn literal_halves(op: &Op) -> u32 {
    // The constants of these say what the operation does, and are not its data.
    let has_data = !matches!(op.opcode, Opcode::X87(_) | Opcode::CountedKernel | Opcode::WhileKernel);
    let operands = [op.a, op.b, op.c].into_iter().filter_map(|operand| operand.constant().filter(|_| has_data));
    let halves = |constant: i64| match constant {
        _ if (constant as u64) < INLINE_CONSTANTS => 0,
        _ if i16::try_from(constant).is_ok() => 1,
        _ if i32::try_from(constant).is_ok() || u32::try_from(constant).is_ok() => HALVES_IN_LITERAL,
        _ => 2 * HALVES_IN_LITERAL,
    };
    operands.chain([op.address.displacement]).map(halves).sum()
}
