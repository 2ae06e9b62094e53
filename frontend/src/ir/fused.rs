//! The shifts that can be fused with an XOR.

use super::{Opcode, VectorOp};

macro_rules! shifts {
    ($($(#[$doc:meta])* $kind:ident { $($shift:ident $name:literal $alone:expr,)* })*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum $kind {
            $($shift,)*
        }

        impl $kind {
            pub const ALL: &[$kind] = &[$($kind::$shift,)*];

            pub fn name(self) -> &'static str {
                [$($name,)*][self as usize]
            }

            /// The opcode that does the shift alone.
            pub fn alone(self) -> Opcode {
                [$($alone,)*][self as usize]
            }
        }
    )*};
}

shifts! {
    /// A shift of an integer.
    Shift {
        Left "shl" Opcode::ShiftLeft,
        Right "shr" Opcode::ShiftRight,
        RightSigned "sar" Opcode::ShiftRightSigned,
    }
    /// A shift of each lane of a vector.
    LaneShift {
        Left16 "shl.i16" Opcode::Vector(VectorOp::ShiftLeft16),
        Left32 "shl.i32" Opcode::Vector(VectorOp::ShiftLeft32),
        Left64 "shl.i64" Opcode::Vector(VectorOp::ShiftLeft64),
        Right16 "shr.i16" Opcode::Vector(VectorOp::ShiftRight16),
        Right32 "shr.i32" Opcode::Vector(VectorOp::ShiftRight32),
        Right64 "shr.i64" Opcode::Vector(VectorOp::ShiftRight64),
        RightSigned16 "sar.i16" Opcode::Vector(VectorOp::ShiftRightSigned16),
        RightSigned32 "sar.i32" Opcode::Vector(VectorOp::ShiftRightSigned32),
    }
}

impl Opcode {
    /// The opcode that does this shift and then an XOR.
    pub fn fused_with_xor(self) -> Option<Opcode> {
        let scalar = Shift::ALL.iter().find(|shift| shift.alone() == self).map(|&shift| Opcode::ShiftXor(shift));
        scalar.or_else(|| {
            LaneShift::ALL.iter().find(|shift| shift.alone() == self).map(|&shift| Opcode::LaneShiftXor(shift))
        })
    }
}
