//! Gives a modulo schedule its rotating registers, and writes its kernel and preheader.
//!
//! Each value has a run of registers, and moves one along it with every iteration of the kernel. So an operation finds
//! it at a distance that is the number of stages, and iterations, since it was defined.

use plait_frontend::ir::{Access, Bank, Op, Opcode, Pending, Reg, Rotation, Size, TraceId};
use rustc_hash::FxHashMap;

use super::Loop;
use super::body::{Body, Definition, Use};
use super::modulo::ModuloSchedule;
use crate::rewrite::{RegionEditor, RenameOptions, copy};

struct RotatingRegisters<'a> {
    body: &'a Body,
    schedule: &'a ModuloSchedule,
    /// The register that each value is written to.
    written: FxHashMap<Definition, Reg>,
    /// The predicate of the second stage. The first stage always runs.
    predicates: Reg,
    rotation: Rotation,
}

fn offset(reg: Reg, by: i64) -> Reg {
    Reg::from_index(reg.index().wrapping_add_signed(by as isize))
}

impl<'a> RotatingRegisters<'a> {
    /// There are none if the machine has too few registers or ALAT entries.
    fn allocate(
        body: &'a Body,
        schedule: &'a ModuloSchedule,
        options: &RenameOptions,
    ) -> Option<RotatingRegisters<'a>> {
        let mut lifetimes: FxHashMap<Definition, u32> = FxHashMap::default();
        for (user, uses) in body.uses.iter().enumerate() {
            for used in uses {
                let lifetime = lifetimes.entry(used.value).or_default();
                *lifetime = rotations(schedule, user, used).max(*lifetime);
            }
        }
        let mut written = FxHashMap::default();
        let mut rotation = Rotation::default();
        let mut alat_entries = 0;
        for bank in [Bank::Integer, Bank::Flags, Bank::Vector] {
            let free = options.pool.last_run(bank);
            let mut used = 0;
            let values = body
                .ops
                .iter()
                .enumerate()
                .flat_map(|(op, definer)| definer.writes().map(move |name| Definition { op, name }));
            for value in values.filter(|value| value.name.bank() == bank) {
                // What stands for the iteration before the first has to travel to where it would have been made.
                let is_result = body.results.iter().any(|&(_, result)| result == value);
                let lead = if is_result { schedule.stage(value.op).saturating_sub(1) as usize } else { 0 };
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
        let predicates = options.pool.last_run(Bank::Predicate).get(..schedule.stages() as usize - 1)?;
        let rotation = rotation.with(predicates[0], predicates.len());
        let fits = alat_entries <= options.machine.alat_entries;
        fits.then_some(RotatingRegisters { body, schedule, written, predicates: predicates[0], rotation })
    }

    /// Where an operation of the body finds what it called `name`.
    fn find(&self, user: usize, name: Reg) -> Reg {
        let used = self.body.uses[user].iter().find(|used| used.name == name);
        used.map_or(name, |used| offset(self.written[&used.value], rotations(self.schedule, user, used).into()))
    }

    fn stage_predicate(&self, stage: u32) -> Option<Reg> {
        (stage > 0).then(|| offset(self.predicates, i64::from(stage) - 1))
    }

    /// An operation of the body as it appears in the kernel.
    fn rewrite(&self, index: usize, editor: &mut RegionEditor) -> Op {
        let mut op = self.body.ops[index];
        if op.may_fault() {
            let moved = |write: &Pending| Pending { source: self.find(index, write.source), ..*write };
            let pending: Vec<_> = editor.region.pending_at(op.site).iter().map(moved).collect();
            op.site = editor.site_with_pending(op.site, pending);
        }
        if let Some(compensation) = editor.successor(&op) {
            for copy in editor.body_mut(compensation).iter_mut() {
                copy.rename_reads(|name| self.find(index, name));
            }
        }
        op.rename_reads(|name| self.find(index, name));
        op.rename_writes(|name| self.written[&Definition { op: index, name }]);
        Op { guard: self.stage_predicate(self.schedule.stage(index)), ..op }
    }

    /// Stands guest registers in for the results of the iteration before the first, and empties the later stages.
    fn preheader(&self) -> impl Iterator<Item = Op> {
        let seeds = self.body.results.iter().map(|&(home, value)| {
            let seed = offset(self.written[&value], 1 - i64::from(self.schedule.stage(value.op)));
            copy(Pending { guest: seed, source: home, addend: 0 })
        });
        let predicates = (0..self.schedule.stages()).filter_map(|stage| self.stage_predicate(stage));
        seeds.chain(predicates.map(|predicate| Op::new(Opcode::Move, Size::B64).to(predicate).b(0)))
    }
}

/// How many times the registers rotate between the definition of a value and its use.
fn rotations(schedule: &ModuloSchedule, user: usize, used: &Use) -> u32 {
    schedule.stage(user) + used.distance - schedule.stage(used.value.op)
}

/// Returns the kernel's trace, and the cycle of each of its operations.
pub(super) fn build(
    editor: &mut RegionEditor,
    source: &Loop,
    body: &Body,
    schedule: &ModuloSchedule,
    options: &RenameOptions,
) -> Option<(TraceId, Vec<u32>)> {
    let registers = RotatingRegisters::allocate(body, schedule, options)?;
    let site = editor.body(source.trace).last()?.site;
    let iterations =
        editor.region[source.trace].weight.saturating_add(source.entries.saturating_mul(schedule.stages() - 1));
    let kernel = editor.add_trace(Vec::new(), iterations);
    let in_slot_order = (0..).zip(&schedule.rows).flat_map(|(cycle, row)| row.iter().map(move |&op| (cycle, op)));
    let (mut cycles, mut ops): (Vec<u32>, Vec<Op>) =
        in_slot_order.map(|(cycle, op)| (cycle, registers.rewrite(op, editor))).unzip();
    // The count never runs out: the loop leaves by the guest's own branches.
    let branch = Op { site, ..Op::new(Opcode::CountedKernel, Size::B64).a(1).b(0).c(registers.rotation) };
    ops.push(editor.redirect(branch, kernel, iterations.saturating_sub(source.entries)));
    cycles.push(schedule.interval - 1);
    *editor.body_mut(kernel) = ops;

    let mut preheader: Vec<Op> = registers.preheader().map(|op| Op { site, ..op }).collect();
    preheader.push(editor.jump(kernel, source.entries, site));
    *editor.body_mut(source.trace) = preheader;
    editor.region[source.trace].weight = source.entries;
    Some((kernel, cycles))
}
