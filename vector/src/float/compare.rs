//! Comparisons, and the operations that choose by them.

use std::cmp::Ordering;

use plait_frontend::ir::flag::{CARRY, PARITY, ZERO};

use super::Fpu;
use super::format::Float;
use super::mxcsr::INVALID;
use crate::lanes::bit;

impl Fpu {
    /// `None` if either is a NaN. That is invalid if the comparison `signals`, or the NaN does.
    #[inline]
    fn compare<F: Float>(&mut self, x: F, y: F, signals: bool) -> Option<Ordering> {
        if x.is_nan() || y.is_nan() {
            self.raise_if(signals || x.is_signalling() || y.is_signalling(), INVALID);
            return None;
        }
        let (x, y) = (self.operand(x), self.operand(y));
        self.note_denormals(&[x, y]);
        Some(x.rank().cmp(&y.rank()))
    }

    /// Whether one of the 32 predicates of `vcmpps` holds.
    #[inline]
    pub fn holds<F: Float>(&mut self, predicate: u8, x: F, y: F) -> bool {
        // The low two bits choose among equal, less, less or equal, and unordered. Each higher one inverts something.
        let [inverts, inverts_unordered, inverts_signalling] = [2, 3, 4].map(|index| bit(predicate, index));
        let relation = predicate & 3;
        let holds = match self.compare(x, y, matches!(relation, 1 | 2) != inverts_signalling) {
            Some(Ordering::Less) => matches!(relation, 1 | 2),
            Some(Ordering::Equal) => matches!(relation, 0 | 2),
            Some(Ordering::Greater) => false,
            None => (relation == 3) != inverts_unordered,
        };
        holds != inverts
    }

    /// The status flags of `comiss`, which `signals`, and of `ucomiss`.
    #[inline]
    pub fn compare_to_flags<F: Float>(&mut self, x: F, y: F, signals: bool) -> u64 {
        match self.compare(x, y, signals) {
            Some(Ordering::Less) => CARRY,
            Some(Ordering::Equal) => ZERO,
            Some(Ordering::Greater) => 0,
            None => ZERO | PARITY | CARRY,
        }
    }

    /// If they are equal or unordered, this and the maximum give `y`.
    #[inline]
    pub fn minimum<F: Float>(&mut self, x: F, y: F) -> F {
        let is_less = self.compare(x, y, true) == Some(Ordering::Less);
        self.operand(if is_less { x } else { y })
    }

    #[inline]
    pub fn maximum<F: Float>(&mut self, x: F, y: F) -> F {
        let is_greater = self.compare(x, y, true) == Some(Ordering::Greater);
        self.operand(if is_greater { x } else { y })
    }
}
