//! The cold route to bundles: one pass, in program order, starting a group wherever an operation has to wait.

use std::ops::Range;

use plait_frontend::ir::{Effect, Op, Reg};

use super::{Automaton, Bundle, Schedule, Writer, is_forwarded};
use crate::machine::Demand;
use crate::timing::result_latency;

#[derive(Clone)]
pub(crate) struct Packer {
    /// The cycle at which each register's value is ready. The clock only advances, so nothing is ever cleared.
    ready: Box<[u64; Reg::COUNT]>,
    clock: u64,
}

/// Longer than any latency, so that a trace starts with every register ready.
const GAP_BETWEEN_TRACES: u64 = 1 << 12;

impl Packer {
    pub fn new() -> Packer {
        Packer { ready: Box::new([0; Reg::COUNT]), clock: 0 }
    }

    pub fn pack(
        &mut self,
        automaton: &mut Automaton,
        ops: &[Op],
        trace: Range<u32>,
        out: &mut Vec<Bundle>,
    ) -> Schedule {
        let first_bundle = out.len() as u32;
        let start = self.clock + GAP_BETWEEN_TRACES;
        let mut cycle = start;
        let mut floor = start;
        let mut writer = Writer::new(automaton, out, trace.start);
        for op in &ops[trace.start as usize..trace.end as usize] {
            let is_barrier = op.effect() == Effect::Barrier;
            let mut earliest = floor.max(cycle + u64::from(is_barrier));
            op.reads().for_each(|reg| {
                earliest = earliest.max(self.ready[reg.index()].saturating_sub(is_forwarded(reg, op).into()));
            });
            op.writes().for_each(|reg| earliest = earliest.max(self.ready[reg.index()]));
            if earliest > cycle {
                writer.stop();
                cycle = earliest;
            }
            let class = op.class();
            let literal_halves = writer.automaton.machine().literal_halves(op);
            cycle += u64::from(writer.add(writer.automaton.unit_set(Demand::of(op)), literal_halves));
            let done = cycle + u64::from(result_latency(writer.automaton.machine(), op, class));
            op.writes().for_each(|reg| self.ready[reg.index()] = done);
            if is_barrier {
                floor = done;
            }
        }
        writer.stop();
        self.clock = cycle;
        let cycles = (cycle - start) as u32 + u32::from(!trace.is_empty());
        Schedule { bundles: first_bundle..out.len() as u32, cycles, ..Schedule::default() }
    }
}
