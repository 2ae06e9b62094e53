//! Puts the values that never leave a trace in its accumulators and common registers, which need no renaming.
//!
//! A common register is used again wherever a pair of sync bits is enough to order that. A value that finds no register
//! keeps its name and is renamed by the machine, so registers never cost a token.

use plait_frontend::ir::{Access, Bank, Pending, Reg, Region, Rotation, Site, TraceId};

use super::cut::Cutter;
use super::vector_clock::VectorClock;
use super::{MAX_STRANDS, uses_only_upper_half};
use crate::dependence::{Dependence, Graph, Liveness, ends_trace};
use crate::machine::Machine;
use crate::registers::{RegMap, RegSet};

/// What one write puts in a register. Operations are counted from the start of the trace.
struct Value {
    reg: Reg,
    writer: u32,
    readers: Vec<u32>,
    /// The last operation that reads it, or would show it in a fault.
    last_use: u32,
    /// Whether it has a use that the scoreboard does not order: another trace, a skipped write, or its upper half.
    keeps_name: bool,
}

/// `graph` and `cutter` are as cutting the trace has left them. Returns its common registers.
pub(crate) fn allocate_private_registers(
    region: &mut Region,
    trace: TraceId,
    machine: &Machine,
    liveness: &Liveness,
    graph: &Graph,
    cutter: &Cutter,
) -> Vec<Reg> {
    // A kernel's registers change their names as it goes round.
    if region.ops_of(&region[trace]).iter().any(|op| Rotation::of(op).is_some()) {
        return Vec::new();
    }
    let values = values_of(region, trace, liveness);
    let mut allocator = Allocator {
        graph,
        cutter,
        spare: spare_registers(region, trace, machine, liveness),
        common: Vec::new(),
        accumulators_free_at: [0; MAX_STRANDS],
    };
    for value in values.iter().filter(|value| !value.keeps_name && !value.readers.is_empty()) {
        if let Some(reg) = allocator.accumulator(value).or_else(|| allocator.common_register(value)) {
            rename(region, trace, value, reg);
        }
    }
    allocator.common.iter().map(|&(reg, _)| reg).collect()
}

fn values_of(region: &Region, trace: TraceId, liveness: &Liveness) -> Vec<Value> {
    let ops = region.ops_of(&region[trace]);
    let mut values: Vec<Value> = Vec::new();
    let mut current = RegMap::<Option<usize>>::default();
    for (index, op) in (0..).zip(ops) {
        for value in op.reads().filter_map(|reg| current.get(reg)) {
            values[value].readers.push(index);
            values[value].last_use = index;
        }
        if let Some(value) = op.a.reg().filter(|_| uses_only_upper_half(op)).and_then(|reg| current.get(reg)) {
            values[value].keeps_name = true;
        }
        let pending = if op.may_fault() { region.pending_at(op.site) } else { &[] };
        for value in pending.iter().filter_map(|write| current.get(write.source)) {
            values[value].last_use = index;
        }
        let is_whole_write = op.guard.is_none() && matches!(op.access, Access::Plain | Access::Speculative);
        for reg in op.writes() {
            let is_named_twice = op.writes().filter(|&other| other == reg).count() > 1;
            let keeps_name = !is_whole_write || is_named_twice || reg.is_guest();
            if let Some(old) = current.at(reg).replace(values.len()) {
                values[old].keeps_name |= !is_whole_write;
            }
            values.push(Value { reg, writer: index, readers: Vec::new(), last_use: index, keeps_name });
        }
        let falls_through = index as usize + 1 == ops.len() && !ends_trace(op);
        let next = falls_through.then(|| liveness.at_head(TraceId(trace.0 + 1)));
        for reg in liveness.at_exit(region, op).into_iter().chain(next).flat_map(RegSet::iter) {
            if let Some(value) = current.get(reg) {
                values[value].keeps_name = true;
            }
        }
    }
    values
}

