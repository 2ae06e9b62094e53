//! The dependences that are left on a machine that retires in program order.
//!
//! Retirement orders stores, faults and exits, and replay orders loads. So there remain the values that pass between
//! operations, the reuse of the registers that are not renamed, and the barriers.

use plait_frontend::ir::{Bank, Op, Reg};

use super::{DefUse, Dependence, Graph};
use crate::machine::Machine;
use crate::registers::RegSet;
use crate::strand::{Execution, sources};
use crate::timing::result_latency;

impl Graph {
    /// `common` lists the trace's common registers.
    pub fn build_ordered(&mut self, machine: &Machine, ops: &[Op], common: &[Reg]) {
        self.clear();
        self.common.insert(RegSet::default()).extend(common.iter().copied());
        for (index, op) in (0..).zip(ops) {
            let first_edge = self.edges.len() as u32;
            self.add_edge(self.latest.barrier, self.latency_of(self.latest.barrier), Dependence::Order);
            if Execution::of(op) == Execution::Barrier {
                self.latest.barrier = Some(index);
            }
            for reg in sources(op) {
                let def_use = self.def_uses.at(reg);
                let writer = def_use.writer;
                self.readers.push(&mut def_use.readers, index);
                self.add_edge(writer, self.latency_of(writer), Dependence::Flow(reg));
            }
            for reg in op.writes() {
                if self.is_renamed(reg) {
                    *self.def_uses.at(reg) = DefUse { writer: Some(index), ..DefUse::default() };
                } else {
                    self.overwrite(machine, index, op, reg);
                }
            }
            self.add_node(machine, op, result_latency(machine, op, op.class()), first_edge);
        }
    }

    /// Whether the machine gives each value of `reg` a register of its own.
    pub fn is_renamed(&self, reg: Reg) -> bool {
        self.common.as_ref().is_some_and(|common| !common.contains(reg) && reg.bank() != Bank::Accumulator)
    }
}
