//! Gives a modulo schedule its rotating registers, and writes its kernel and preheader.
//!
//! Each value has a run of registers, and moves one along it with every turn of the kernel. So an operation finds it at
//! a distance that is the number of stages, and iterations, since it was made.

use plait_frontend::ir::{Access, Bank, Op, Opcode, Pending, Reg, Rotation, Site, Size, TraceId};
use rustc_hash::FxHashMap;

use super::Loop;
use super::body::{Body, Use, Value};
use super::modulo::Timing;
use crate::rewrite::{Draft, Settings, copy};

struct Registers<'a> {
    body: &'a Body,
    timing: &'a Timing,
    /// The register that each value is written to.
    written: FxHashMap<Value, Reg>,
    /// The predicate of the second stage. The first stage always runs.
    predicates: Reg,
    rotation: Rotation,
}

fn offset(reg: Reg, by: i64) -> Reg {
    Reg::from_index(reg.index().wrapping_add_signed(by as isize))
}

impl<'a> Registers<'a> {
    /// There are none if the machine has too few registers or ALAT entries.
    fn allocate(body: &'a Body, timing: &'a Timing, settings: &Settings) -> Option<Registers<'a>> {
        let mut lifetimes: FxHashMap<Value, u32> = FxHashMap::default();
        for (user, uses) in body.uses.iter().enumerate() {
            for used in uses {
                let lifetime = lifetimes.entry(used.value).or_default();
                *lifetime = turns(timing, user, used).max(*lifetime);
            }
        }
        let (mut written, mut rotation, mut alat_entries) = (FxHashMap::default(), Rotation::default(), 0);
        for bank in [Bank::Integer, Bank::Flags, Bank::Vector] {
            let (free, mut used) = (settings.pool.last_run(bank), 0);
            let values =
                body.ops.iter().enumerate().flat_map(|(op, made)| made.writes().map(move |name| Value { op, name }));
            for value in values.filter(|value| value.name.bank() == bank) {
                // What stands for the iteration before the first has to travel to where it would have been made.
                let is_result = body.results.iter().any(|&(_, result)| result == value);
                let lead = if is_result { timing.stage(value.op).saturating_sub(1) as usize } else { 0 };
                let lifetime = lifetimes.get(&value).copied().unwrap_or(0).max(is_result.into()) as usize;
                if used + lead + lifetime >= free.len() {
                    return None;
                }
                written.insert(value, free[used + lead]);
                used += lead + lifetime + 1;
                alat_entries += if body.ops[value.op].access == Access::SpeculativeAdvanced { lifetime + 1 } else { 0 };
            }
            rotation = rotation.with(*free.first()?, used);
        }
        let predicates = settings.pool.last_run(Bank::Predicate).get(..timing.stages() as usize - 1)?;
        let rotation = rotation.with(predicates[0], predicates.len());
        let fits = alat_entries <= settings.machine.alat_entries;
        fits.then_some(Registers { body, timing, written, predicates: predicates[0], rotation })
    }

    /// Where an operation of the body finds what it called `name`.
    fn find(&self, user: usize, name: Reg) -> Reg {
        let used = self.body.uses[user].iter().find(|used| used.name == name);
        used.map_or(name, |used| offset(self.written[&used.value], turns(self.timing, user, used).into()))
    }

    fn stage_predicate(&self, stage: u32) -> Option<Reg> {
        (stage > 0).then(|| offset(self.predicates, i64::from(stage) - 1))
    }

    /// An operation of the body as it appears in the kernel.
    fn rewrite(&self, index: usize, draft: &mut Draft) -> Op {
        let mut op = self.body.ops[index];
        if op.may_fault() {
            let region = &mut *draft.region;
            let moved = |write: &Pending| Pending { source: self.find(index, write.source), ..*write };
            let (pending, start): (Vec<_>, _) =
                (region.pending_at(op.site).iter().map(moved).collect(), region.pending.len());
            region.pending.extend(pending);
            op.site = region.add_site(Site { pending: start as u32..region.pending.len() as u32, ..region[op.site] });
        }
        if let Some(compensation) = draft.successor(&op) {
            draft.body_mut(compensation).iter_mut().for_each(|copy| copy.rename_reads(|name| self.find(index, name)));
        }
        op.rename_reads(|name| self.find(index, name));
        op.rename_writes(|name| self.written[&Value { op: index, name }]);
        Op { guard: self.stage_predicate(self.timing.stage(index)), ..op }
    }

    /// Stands guest registers in for the results of the iteration before the first, and empties the later stages.
    fn set_up(&self) -> impl Iterator<Item = Op> {
        let seeds = self.body.results.iter().map(|&(home, value)| {
            let seed = offset(self.written[&value], 1 - i64::from(self.timing.stage(value.op)));
            copy(Pending { guest: seed, source: home, addend: 0 })
        });
        let predicates = (0..self.timing.stages()).filter_map(|stage| self.stage_predicate(stage));
        seeds.chain(predicates.map(|predicate| Op::new(Opcode::Move, Size::B64).to(predicate).b(0)))
    }
}

/// How many turns of the kernel come between the making of a value and its use.
fn turns(timing: &Timing, user: usize, used: &Use) -> u32 {
    timing.stage(user) + used.distance - timing.stage(used.value.op)
}

/// Returns the kernel's trace, and the cycle of each of its operations.
pub(super) fn build(
    draft: &mut Draft,
    source: &Loop,
    body: &Body,
    timing: &Timing,
    settings: &Settings,
) -> Option<(TraceId, Vec<u32>)> {
    let registers = Registers::allocate(body, timing, settings)?;
    let site = draft.body(source.trace).last()?.site;
    let turns = draft.region[source.trace].weight.saturating_add(source.entries.saturating_mul(timing.stages() - 1));
    let kernel = draft.add_trace(Vec::new(), turns);
    let in_slot_order = (0..).zip(&timing.rows).flat_map(|(cycle, row)| row.iter().map(move |&op| (cycle, op)));
    let (mut cycles, mut ops): (Vec<u32>, Vec<Op>) =
        in_slot_order.map(|(cycle, op)| (cycle, registers.rewrite(op, draft))).unzip();
    // The count never runs out: the loop leaves by the guest's own branches.
    let branch = Op { site, ..Op::new(Opcode::CountedKernel, Size::B64).a(1).b(0).c(registers.rotation) };
    ops.push(draft.redirect(branch, kernel, turns.saturating_sub(source.entries)));
    cycles.push(timing.interval - 1);
    *draft.body_mut(kernel) = ops;

    let mut preheader: Vec<Op> = registers.set_up().map(|op| Op { site, ..op }).collect();
    preheader.push(draft.jump(kernel, source.entries, site));
    *draft.body_mut(source.trace) = preheader;
    draft.region[source.trace].weight = source.entries;
    Some((kernel, cycles))
}