/// As many names for common registers as the machine has, from those that the trace neither uses nor passes on.
fn spare_registers(region: &Region, trace: TraceId, machine: &Machine, liveness: &Liveness) -> Vec<Reg> {
    let mut taken = *liveness.at_head(trace);
    for op in region.ops_of(&region[trace]) {
        taken.extend(op.reads().chain(op.writes()));
    }
    let count = machine.retirement.map_or(0, |retirement| retirement.common_registers);
    let spare = |bank: Bank| {
        let temporaries = (bank.first_temporary()..machine.registers.of(bank)).map(move |number| bank.reg(number));
        temporaries.rev().filter(|&reg| !taken.contains(reg)).take(count)
    };
    [Bank::Integer, Bank::Flags, Bank::Predicate, Bank::Vector].into_iter().flat_map(spare).collect()
}

struct Allocator<'a> {
    graph: &'a Graph,
    cutter: &'a Cutter,
    spare: Vec<Reg>,
    /// Those in use, each with its latest value.
    common: Vec<(Reg, &'a Value)>,
    accumulators_free_at: [u32; MAX_STRANDS],
}

impl<'a> Allocator<'a> {
    fn accumulator(&mut self, value: &Value) -> Option<Reg> {
        let strand_of = |op: u32| usize::from(self.cutter.placements[op as usize].strand);
        let strand = strand_of(value.writer);
        let stays = value.reg.bank() == Bank::Integer && value.readers.iter().all(|&op| strand_of(op) == strand);
        if !stays || self.accumulators_free_at[strand] > value.writer {
            return None;
        }
        self.accumulators_free_at[strand] = value.last_use;
        Some(Bank::Accumulator.reg(strand))
    }

    fn common_register(&mut self, value: &'a Value) -> Option<Reg> {
        let bank = value.reg.bank();
        let reusable = self.common.iter().position(|&(reg, old)| reg.bank() == bank && self.may_follow(old, value));
        if let Some(position) = reusable {
            self.common[position].1 = value;
            return Some(self.common[position].0);
        }
        let reg = self.spare.remove(self.spare.iter().position(|reg| reg.bank() == bank)?);
        self.common.push((reg, value));
        Some(reg)
    }

    /// Whether `new` may have the register of `old`, with sync bits on its writer and the last reader of `old`.
    fn may_follow(&self, old: &Value, new: &Value) -> bool {
        let Cutter { placements, clocks, .. } = self.cutter;
        let Some(&freer) = old.readers.last() else { return false };
        let follows = |later: u32, earlier: u32| clocks.has_issued(clocks.after(later), earlier);
        let cannot_see_old = |&reader: &u32| {
            let known = self.known_without(reader, new);
            clocks.has_issued(&known, freer) || clocks.has_issued(&known, new.writer)
        };
        old.last_use <= new.writer
            && placements[freer as usize].cycle < placements[new.writer as usize].cycle
            && old.readers.iter().all(|&reader| follows(freer, reader))
            && follows(new.writer, old.writer)
            && new.readers.iter().all(cannot_see_old)
    }

    /// What has surely issued before `reader`, by its strand and by values that are older than `value`.
    fn known_without(&self, reader: u32, value: &Value) -> VectorClock {
        let edges = self.graph.edges_to(reader as usize).iter();
        let older = edges.filter(|edge| matches!(edge.kind, Dependence::Flow(_)) && edge.from < value.writer);
        let mut known = VectorClock::default();
        for op in older.map(|edge| edge.from).chain(self.cutter.placements[reader as usize].follows) {
            self.cutter.clocks.join(&mut known, op);
        }
        known
    }
}

fn rename(region: &mut Region, trace: TraceId, value: &Value, to: Reg) {
    let first = region[trace].ops.start as usize;
    let renamed = |reg: Reg| if reg == value.reg { to } else { reg };
    region.ops[first + value.writer as usize].rename_writes(renamed);
    for index in first + value.writer as usize + 1..=first + value.last_use as usize {
        region.ops[index].rename_reads(renamed);
        let op = region.ops[index];
        if op.may_fault() && region.pending_at(op.site).iter().any(|write| write.source == value.reg) {
            // Other operations may have the same site.
            let start = region.pending.len() as u32;
            for write in region[op.site].pending.clone() {
                let write = region.pending[write as usize];
                region.pending.push(Pending { source: renamed(write.source), ..write });
            }
            let site = Site { pending: start..region.pending.len() as u32, ..region[op.site] };
            region.ops[index].site = region.add_site(site);
        }
    }
}
