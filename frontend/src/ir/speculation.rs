//! The forms of operations that use the EPIC core's store buffer and value predictor.

use super::renamed_x87::RenamedX87;
use super::{Access, Op, Opcode, Operand, Reg, Size};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StoreBufferUse {
    /// `mov.s [address] = value` enters the store in the buffer, where speculative loads find it. It cannot fault.
    Enter,
    /// `safepoint.c` writes the oldest entry to memory, and may fault. The end of the trace cancels those that are left.
    Confirm,
}

impl StoreBufferUse {
    #[inline]
    pub fn of(op: &Op) -> Option<StoreBufferUse> {
        match (op.opcode, op.access) {
            (Opcode::Move, Access::Speculative) if op.stores() => Some(StoreBufferUse::Enter),
            (Opcode::SafePoint, Access::Check) => Some(StoreBufferUse::Confirm),
            _ => None,
        }
    }

    /// The two operations that do the work of a store.
    pub fn split(store: Op) -> [Op; 2] {
        let confirm = Op { access: Access::Check, site: store.site, ..Op::new(Opcode::SafePoint, Size::B64) };
        [Op { access: Access::Speculative, ..store }, confirm]
    }
}

/// Each uses the predictor's entry for its site.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PredictorUse {
    /// `tnat dst =` gives the prediction.
    Predict,
    /// `chk.v actual, predicted` trains the entry too. It lets a NaT pass, for a later check to find.
    Check { actual: Reg, predicted: Reg },
    /// `tnat dst = actual, actual` only trains it, and gives 1 if it would have been wrong.
    Train { actual: Reg },
}

impl PredictorUse {
    #[inline]
    pub fn of(op: &Op) -> Option<PredictorUse> {
        match (op.opcode, op.a, op.b) {
            (Opcode::TestNat, Operand::None, Operand::None) => Some(PredictorUse::Predict),
            (Opcode::TestNat, _, Operand::Reg(actual)) => Some(PredictorUse::Train { actual }),
            (Opcode::CheckValue, Operand::Reg(actual), Operand::Reg(predicted)) => {
                Some(PredictorUse::Check { actual, predicted })
            }
            _ => None,
        }
    }

    pub fn op(self) -> Op {
        match self {
            PredictorUse::Predict => Op::new(Opcode::TestNat, Size::B64),
            PredictorUse::Check { actual, predicted } => Op::new(Opcode::CheckValue, Size::B64).a(actual).b(predicted),
            PredictorUse::Train { actual } => Op::new(Opcode::TestNat, Size::B64).a(actual).b(actual),
        }
    }
}

/// Whether it uses a part that only the interpreters have.
pub fn needs_interpreter(op: &Op) -> bool {
    StoreBufferUse::of(op).is_some() || PredictorUse::of(op).is_some() || RenamedX87::of(op).is_some()
}
