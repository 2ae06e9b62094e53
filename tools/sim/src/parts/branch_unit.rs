//! Follows the stream through its branches, and works out what each will cost.
//!
//! None of this depends on timing, so it is done once for all cores, ahead of them.

use std::collections::VecDeque;

use plait_translator::machine::{Parts, Predictor};

use super::btb::{CounterBtb, Destination, SimpleBtb};
use super::lru::Lru;
use super::register_stack::RegisterStack;
use super::tage::Tage;
use crate::cause::Cause;
use crate::events::{Event, Events};
use crate::stream::{Branch, BranchKind, Executed, OpOutcome, Role, Step};

/// An [`Executed`], with what it does to the front end.
#[derive(Clone, Copy, Debug)]
pub struct PredictedOp {
    pub step: u32,
    pub outcome: OpOutcome,
    pub address: u64,
    /// Why everything after it is thrown away, if it is.
    pub flush: Option<Cause>,
    /// For a taken branch on a machine that prepares them, how long that takes. It is 0 if the target is still held.
    pub preparation: Option<u16>,
    /// The cycles for which the register stack holds it up.
    pub stack_cycles: u16,
    /// Whether it needs only its operands and a unit, and neither touches memory nor disturbs the front end.
    pub is_simple: bool,
}

enum Scheme {
    Simple(SimpleBtb),
    Counter(CounterBtb),
    ForwardSemantic,
    Tage(Tage),
    /// The branches whose targets are held.
    Prepared(Lru<()>),
    Perfect,
}

pub struct BranchUnit {
    parts: Parts,
    scheme: Scheme,
    returns: VecDeque<u64>,
    stack: Option<RegisterStack>,
    pub events: Events,
}

impl BranchUnit {
    pub fn new(parts: &Parts) -> BranchUnit {
        let scheme = match parts.predictor {
            Predictor::SimpleBtb => Scheme::Simple(SimpleBtb::new(parts.btb_entries)),
            Predictor::CounterBtb => Scheme::Counter(CounterBtb::new(parts.btb_entries)),
            Predictor::ForwardSemantic => Scheme::ForwardSemantic,
            Predictor::History => Scheme::Tage(Tage::new(parts.history_entries)),
            Predictor::Prepared => Scheme::Prepared(Lru::fully_associative(parts.prepared_registers)),
            Predictor::Perfect => Scheme::Perfect,
        };
        let returns = VecDeque::new();
        let stack = RegisterStack::new(parts);
        BranchUnit { parts: parts.clone(), scheme, returns, stack, events: Events::default() }
    }

    /// Adds each of `ops` to `predicted_ops`.
    pub fn predict(&mut self, ops: &[Executed], steps: &[Step], predicted_ops: &mut Vec<PredictedOp>) {
        let first = predicted_ops.len();
        predicted_ops.extend(ops.iter().map(|&Executed { step, outcome, address }| PredictedOp {
            step,
            outcome,
            address,
            flush: None,
            preparation: None,
            stack_cycles: 0,
            is_simple: false,
        }));
        let mut bundles = 0;
        for op in &mut predicted_ops[first..] {
            let step = &steps[op.step as usize];
            bundles += u64::from(step.starts_bundle);
            self.predict_op(op, step);
            let disturbs = op.flush.is_some() | op.preparation.is_some() | (step.role == Role::Barrier);
            op.is_simple = !(disturbs | step.loads | step.stores);
        }
        self.events.add(Event::Operations, ops.len() as u64);
        self.events.add(Event::Bundles, bundles);
    }

    #[inline]
    fn predict_op(&mut self, op: &mut PredictedOp, step: &Step) {
        let outcome = op.outcome;
        if step.role != Role::Plain {
            self.check(op, step.role);
        }
        match step.branch {
            _ if outcome == OpOutcome::Faulted => op.flush = Some(Cause::Exception),
            Some(Branch { kind: BranchKind::Trap, .. }) => {
                op.flush = (outcome == OpOutcome::Taken).then_some(Cause::Exception)
            }
            Some(branch) => self.branch(op, step.address, branch),
            None => {}
        }
    }

