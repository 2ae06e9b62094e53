//! Follows the stream through its branches, and works out what each will cost.
//!
//! None of this depends on timing, so it is done once for all cores, ahead of them.

use std::collections::VecDeque;

use plait_translator::machine::{Parts, Predictor};

use super::btb::{CounterBtb, Destination, SimpleBtb};
use super::forward_slots::{ForwardSlot, SlotLayout};
use super::lru::Lru;
use super::register_stack::RegisterStack;
use super::tage::Tage;
use crate::cause::Cause;
use crate::design::Design;
use crate::events::{Event, Events};
use crate::marks::MarkCounts;
use crate::stream::{Branch, BranchKind, Executed, OpOutcome, Role, Step};

/// An [`Executed`], with what it does to the front end.
#[derive(Clone, Copy, Debug)]
pub struct PredictedOp {
    pub step: u32,
    pub outcome: OpOutcome,
    pub address: u64,
    /// Why everything after it is thrown away, if it is.
    pub flush: Option<Cause>,
    /// On a machine that prepares branches, what this one needs.
    pub preparation: Option<Preparation>,
    pub forward_slot: Option<ForwardSlot>,
    /// The cycles for which the register stack holds it up.
    pub stack_cycles: u16,
    /// Whether it needs only its operands and a unit, and neither touches memory nor disturbs the front end.
    pub is_simple: bool,
    /// Whether [`Scoreboard::late_sources`](crate::scoreboard::Scoreboard::late_sources) has any.
    pub has_late_sources: bool,
    /// Whether it runs a second time, because a value that it depended on was mispredicted.
    pub is_recovery: bool,
}

/// How a branch gets its target.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Preparation {
    /// A register still has it.
    Held,
    Ahead,
    /// It is too rare to be worth a register, and is fetched when it is taken.
    Unprepared,
}

impl PredictedOp {
    #[inline]
    pub fn new(Executed { step, outcome, address }: Executed) -> PredictedOp {
        let (flush, preparation, forward_slot, stack_cycles, is_simple, has_late_sources) = Default::default();
        PredictedOp {
            step,
            outcome,
            address,
            flush,
            preparation,
            forward_slot,
            stack_cycles,
            is_simple,
            has_late_sources,
            is_recovery: false,
        }
    }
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
    forward_slots: u8,
    /// How many of them the latest branch has used, while it has more.
    used_slots: Option<u8>,
    /// The step of the `chk.v` that is being recovered from, or 0. What runs again lies before it.
    failed_check: u32,
    pub events: Events,
}

impl BranchUnit {
    pub fn new(design: &Design) -> BranchUnit {
        let parts = &design.setup.parts;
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
        let forward_slots = SlotLayout::new(design, 0).slots;
        BranchUnit {
            parts: parts.clone(),
            scheme,
            returns,
            stack,
            forward_slots,
            used_slots: None,
            failed_check: 0,
            events: Events::default(),
        }
    }

    /// Adds each of `ops` to `predicted_ops`.
    pub fn predict(&mut self, ops: &[Executed], steps: &[Step], predicted_ops: &mut Vec<PredictedOp>) {
        let first = predicted_ops.len();
        predicted_ops.extend(ops.iter().copied().map(PredictedOp::new));
        let (mut bundles, mut literals, mut marks) = (0, 0, MarkCounts::new());
        for op in &mut predicted_ops[first..] {
            let step = &steps[op.step as usize];
            let detail = &step.detail;
            bundles += u64::from(step.starts_bundle);
            literals += u64::from(detail.literals);
            marks.count(detail.marks);
            if self.used_slots.is_some() {
                self.fetch_from_slot(op, step);
            }
            if self.failed_check != 0 {
                op.is_recovery = op.step < self.failed_check;
                self.failed_check *= u32::from(op.is_recovery);
                self.events.count_if(Event::RecoveredOperations, op.is_recovery);
            }
            self.predict_op(op, step);
            op.has_late_sources = !detail.late_sources.is_empty() | detail.stack.is_some();
            let disturbs = op.flush.is_some() | op.preparation.is_some() | op.forward_slot.is_some();
            let is_involved = (step.role == Role::Barrier) | op.has_late_sources | (detail.slots > 0);
            op.is_simple = !(disturbs | is_involved | step.loads | step.stores);
        }
        self.events.add(Event::Operations, ops.len() as u64);
        self.events.add(Event::Bundles, bundles);
        self.events.add(Event::Literals, literals);
        marks.add_to(&mut self.events);
    }

    fn fetch_from_slot(&mut self, op: &mut PredictedOp, step: &Step) {
        let slot =
            self.used_slots.map(|used| used + u8::from(step.starts_bundle)).filter(|&slot| slot <= self.forward_slots);
        op.forward_slot = slot.map(ForwardSlot::Copy);
        self.events.count_if(Event::SlotOperations, slot.is_some());
        self.used_slots = slot.filter(|_| op.outcome != OpOutcome::Taken);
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
            Some(branch) => self.branch(op, step, branch),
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
            Role::SpeculativeStore => return self.events.count(Event::SpeculativeStores),
            Role::CheckValue if op.outcome == OpOutcome::Deferred => {
                self.failed_check = op.step;
                self.events.count(Event::ValueMispredictions);
                return self.events.count(Event::ValueChecks);
            }
            Role::CheckValue => (Event::ValueChecks, Event::ValueMispredictions, op.outcome == OpOutcome::Taken),
            _ => return,
        };
        self.events.count(tried);
        self.events.count_if(failed, fails);
        op.flush = fails.then_some(Cause::Recovery);
    }

    fn branch(&mut self, op: &mut PredictedOp, step: &Step, branch: Branch) {
        let is_taken = op.outcome == OpOutcome::Taken;
        let is_direct = matches!(branch.kind, BranchKind::Conditional | BranchKind::Jump);
        let actual = is_taken.then_some(if is_direct { 0 } else { op.address });
        let is_wrong = !self.predicts(step.address, branch, actual);
        self.events.count(Event::Branches);
        self.events.count_if(Event::Mispredictions, is_wrong);
        op.flush = is_wrong.then_some(Cause::Mispredict);
        op.preparation = self.prepare(step, branch, is_taken);
        if is_taken && matches!(self.scheme, Scheme::ForwardSemantic) && SlotLayout::has_slots(step) {
            op.forward_slot = Some(ForwardSlot::Branch);
            self.used_slots = Some(0);
        }
        if is_taken {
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

    #[inline]
    fn prepare(&mut self, step: &Step, branch: Branch, is_taken: bool) -> Option<Preparation> {
        let Scheme::Prepared(held) = &mut self.scheme else { return None };
        let preparation = match branch.kind {
            BranchKind::Return | BranchKind::Indirect => Preparation::Ahead,
            BranchKind::Conditional if step.detail.is_rare => Preparation::Unprepared,
            _ if held.get(step.address).is_some() => Preparation::Held,
            _ => {
                held.insert(step.address, ());
                Preparation::Ahead
            }
        };
        if is_taken && (branch.returns_to.is_some() || branch.kind == BranchKind::Return) {
            held.clear();
        }
        self.events.count_if(Event::Preparations, preparation == Preparation::Ahead);
        Some(preparation)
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
