//! `value-prediction`: the users of a load go ahead with the value that it has always had.
//!
//! The load itself still runs, in a [window](super::speculate), and `chk.v` compares the two as the window closes.

use plait_frontend::ir::{Access, Op, Opcode, Size};

use super::rename::Renamer;
use super::speculate::Deferral;
use crate::samples::is_predictable;

impl Renamer<'_, '_> {
    /// If `resolved` is a load worth predicting, emits it and gives an operation to stand for it.
    pub fn predict(&mut self, resolved: Op) -> Option<Op> {
        if !self.options.predicts || !is_predictable(&resolved) {
            return None;
        }
        let home = resolved.dst.reg()?;
        let address = self.editor.region[resolved.site].address;
        let value = self.options.hints.samples.prediction(address)? as i64;
        let is_critical = self.asap.earliest(&resolved) >= self.asap.last_issue || self.options.is_for_pipeline;
        if !is_critical || !self.has_early_users(home) || self.has_failed(&resolved) {
            return None;
        }
        let access = self.plan_speculation(&resolved, Deferral::Required).unwrap_or(Access::Speculative);
        let actual = self.table.fresh(home);
        self.speculate(Op { access, ..resolved.to(actual) }, Some(value));
        Some(Op { site: resolved.site, ..Op::new(Opcode::Move, Size::B64).to(home).b(value) })
    }
}