    fn check(&mut self, op: &mut PredictedOp, role: Role) {
        let (tried, failed, fails) = match role {
            Role::Hoisted { is_speculative, is_advanced } => {
                self.events.count_if(Event::SpeculativeLoads, is_speculative);
                self.events.count_if(Event::AdvancedLoads, is_advanced);
                return self.events.count_if(Event::DeferredLoads, op.outcome == OpOutcome::Deferred);
            }
            Role::Reload => (Event::AlatChecks, Event::AlatMisses, op.outcome == OpOutcome::Done),
            Role::CheckAlat => (Event::AlatChecks, Event::AlatMisses, op.outcome == OpOutcome::Taken),
            Role::CheckNat => (Event::NatChecks, Event::NatRecoveries, op.outcome == OpOutcome::Taken),
            Role::CheckValue => (Event::ValueChecks, Event::ValueMispredictions, op.outcome == OpOutcome::Taken),
            _ => return,
        };
        self.events.count(tried);
        self.events.count_if(failed, fails);
        op.flush = fails.then_some(Cause::Recovery);
    }

    fn branch(&mut self, op: &mut PredictedOp, address: u64, branch: Branch) {
        let is_taken = op.outcome == OpOutcome::Taken;
        let is_direct = matches!(branch.kind, BranchKind::Conditional | BranchKind::Jump);
        let actual = is_taken.then_some(if is_direct { 0 } else { op.address });
        let is_wrong = !self.predicts(address, branch, actual);
        self.events.count(Event::Branches);
        self.events.count_if(Event::Mispredictions, is_wrong);
        op.flush = is_wrong.then_some(Cause::Mispredict);
        if is_taken {
            op.preparation = self.prepare(address, branch);
            op.stack_cycles = self.change_frame(branch).div_ceil(self.parts.spills_per_cycle) as u16;
        }
    }

    fn predicts(&mut self, address: u64, branch: Branch, actual: Destination) -> bool {
        let predicted = match &mut self.scheme {
            Scheme::Prepared(_) | Scheme::Perfect => actual,
            _ if branch.kind == BranchKind::Return && self.parts.return_stack > 0 => self.returns.back().copied(),
            Scheme::Simple(buffer) => buffer.predict(address, actual),
            Scheme::Counter(buffer) => buffer.predict(address, actual),
            // These two know a direct target from the instruction, in time.
            _ if branch.kind == BranchKind::Jump => actual,
            Scheme::ForwardSemantic => branch.is_likely.then_some(0),
            Scheme::Tage(tables) => return tables.predicts(address, actual),
        };
        predicted == actual
    }

    fn prepare(&mut self, address: u64, branch: Branch) -> Option<u16> {
        let Scheme::Prepared(held) = &mut self.scheme else { return None };
        let cycles = match branch.kind {
            BranchKind::Return => self.parts.prepare_return,
            BranchKind::Indirect => self.parts.prepare_indirect,
            _ if held.get(address).is_some() => 0,
            _ => {
                held.insert(address, ());
                self.parts.prepare_direct
            }
        };
        if branch.returns_to.is_some() || branch.kind == BranchKind::Return {
            held.clear();
        }
        Some(cycles as u16)
    }

    /// Gives the number of registers that are spilled or filled.
    fn change_frame(&mut self, branch: Branch) -> u32 {
        let (event, moved) = if let Some(address) = branch.returns_to {
            self.returns.push_back(address);
            if self.returns.len() > self.parts.return_stack as usize {
                self.returns.pop_front();
            }
            (Event::SpilledRegisters, self.stack.as_mut().map_or(0, RegisterStack::call))
        } else if branch.kind == BranchKind::Return {
            self.returns.pop_back();
            (Event::FilledRegisters, self.stack.as_mut().map_or(0, RegisterStack::ret))
        } else {
            return 0;
        };
        self.events.add(event, moved.into());
        moved
    }
}
