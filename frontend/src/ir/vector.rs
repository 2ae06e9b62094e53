//! The table of vector operations.

use super::{Class, Effect, FlagUse, Properties};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum VectorOp {
    /// `b`: a move, or a load or store at any alignment. At 256 bits it copies a whole register.
    Move,
}

impl VectorOp {
    pub const ALL: &[VectorOp] = &[VectorOp::Move];

    pub fn properties(self) -> Properties {
        Properties { name: "vmov", class: Class::VectorAlu, flags: FlagUse::Ignores, effect: Effect::Pure }
    }
}
