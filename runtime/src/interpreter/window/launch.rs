//! Launches operations along the predicted path, renames their registers, and squashes them when the path was wrong.

use std::sync::atomic::Ordering::Relaxed;

use plait_frontend::ir::{Reg, Target, TraceId};
use plait_translator::strand::Execution;

use super::plan::PlannedOp;
use super::{Age, DESTINATIONS, Position, SOURCES, Slot, Stage, Value, Window};
use crate::cpu::{Cpu, RegisterValue};

/// One prediction in this many is turned round, so that even the steadiest code has wrong paths.
const WRONG_ONE_IN: u8 = 32;

impl<'r> Window<'r> {
    /// Launches an operation, or begins a trace. Says whether there was one, and room for it.
    pub(super) fn launch(&mut self, cpu: &mut Cpu) -> bool {
        let Some((at, begins_trace)) = self.next.filter(|_| self.slots.len() < self.depth) else { return false };
        if begins_trace {
            let may_begin = self.banks.len() < at.plan.most_traces && !self.has_barrier();
            if may_begin {
                self.begin_trace(at);
            }
            return may_begin;
        }
        let Some(op) = at.trace_plan().ops.get(at.place) else {
            self.next = Position::start(at.region, TraceId(at.trace.0 + 1)).map(|next| (next, true));
            return true;
        };
        let bank = self.oldest_bank + self.banks.len() - 1;
        let tail = self.bank(bank).tails[op.strand];
        let waiting_tail = self.in_flight(tail).is_some_and(|tail| tail.stage == Stage::Waiting).then_some(tail);
        if !self.has_room(at, op, waiting_tail.is_none()) {
            return false;
        }

        let age = self.end();
        match waiting_tail {
            Some(tail) => self.slot_mut(tail).next_in_strand = Some(age),
            None => self.heads.push(age),
        }
        self.banks[bank - self.oldest_bank].1.tails[op.strand] = age;
        let decoded = &at.region.decoded_ops[op.index];
        self.loads.extend(decoded.loads.then_some(age));
        self.stores.extend(decoded.stores.then_some(age));
        let (producers, overwritten) = self.rename(op, age);
        let exit = predict(at, op, cpu);
        self.next = self.successor(at, op, exit);
        self.slots.push_back(Slot {
            at,
            op,
            bank,
            stage: Stage::Waiting,
            producers,
            overwritten,
            next_in_strand: None,
            exit,
            is_skipped: false,
            results: Default::default(),
            address: 0,
            loaded: None,
            stored: None,
            has_passed_store: false,
        });
        true
    }

    /// Only the youngest trace can have a barrier that is yet to retire.
    fn has_barrier(&self) -> bool {
        let mut youngest =
            self.slots.iter().rev().take_while(|slot| slot.bank + 1 == self.oldest_bank + self.banks.len());
        youngest.any(|slot| slot.op.execution == Execution::Barrier)
    }

    fn has_room(&self, at: Position, op: &PlannedOp, needs_head: bool) -> bool {
        let sizes = &at.plan.sizes;
        let decoded = &at.region.decoded_ops[op.index];
        let needs = [
            (true, self.slots.len(), sizes.window),
            (needs_head, self.heads.len(), sizes.heads),
            (decoded.loads, self.loads.len(), sizes.loads),
            (decoded.stores, self.stores.len(), sizes.stores),
        ];
        needs.into_iter().all(|(is_needed, used, size)| !is_needed || used < size as usize)
    }

    fn rename(&mut self, op: &PlannedOp, age: Age) -> ([Age; SOURCES], [Age; DESTINATIONS]) {
        let mut producers = [0; SOURCES];
        let mut overwritten = [0; DESTINATIONS];
        for (producer, source) in producers.iter_mut().zip(&op.sources).filter(|(_, it)| it.private.is_none()) {
            *producer = self.writers[source.reg.index()];
        }
        for (old, result) in overwritten.iter_mut().zip(&op.destinations).filter(|(_, it)| it.private.is_none()) {
            *old = std::mem::replace(&mut self.writers[result.reg.index()], age);
        }
        (producers, overwritten)
    }

