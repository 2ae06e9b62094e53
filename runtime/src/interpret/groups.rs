//! Group semantics: an operation sees the registers as they were when its group began.
//!
//! That differs from slot order only where it reads what an earlier operation of the group writes. Those places are
//! found once, so that the rest run at full speed and a missing stop still has its effect.

use plait_frontend::ir::{Access, Reg};
use plait_frontend::state::Vector;
use plait_translator::Translation;
use plait_translator::bundle::{Bundle, is_forwarded};

use super::core::{Core, Flow};
use super::execute::Observer;
use super::step::Step;
use crate::cpu::Cpu;

#[derive(Default)]
pub(super) struct Hazard {
    /// The registers that it is the first of its group to write, and that a later operation reads.
    keeps: Vec<Reg>,
    /// The registers whose old values it reads.
    recalls: Vec<Reg>,
}

#[derive(Clone, Copy)]
enum Value {
    Scalar(u64),
    Vector(Vector),
}

/// A register's contents and NaT bit.
#[derive(Clone, Copy)]
struct Contents(Reg, Value, bool);

#[derive(Default)]
pub(super) struct OldValues(Vec<Contents>);

pub(super) fn mark_hazards(translation: &Translation, steps: &mut [Step]) {
    fn hazard(step: &mut Step) -> &mut Hazard {
        step.is_plain = false;
        step.hazard.get_or_insert_default()
    }
    let mut written: Vec<(Reg, usize)> = Vec::new();
    for slot in translation.bundles.iter().flat_map(Bundle::slots) {
        if let Some(index) = slot.op {
            let op = &translation.code.ops[index];
            for reg in op.reads().filter(|&reg| !is_forwarded(reg, op)) {
                if let Some(&(_, writer)) = written.iter().find(|(earlier, _)| *earlier == reg) {
                    hazard(&mut steps[writer]).keeps.push(reg);
                    hazard(&mut steps[index]).recalls.push(reg);
                }
            }
            written.extend(op.writes().filter(|_| op.access != Access::Check).map(|reg| (reg, index)));
        }
        if slot.has_stop {
            written.clear();
        }
    }
}

impl Contents {
    fn of(reg: Reg, cpu: &Cpu) -> Contents {
        let value = if reg.is_vector() { Value::Vector(*cpu.regs.vector(reg)) } else { Value::Scalar(cpu.regs[reg]) };
        Contents(reg, value, cpu.nat[reg.index()])
    }

    fn restore(self, cpu: &mut Cpu) {
        let Contents(reg, value, is_nat) = self;
        match value {
            Value::Scalar(value) => cpu.regs[reg] = value,
            Value::Vector(value) => *cpu.regs.vector_mut(reg) = value,
        }
        cpu.nat[reg.index()] = is_nat;
    }
}

impl<Watcher: Observer> Core<'_, Watcher> {
    #[inline(never)]
    pub fn issue_in_group(&mut self, step: &Step, index: usize) -> Flow {
        let Some(hazard) = &step.hazard else { return self.issue_speculating(step, index) };
        let op = &self.program.code.ops[index];
        let (cpu, has_nat) = (&mut *self.cpu, self.has_nat);
        let contents = |reg: Reg, cpu: &Cpu| {
            let Contents(_, value, is_nat) = Contents::of(reg, cpu);
            Contents(reg, value, is_nat && has_nat)
        };
        for &reg in &hazard.keeps {
            let old = contents(reg, cpu);
            cpu.interpreter.old_values.0.retain(|kept| kept.0 != reg);
            cpu.interpreter.old_values.0.push(old);
        }
        let newer: Vec<Contents> = hazard.recalls.iter().map(|&reg| contents(reg, cpu)).collect();
        for &reg in &hazard.recalls {
            if let Some(&old) = cpu.interpreter.old_values.0.iter().find(|kept| kept.0 == reg) {
                old.restore(cpu);
            }
        }
        let is_enabled = op.guard.is_none_or(|guard| cpu.regs[guard] != 0);
        let flow = self.issue_speculating(step, index);
        let overwrote = |reg: Reg| is_enabled && flow != Flow::Fault && op.writes().any(|written| written == reg);
        newer.into_iter().filter(|newer| !overwrote(newer.0)).for_each(|newer| newer.restore(self.cpu));
        flow
    }
}
