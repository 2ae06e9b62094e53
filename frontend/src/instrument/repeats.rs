//! Records how often repeated string instructions go round.

use super::{Block, Transfer};
use crate::ir::{Address, Op, Opcode, Reg, Size};

/// What a record from [`Block::record_repetitions`] says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Repetitions {
    /// Of the instruction in its block.
    pub index: u32,
    pub count: u64,
    /// Whether the instruction runs an element at a time, and will begin again for the next.
    pub comes_back: bool,
}

/// A record's `address` holds its form and the instruction's index, and its `value` is RCX.
#[derive(Clone, Copy)]
enum Form {
    Whole,
    Element,
    /// It counts in ECX.
    NarrowElement,
}

const FORMS: u64 = 4;

impl Repetitions {
    #[inline]
    pub fn of_record(address: u64, value: u64) -> Repetitions {
        let (index, form) = ((address / FORMS) as u32, address % FORMS);
        let left = if form == Form::NarrowElement as u64 { value & Size::B32.mask() } else { value };
        match form == Form::Whole as u64 {
            true => Repetitions { index, count: left, comes_back: false },
            false => Repetitions { index, count: 1, comes_back: left > 1 },
        }
    }
}

impl Block<'_> {
    /// Appends records of the elements that each `rep` instruction does. An element that ends one by its comparison is left
    /// out. The records come before anything has changed that a second attempt would read.
    pub fn record_repetitions(&mut self, tag: u32) {
        let append = |index: usize, form: Form| {
            let displacement = (index as u64 * FORMS + form as u64) as i64;
            self.instructions[index].append(tag).a(Reg::RCX).at(Address { displacement, ..Address::default() })
        };
        let ops = || self.region.ops.iter().enumerate().skip(self.first_op);
        let whole = ops().filter(|(_, op)| matches!(op.opcode, Opcode::String(_))).filter_map(|(position, op)| {
            let index = self.instructions.iter().position(|instruction| instruction.site == op.site)?;
            Some((position, append(index, Form::Whole)))
        });
        let mut additions: Vec<_> = whole.collect();
        if self.transfer() == Some(Transfer::Repeat) {
            let (first, ops) = (self.ops_of(self.last()).start, self.last_ops());
            // The first operation leaves if the count is 0.
            let form = if ops[0].size == Size::B32 { Form::NarrowElement } else { Form::Element };
            let append = append(self.instructions.len() - 1, form);
            let compare = ops.iter().position(|op| op.opcode == Opcode::Compare);
            let done = ops.iter().find_map(|op| if let Opcode::Branch(done) = op.opcode { Some(done) } else { None });
            additions.push(match compare.zip(done) {
                Some((compare, done)) => {
                    let opcode = Opcode::NoteIf(done.opposite());
                    (first + compare + 1, Op { opcode, flags_in: Some(Reg::FLAGS), ..append })
                }
                None => (first + 1, append),
            });
        }
        self.additions.extend(additions);
    }
}
