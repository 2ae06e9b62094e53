//! Passes registers from one speculative thread to the next.
//!
//! A register that changes by the same constant as in the iteration before is an induction variable, which the next thread
//! works out for itself. Any other that the loop changes is sent when it is last written, or else when the thread ends.

use rustc_hash::FxHashMap;

use crate::cause::Cause;
use crate::parts::{PredictedOp, word_of};
use crate::scoreboard::Scoreboard;
use crate::stream::{Carry, OpOutcome, Operand, Step};
use crate::timestamp::Timestamp;

/// A value, as that of the register with this index when the thread began, plus a constant.
type Origin = Option<(usize, i64)>;

pub(super) struct Inductions {
    /// For each register, the number of the attempt that last wrote it, and what it wrote.
    registers: Box<[(u64, Origin); Operand::INDICES]>,
    attempt: u64,
    /// What this attempt has stored, so that a register that is saved and restored is seen not to change.
    words: FxHashMap<u64, Origin>,
    /// The registers that the loop writes, each with what the latest iteration added to it.
    changed: Vec<(Operand, Option<i64>)>,
    /// For each register, the latest attempt in which it was put in that list.
    listed: Box<[u64; Operand::INDICES]>,
    loop_began: u64,
}

/// A thread that goes on after its loop must not fill memory.
const MOST_WORDS: usize = 256;

impl Default for Inductions {
    fn default() -> Inductions {
        Inductions {
            registers: Box::new([(0, None); Operand::INDICES]),
            attempt: 1,
            words: FxHashMap::default(),
            changed: Vec::new(),
            listed: Box::new([0; Operand::INDICES]),
            loop_began: 1,
        }
    }
}

impl Inductions {
    pub fn enter_loop(&mut self) {
        self.begin();
        self.changed.clear();
        self.loop_began = self.attempt;
    }

    /// A thread starts, or starts again.
    pub fn begin(&mut self) {
        self.attempt += 1;
        self.words.clear();
    }

    #[inline]
    pub fn is_written(&self, register: Operand) -> bool {
        self.registers[register.index()].0 == self.attempt
    }

    fn origin(&self, register: Operand) -> Origin {
        if self.is_written(register) { self.registers[register.index()].1 } else { Some((register.index(), 0)) }
    }

    #[inline]
    pub fn advance(&mut self, op: &PredictedOp, step: &Step) {
        if op.outcome == OpOutcome::Skipped {
            return;
        }
        let mut origin = match step.detail.carry {
            Carry::Sum(source, addend) => self.origin(source).map(|(index, sum)| (index, sum + i64::from(addend))),
            Carry::Load => self.words.get(&word_of(op.address)).copied().flatten(),
            Carry::Store(source) if self.words.len() < MOST_WORDS => {
                self.words.insert(word_of(op.address), self.origin(source));
                None
            }
            _ if step.stores => self.words.remove(&word_of(op.address)).and(None),
            _ => None,
        };
        step.destinations.each(|register| {
            self.registers[register.index()] = (self.attempt, origin.take());
            if std::mem::replace(&mut self.listed[register.index()], self.attempt) < self.loop_began {
                self.changed.push((register, None));
            }
        });
    }

    /// Makes `scoreboard` what the next thread sees, of one that has `ended`.
    pub fn hand_over(&mut self, scoreboard: &mut Scoreboard, ended: u64, latency: u64) {
        for entry in 0..self.changed.len() {
            let (register, expected) = self.changed[entry];
            let added = self.origin(register).filter(|&(index, _)| index == register.index()).map(|(_, sum)| sum);
            self.changed[entry].1 = added;
            let ready = scoreboard.ready(register);
            let arrival = match self.is_written(register) {
                _ if added.is_some() && added == expected => Timestamp::default(),
                true if ready.is_miss() => ready.plus(latency),
                true => Timestamp::new(ready.cycle() + latency, Cause::OlderThread),
                false => Timestamp::new(ready.cycle().max(ended) + latency, Cause::OlderThread),
            };
            scoreboard.set_ready(register, arrival);
        }
    }
}
