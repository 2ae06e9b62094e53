//! Rotating registers, which let a pipelined loop keep several iterations' values under fixed names.

use std::fmt::{self, Display, Formatter};
use std::ops::Range;

use super::{Bank, Op, Opcode, Operand, Reg};

/// The registers that a loop branch rotates: at most one run of temporaries in each bank but the accumulators.
///
/// A rotation moves each value, with its NaT bit and ALAT entry, to the next register of its run, and the last to the
/// first. The first predicate gets the new stage predicate instead. [`Op::reads`] and [`Op::writes`] leave all this out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rotation([RegisterRun; BANKS.len()]);

/// Consecutive registers of one bank, by number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct RegisterRun {
    first: u8,
    count: u8,
}

const BANKS: [Bank; 4] = [Bank::Integer, Bank::Flags, Bank::Predicate, Bank::Vector];

impl Rotation {
    /// What `op` rotates, if it is `br.ctop` or `br.wtop`.
    pub fn of(op: &Op) -> Option<Rotation> {
        let (Opcode::CountedKernel | Opcode::WhileKernel, Operand::Constant(bits)) = (op.opcode, op.c) else {
            return None;
        };
        let bytes = bits.to_le_bytes();
        Some(Rotation(std::array::from_fn(|bank| RegisterRun { first: bytes[2 * bank], count: bytes[2 * bank + 1] })))
    }

    /// The same, but in the bank of `first` it rotates `count` registers from there on.
    pub fn with(mut self, first: Reg, count: usize) -> Rotation {
        assert!(!first.is_guest() && first.number() + count <= first.bank().count());
        let bank = BANKS.iter().position(|&bank| bank == first.bank()).expect("accumulators do not rotate");
        self.0[bank] = if count == 0 {
            RegisterRun::default()
        } else {
            RegisterRun { first: first.number() as u8, count: count as u8 }
        };
        self
    }

    /// Its runs, as ranges of [`Reg::index`]. None is empty.
    pub fn runs(self) -> impl Iterator<Item = Range<usize>> {
        BANKS.into_iter().zip(self.0).filter(|(_, run)| run.count > 0).map(|(bank, RegisterRun { first, count })| {
            let first = bank.reg(first.into()).index();
            first..first + usize::from(count)
        })
    }

    /// The predicate of the first stage.
    pub fn stage_predicate(self) -> Option<Reg> {
        self.runs().map(|run| Reg::from_index(run.start)).find(|first| first.bank() == Bank::Predicate)
    }

    /// Each register that takes another's value, and that other.
    pub fn moves(self) -> impl Iterator<Item = (Reg, Reg)> {
        let from = |run: &Range<usize>, to: usize| if to == run.start { run.end - 1 } else { to - 1 };
        self.runs()
            .flat_map(move |run| run.clone().map(move |to| (Reg::from_index(to), Reg::from_index(from(&run, to)))))
            .filter(move |&(to, _)| Some(to) != self.stage_predicate())
    }
}

/// A loop branch holds its rotation as the constant `c`.
impl From<Rotation> for Operand {
    fn from(Rotation(runs): Rotation) -> Operand {
        let runs = runs.map(|run| [run.first, run.count]);
        Operand::Constant(i64::from_le_bytes(std::array::from_fn(|byte| runs[byte / 2][byte % 2])))
    }
}

/// `rotate(r32-r39 p16-p18)`.
impl Display for Rotation {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let runs = self.runs().map(|run| format!("{}-{}", Reg::from_index(run.start), Reg::from_index(run.end - 1)));
        write!(out, "rotate({})", runs.collect::<Vec<_>>().join(" "))
    }
}
