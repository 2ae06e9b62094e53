//! Two narrow operations that share one ALU.

use super::Opcode;

/// What a slice of an ALU can do.
const SLICES: [Opcode; 5] = [Opcode::Add, Opcode::Sub, Opcode::And, Opcode::Or, Opcode::Xor];

/// The opcodes of the two halves of an [`Opcode::Packed`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Pair(u8);

impl Pair {
    /// The width of a slice.
    pub const BITS: u32 = 16;

    pub const ALL: [Pair; SLICES.len() * SLICES.len()] = {
        let mut all = [Pair(0); SLICES.len() * SLICES.len()];
        let mut number = 0;
        while number < all.len() {
            all[number] = Pair(number as u8);
            number += 1;
        }
        all
    };

    /// There is none unless a slice can do each.
    pub fn new(opcodes: [Opcode; 2]) -> Option<Pair> {
        Pair::ALL.into_iter().find(|pair| pair.opcodes() == opcodes)
    }

    pub fn opcodes(self) -> [Opcode; 2] {
        [usize::from(self.0) / SLICES.len(), usize::from(self.0) % SLICES.len()].map(|slice| SLICES[slice])
    }
}