    /// What follows the operation at `at`, if it takes `exit`.
    fn successor(&self, at: Position<'r>, op: &PlannedOp, exit: Option<u64>) -> Option<(Position<'r>, bool)> {
        let Some(destination) = exit else { return Some((Position { place: at.place + 1, ..at }, false)) };
        let code = &at.region.code;
        let (region, trace) = match code[code.ops[op.index].exit?].target {
            Target::Trace(trace) => (at.region, trace),
            Target::Guest(address) => (self.find)(address)?,
            Target::Indirect | Target::Return => (self.find)(destination)?,
            Target::Event(_) => return None,
        };
        Some((Position::start(region, trace)?, true))
    }

    fn begin_trace(&mut self, at: Position<'r>) {
        let plan = at.trace_plan();
        let mut bank = self.spare_banks.pop().unwrap_or_default();
        bank.scoreboard.reset(&plan.rules);
        bank.values.resize(plan.private.len(), Default::default());
        bank.tails.fill(0);
        self.banks.push_back((at, bank));
        self.next = Some((at, false));
    }

    /// Empties the window, and launches afresh from `at`. All that comes before that in its trace has retired.
    pub(super) fn restart(&mut self, at: Position<'r>, cpu: &mut Cpu) {
        self.squash_all(cpu);
        self.writers.resize(Reg::COUNT, 0);
        self.begin_trace(at);
        let plan = at.trace_plan();
        let bank = &mut self.banks[0].1;
        for op in &plan.ops[..at.place] {
            bank.scoreboard.issue(&plan.rules, op.index);
            bank.scoreboard.write_back(&plan.rules, op.index);
        }
        for (value, &reg) in bank.values.iter_mut().zip(&plan.private) {
            *value = Value { bytes: RegisterValue::of(reg, cpu).bytes, lacks_upper_half: false };
        }
    }

    /// Notes where an operation really goes. If that was not predicted, launching goes on from there.
    pub(super) fn resolve(&mut self, age: Age, exit: Option<u64>, cpu: &mut Cpu) {
        let slot = self.slot_mut(age);
        if std::mem::replace(&mut slot.exit, exit) != exit {
            let Slot { at, op, bank, .. } = *slot;
            self.squash_from(age + 1, bank + 1, cpu);
            self.next = self.successor(at, op, exit);
        }
    }

    #[inline]
    pub fn squash_all(&mut self, cpu: &mut Cpu) {
        if !self.banks.is_empty() {
            self.squash_from(self.oldest, self.oldest_bank, cpu);
        }
        self.next = None;
    }

    /// What a squashed operation did to a scoreboard stays. Only operations that are squashed too could have seen it.
    fn squash_from(&mut self, first: Age, first_bank: usize, cpu: &mut Cpu) {
        cpu.interpreter.window.squashed_operations += self.end() - first;
        for slot in self.slots.drain((first - self.oldest) as usize..).rev() {
            let results = slot.op.destinations.iter().zip(slot.overwritten).rev();
            for (result, old) in results.filter(|(result, _)| result.private.is_none()) {
                self.writers[result.reg.index()] = old;
            }
        }
        for slot in &mut self.slots {
            slot.next_in_strand.take_if(|next| *next >= first);
        }
        self.spare_banks.extend(self.banks.drain(first_bank - self.oldest_bank..).map(|(_, bank)| bank));
        let is_older = |&age: &Age| age < first;
        self.heads.retain(is_older);
        self.to_write_back.retain(is_older);
        self.loads.retain(is_older);
        self.stores.retain(is_older);
    }
}

/// An exit is expected to do what it did last time.
fn predict(at: Position, op: &PlannedOp, cpu: &mut Cpu) -> Option<u64> {
    at.region.code.ops[op.index].exit?;
    let is_taken = op.was_taken.load(Relaxed) != (cpu.interpreter.random.u8(..WRONG_ONE_IN) == 0);
    is_taken.then(|| op.last_destination.load(Relaxed))
}
