//! The EPIC core. It runs bundles with group semantics: an operation sees the registers as they were when its group began.
//!
//! That differs from slot order only where it reads what an earlier operation of the group writes. Those places are
//! found once, so that the rest run at full speed and a missing stop still has its effect.

use plait_frontend::ir::{Access, Reg};
use plait_translator::Translation;
use plait_translator::bundle::{Bundle, is_forwarded};

use super::decoded::DecodedOp;
use super::executor::{Executor, Flow};
use super::sink::OperationSink;
use crate::cpu::{Cpu, RegisterValue};

/// An operation's part in the read-after-write hazards within its group.
#[derive(Default)]
pub(super) struct Hazard {
    /// The registers that it is the first of its group to write, and that a later operation reads.
    saves_old: Vec<Reg>,
    /// The registers whose old values it reads.
    reads_old: Vec<Reg>,
}

pub(super) fn mark_hazards(translation: &Translation, decoded_ops: &mut [DecodedOp]) {
    fn hazard(decoded: &mut DecodedOp) -> &mut Hazard {
        decoded.is_plain = false;
        decoded.hazard.get_or_insert_default()
    }
    let mut written: Vec<(Reg, usize)> = Vec::new();
    for slot in translation.bundles.iter().flat_map(Bundle::slots) {
        if let Some(index) = slot.op {
            let op = &translation.code.ops[index];
            for reg in op.reads().filter(|&reg| !is_forwarded(reg, op)) {
                if let Some(&(_, writer)) = written.iter().find(|(earlier, _)| *earlier == reg) {
                    hazard(&mut decoded_ops[writer]).saves_old.push(reg);
                    hazard(&mut decoded_ops[index]).reads_old.push(reg);
                }
            }
            if op.access != Access::Check {
                written.extend(op.writes().map(|reg| (reg, index)));
            }
        }
        if slot.has_stop {
            written.clear();
        }
    }
}

impl RegisterValue {
    pub(super) fn of(reg: Reg, cpu: &Cpu) -> RegisterValue {
        let mut bytes = [0; _];
        if reg.is_vector() {
            bytes = cpu.regs.wide_vector(reg);
        } else {
            bytes[..size_of::<u64>()].copy_from_slice(&cpu.regs[reg].to_le_bytes());
        }
        RegisterValue { reg, bytes, is_nat: cpu.nat[reg.index()] }
    }

    pub(super) fn restore(self, cpu: &mut Cpu) {
        if self.reg.is_vector() {
            cpu.regs.set_wide_vector(self.reg, &self.bytes);
        } else {
            cpu.regs[self.reg] = u64::from_le_bytes(std::array::from_fn(|index| self.bytes[index]));
        }
        cpu.nat[self.reg.index()] = self.is_nat;
    }
}

impl<Sink: OperationSink> Executor<'_, Sink> {
    /// Runs the trace in slot order. Gives the operation that ended it early, if one did.
    #[inline]
    pub fn run_bundles(&mut self) -> Option<(usize, Flow)> {
        let ops = &self.region.code[self.trace].ops;
        let first = self.resumes_at.take().unwrap_or(ops.start as usize);
        for (decoded, index) in self.region.decoded_ops[first..ops.end as usize].iter().zip(first..) {
            match self.issue(decoded, index) {
                Flow::Continue => {}
                flow => return Some((index, flow)),
            }
        }
        None
    }

    pub fn contents(&self, reg: Reg) -> RegisterValue {
        let value = RegisterValue::of(reg, self.cpu);
        RegisterValue { is_nat: value.is_nat && self.has_nat, ..value }
    }

    #[inline(never)]
    pub fn issue_in_group(&mut self, decoded: &DecodedOp, index: usize) -> Flow {
        let hazard = match (&decoded.hazard, &decoded.recovery) {
            (_, Some(recovery)) => return self.issue_with_recovery(recovery, decoded, index),
            (Some(hazard), _) => hazard,
            _ => return self.issue_speculating(decoded, index),
        };
        let op = &self.region.code.ops[index];
        for &reg in &hazard.saves_old {
            let old = self.contents(reg);
            self.cpu.interpreter.old_values.retain(|saved| saved.reg != reg);
            self.cpu.interpreter.old_values.push(old);
        }
        let newer: Vec<RegisterValue> = hazard.reads_old.iter().map(|&reg| self.contents(reg)).collect();
        let cpu = &mut *self.cpu;
        for &reg in &hazard.reads_old {
            if let Some(&old) = cpu.interpreter.old_values.iter().find(|saved| saved.reg == reg) {
                old.restore(cpu);
            }
        }
        let is_enabled = op.guard.is_none_or(|guard| cpu.regs[guard] != 0);
        let flow = self.issue_speculating(decoded, index);
        let overwrote = |reg: Reg| is_enabled && flow != Flow::Fault && op.writes().any(|written| written == reg);
        for value in newer.into_iter().filter(|value| !overwrote(value.reg)) {
            value.restore(self.cpu);
        }
        flow
    }
}
