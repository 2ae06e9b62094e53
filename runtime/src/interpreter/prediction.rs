//! Value prediction, and the EPIC core's recovery engine.
//!
//! An operation that runs between a prediction and its check, and depends on it, leaves a copy of its operands with the
//! engine. If the check fails, the engine runs just those again and the trace goes on. Without it, the check takes its exit.

use plait_frontend::ir::speculation::PredictorUse;
use plait_frontend::ir::{Op, Reg, Region};

use super::decoded::DecodedOp;
use super::executor::{Executor, Flow};
use super::sink::{IssueOutcome, OperationSink};
use crate::cpu::RegisterValue;

/// An operation's part in recovery.
pub(super) enum Recovery {
    Dependent,
    /// The operations from the prediction to this check, and whether each depends on it.
    Check(Vec<(usize, bool)>),
}

/// What an operation needs to run again. A guard may leave its destinations as they were.
fn operands(op: &Op) -> impl Iterator<Item = Reg> {
    op.reads().chain(op.writes().filter(|_| op.guard.is_some()))
}

pub(super) fn plan_recovery(code: &Region, decoded_ops: &mut [DecodedOp]) {
    for trace in &code.traces {
        for check in trace.ops.start as usize..trace.ops.end as usize {
            let Some(between) = dependents(&code.ops, trace.ops.start as usize, check) else { continue };
            let dependents = between.iter().filter(|(_, depends)| *depends).map(|&(op, _)| (op, Recovery::Dependent));
            for (op, recovery) in dependents.chain([(check, Recovery::Check(between.clone()))]) {
                decoded_ops[op].is_plain = false;
                decoded_ops[op].recovery = Some(Box::new(recovery));
            }
        }
    }
}

/// There are none unless `check` checks a prediction of its own trace, on which nothing visible has depended.
fn dependents(ops: &[Op], start: usize, check: usize) -> Option<Vec<(usize, bool)>> {
    let PredictorUse::Check { predicted, .. } = PredictorUse::of(&ops[check])? else { return None };
    let prediction = (start..check).rfind(|&op| ops[op].writes().any(|reg| reg == predicted))?;
    let mut derived = vec![predicted];
    let follow = |index: usize| {
        let op = &ops[index];
        let depends = operands(op).any(|reg| derived.contains(&reg));
        derived.retain(|&reg| op.writes().all(|written| written != reg));
        derived.extend(op.writes().filter(|_| depends));
        let is_visible = op.may_fault() || op.exit.is_some() || op.stores();
        (!depends || !is_visible).then_some((index, depends))
    };
    (prediction + 1..check).map(follow).collect()
}

impl<Sink: OperationSink> Executor<'_, Sink> {
    pub fn use_predictor(&mut self, usage: PredictorUse, op: &Op) -> Flow {
        let site = &self.region.code[op.site];
        let predictor = &mut self.cpu.interpreter.predictor;
        match usage {
            PredictorUse::Predict => {
                let predicted = predictor.predict(site.address);
                self.write(op.dst.reg(), predicted);
            }
            PredictorUse::Train { actual } => {
                let (predicted, actual) = (predictor.predict(site.address), self.cpu.regs[actual]);
                predictor.train(site.address, predicted, actual);
                self.write(op.dst.reg(), (predicted != actual).into());
            }
            PredictorUse::Check { actual, .. } if self.is_nat(Some(actual)) => {}
            PredictorUse::Check { actual, predicted } => {
                let [actual, predicted] = [self.cpu.regs[actual], self.cpu.regs[predicted]];
                if self.cpu.interpreter.predictor.train(site.address, predicted, actual) {
                    self.cpu.failures.blame(site);
                }
                if actual != predicted {
                    self.cpu.failures.value_mispredictions += 1;
                    self.count_block_failure(op);
                    return Flow::Exit;
                }
            }
        }
        Flow::Continue
    }

    pub fn issue_with_recovery(&mut self, recovery: &Recovery, decoded: &DecodedOp, index: usize) -> Flow {
        let op = &self.region.code.ops[index];
        match (recovery, PredictorUse::of(op)) {
            (Recovery::Check(between), Some(usage @ PredictorUse::Check { actual, predicted }))
                if op.guard.is_none() =>
            {
                if self.use_predictor(usage, op) == Flow::Continue {
                    return self.report(index, Flow::Continue, 0);
                }
                self.sink.issued(index, IssueOutcome::Deferred);
                self.recover(between, RegisterValue { reg: predicted, ..self.contents(actual) });
                Flow::Continue
            }
            _ => {
                for reg in operands(op) {
                    let value = self.contents(reg);
                    self.cpu.interpreter.queued_operands.push((index, value));
                }
                self.issue_speculating(decoded, index)
            }
        }
    }

    fn recover(&mut self, between: &[(usize, bool)], actual: RegisterValue) {
        let mut corrected = vec![actual];
        for &(index, depends) in between {
            let results = if depends { self.run_again(index, &corrected) } else { Vec::new() };
            corrected.retain(|value| self.region.code.ops[index].writes().all(|reg| reg != value.reg));
            corrected.extend(results);
        }
        corrected.into_iter().for_each(|value| value.restore(self.cpu));
    }

    /// Gives its results, and leaves the registers as they were. Its queued operands are corrected for a later recovery.
    fn run_again(&mut self, index: usize, corrected: &[RegisterValue]) -> Vec<RegisterValue> {
        let op = &self.region.code.ops[index];
        let current: Vec<RegisterValue> = op.reads().chain(op.writes()).map(|reg| self.contents(reg)).collect();
        let mut queue = std::mem::take(&mut self.cpu.interpreter.queued_operands);
        for (_, operand) in queue.iter_mut().filter(|(owner, _)| *owner == index) {
            *operand = corrected.iter().find(|value| value.reg == operand.reg).copied().unwrap_or(*operand);
            operand.restore(self.cpu);
        }
        self.cpu.interpreter.queued_operands = queue;
        self.issue_speculating(&self.region.decoded_ops[index], index);
        self.cpu.interpreter.scheduled_cycles += 1;
        let results = op.writes().map(|reg| self.contents(reg)).collect();
        current.into_iter().for_each(|value| value.restore(self.cpu));
        results
    }
}
