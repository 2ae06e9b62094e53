//! Bundles as text: an assembler for what [`Listing`](crate::bundle::Listing) prints, and for IA-64's own mnemonics.

mod bundling;
mod dependences;
mod expression;
mod ia64;
mod lexer;
mod masking;
mod names;
mod operands;
mod operation;
mod parser;
mod program;

use std::fmt::{self, Display, Formatter};

use plait_frontend::ir::{Op, Opcode, Reg};
pub use program::{Assembly, END_OF_TEXT, START_OF_TEXT, STATIC_REGISTERS, final_nat_of};

use crate::machine::{Demand, Machine};

/// The most bytes of text that [`assemble`] reads.
pub const LARGEST_TEXT: usize = 4 << 20;
/// Where the bytes of `.data` must be when the code runs.
pub const DATA_ADDRESS: u64 = 0x1000_0000;

const MAX_ERRORS: usize = 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TextError {
    pub line: usize,
    pub message: String,
}

impl Display for TextError {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        write!(out, "line {}: {}", self.line, self.message)
    }
}

/// One instruction as it was written. It takes one slot, but may stand for several operations.
#[derive(Clone, Debug)]
struct Instruction {
    line: usize,
    text: String,
    slot: SlotKind,
    ops: Vec<Op>,
    guard: Option<Reg>,
    /// Compares of one parallel kind may share a target within a group.
    parallel: Option<ia64::Parallel>,
    /// The predicates that cannot be 1 together with its guard, one bit each.
    excluded: u64,
    /// Whether it was written under `.auto`, so that its stops are the assembler's to place.
    is_automatic: bool,
    has_stop: bool,
}

impl Instruction {
    /// Whether it may fill the two slots that IA-64 calls L and X.
    fn may_be_long(&self) -> bool {
        let is_constant = |op: &Op| op.opcode == Opcode::Move && op.b.constant().is_some() && !op.stores();
        matches!(self.slot, SlotKind::Nop(Some('X'))) || matches!(&self.ops[..], [op] if is_constant(op))
    }

    /// Whether it is a branch that is always taken, and so ends its group.
    fn always_leaves(&self) -> bool {
        let leaves = |op: &Op| matches!(op.opcode, Opcode::Jump | Opcode::CallFrame | Opcode::ReturnFrame);
        self.guard.is_none() && self.ops.iter().any(leaves)
    }
}

/// The slot that an instruction needs.
#[derive(Clone, Copy, Debug, PartialEq)]
enum SlotKind {
    Unit(Demand),
    /// A nop, which may name the letter of its slot.
    Nop(Option<char>),
}

/// Checks `text` against the machine and bundles it. The errors are in order of line, and at most twenty.
pub fn assemble(text: &str, machine: &Machine) -> Result<Assembly, Vec<TextError>> {
    if text.len() > LARGEST_TEXT {
        return Err(vec![TextError { line: 1, message: "bundle text may not exceed 4 MiB".into() }]);
    }
    let mut errors = Vec::new();
    let mut source = parser::parse(text.strip_prefix('\u{feff}').unwrap_or(text), machine, &mut errors);
    if errors.is_empty() {
        dependences::separate(&mut source.instructions, &mut errors);
        let bundles = bundling::bundle(&source, machine, &mut errors);
        if errors.is_empty() {
            return Ok(Assembly::new(source, &bundles, machine));
        }
    }
    errors.sort_by_key(|error| error.line);
    errors.truncate(MAX_ERRORS);
    Err(errors)
}

/// A piece of the user's text, fit to show in a message.
fn quoted(text: &str) -> String {
    const LONGEST: usize = 80;
    let shown: String = text.chars().take(LONGEST).map(|c| if c.is_control() { ' ' } else { c }).collect();
    format!("`{shown}{}`", if text.chars().count() > LONGEST { "..." } else { "" })
}

#[cfg(test)]
mod tests;
