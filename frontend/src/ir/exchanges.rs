//! `fxch` instructions that have been folded into the x87 operation beside them, so that they take no slot.

use std::fmt::{self, Display, Formatter};
use std::str::FromStr;

use super::{Op, Opcode, Operand, X87Op};

const MAX_ON_A_SIDE: usize = 4;
/// Marks a byte that is in use.
const PRESENT: u8 = 8;
/// The rest of it, which is the `i` of ST(i).
const POSITION: u8 = 7;

/// The exchanges that come just before an operation's own instruction, and those just after it.
///
/// Each is still a guest instruction of [`Exchanges::INSTRUCTION_BYTES`], which faults at its own address and with the
/// pending writes of the operation's site. So an operation that writes a register has none after it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Exchanges([[u8; MAX_ON_A_SIDE]; 2]);

#[derive(Clone, Copy)]
pub enum Side {
    Before,
    After,
}

impl Exchanges {
    pub const INSTRUCTION_BYTES: u8 = 2;

    /// Whether the opcode keeps its `c` for them.
    pub fn suit(opcode: Opcode) -> bool {
        matches!(opcode, Opcode::X87(operation) if !matches!(operation, X87Op::Mmx(_)))
    }

    pub fn of(op: &Op) -> Option<Exchanges> {
        if !Exchanges::suit(op.opcode) {
            return None;
        }
        let bytes = op.c.constant()?.to_le_bytes();
        Some(Exchanges(std::array::from_fn(|side| std::array::from_fn(|at| bytes[side * MAX_ON_A_SIDE + at]))))
    }

    /// The same, with an exchange of ST(0) and ST(`other`) as the last on that side, if there is room.
    pub fn with(mut self, side: Side, other: u8) -> Option<Exchanges> {
        *self.0[side as usize].iter_mut().find(|byte| **byte == 0)? = PRESENT | other & POSITION;
        Some(self)
    }

    /// The `i` of each, in program order.
    pub fn on(self, side: Side) -> impl Iterator<Item = u8> {
        self.0[side as usize].into_iter().filter(|&byte| byte != 0).map(|byte| byte & POSITION)
    }
}

impl From<Exchanges> for Operand {
    fn from(Exchanges(sides): Exchanges) -> Operand {
        Operand::Constant(i64::from_le_bytes(std::array::from_fn(|at| sides[at / MAX_ON_A_SIDE][at % MAX_ON_A_SIDE])))
    }
}

/// `swap(1 _ 3)`, where `_` is the operation itself.
impl Display for Exchanges {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        out.write_str("swap(")?;
        for other in self.on(Side::Before) {
            write!(out, "{other} ")?;
        }
        out.write_str("_")?;
        for other in self.on(Side::After) {
            write!(out, " {other}")?;
        }
        out.write_str(")")
    }
}

impl FromStr for Exchanges {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Exchanges, Self::Err> {
        let read = || {
            let (before, after) = text.strip_prefix("swap(")?.strip_suffix(')')?.split_once('_')?;
            let words = [(Side::Before, before), (Side::After, after)].into_iter();
            let mut words = words.flat_map(|(side, list)| list.split_whitespace().map(move |word| (side, word)));
            words.try_fold(Exchanges::default(), |exchanges, (side, word)| {
                exchanges.with(side, word.parse().ok().filter(|&other| other <= POSITION)?)
            })
        };
        read().ok_or("`swap(...)` has up to four numbers below 8 on each side of a `_`")
    }
}
