//! `value-prediction`: the users of a [chosen](super::selection) load go ahead with a guess at its value.
//!
//! The load itself still runs, in a [window](super::speculate), and `chk.v` compares the two as the window closes.

use plait_frontend::ir::speculation::PredictorUse;
use plait_frontend::ir::{Access, Op, Opcode, Operand, Size};

use super::rename::Renamer;
use super::speculate::Deferral;
use crate::samples::{Prediction, is_predictable};

impl Renamer<'_, '_> {
    /// If `resolved` is a load to predict, emits it and gives an operation to stand for it.
    pub fn predict(&mut self, resolved: Op) -> Option<Op> {
        if !self.is_chosen() || !is_predictable(&resolved) || self.has_failed(&resolved) {
            return None;
        }
        let (home, site) = (resolved.dst.reg()?, resolved.site);
        let predicted: Operand = match self.options.hints.samples.prediction(self.editor.region[site].address)? {
            Prediction::Constant(value) => (value as i64).into(),
            // The recovery engine would repeat loads out of their order.
            Prediction::ByPredictor if self.options.hints.memory_is_shared => return None,
            Prediction::ByPredictor => self.table.fresh(home).into(),
        };
        let access = self.plan_speculation(&resolved, Deferral::Required).unwrap_or(Access::Speculative);
        let actual = self.table.fresh(home);
        self.speculate(Op { access, ..resolved.to(actual) }, Some(predicted));
        if let Operand::Reg(reg) = predicted {
            self.table.reserved.push(reg);
            self.emit(Op { site, ..PredictorUse::Predict.op().to(reg) });
        }
        Some(Op { site, ..Op::new(Opcode::Move, Size::B64).to(home).b(predicted) })
    }
}
