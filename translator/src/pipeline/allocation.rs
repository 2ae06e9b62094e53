//! Gives each value of a pipelined loop a run of registers, one for each of its iterations that is live at once.
//!
//! Rotation moves a value along its run with every round of the kernel. Without it, the kernel is unrolled, and each copy
//! names the next register of the run: Lam's modulo variable expansion.

use plait_frontend::ir::{Access, Bank, Reg, Rotation};
use rustc_hash::FxHashMap;

use super::body::{Body, Definition};
use super::modulo::ModuloSchedule;
use crate::rewrite::RenameOptions;

const BANKS: [Bank; 4] = [Bank::Integer, Bank::Flags, Bank::Predicate, Bank::Vector];
/// The most operations in an unrolled kernel.
const LONGEST_KERNEL: usize = 300;

pub(super) struct Allocation {
    /// In the kernel's first copy, a value is written to the first register of its run.
    pub runs: FxHashMap<Definition, Vec<Reg>>,
    pub form: KernelForm,
}

#[derive(Clone, Copy)]
pub(super) enum KernelForm {
    /// Stage predicates fill the pipeline. The first stage has none, and the second has the rotation's first.
    Staged(Rotation),
    /// The operations have guards of their own, so a prologue fills it.
    Predicated(Rotation),
    /// So many copies, after a prologue.
    Unrolled(u32),
}

/// There is none if the machine has too few registers or ALAT entries.
pub(super) fn allocate(body: &Body, schedule: &ModuloSchedule, options: &RenameOptions) -> Option<Allocation> {
    let allocate = if options.machine.registers.rotating { rotate } else { unroll };
    let allocation = allocate(body, schedule, options)?;
    let advanced = allocation.runs.iter().filter(|(value, _)| body.ops[value.op].access == Access::SpeculativeAdvanced);
    (advanced.map(|(_, run)| run.len()).sum::<usize>() <= options.machine.alat_entries).then_some(allocation)
}

/// How many registers each value needs. `is_spared` says whether a user is done before the definer of its own round writes.
fn lengths(
    body: &Body,
    schedule: &ModuloSchedule,
    is_spared: impl Fn(usize, Definition) -> bool,
) -> FxHashMap<Definition, usize> {
    let mut lengths: FxHashMap<Definition, usize> = body.definitions().map(|value| (value, 1)).collect();
    for (user, uses) in body.uses.iter().enumerate() {
        for used in uses {
            let needed = schedule.age(user, used) as usize + usize::from(!is_spared(user, used.value));
            lengths.entry(used.value).and_modify(|length| *length = needed.max(*length));
        }
    }
    lengths
}

fn rotate(body: &Body, schedule: &ModuloSchedule, options: &RenameOptions) -> Option<Allocation> {
    let is_staged = !body.is_predicated();
    let lengths = lengths(body, schedule, |_, _| false);
    let mut runs = FxHashMap::default();
    let mut rotation = Rotation::default();
    for bank in BANKS {
        let free = options.pool.last_run(bank);
        let mut used = match bank {
            Bank::Predicate if is_staged => schedule.stages() as usize - 1,
            // The loop's branch writes it all the same.
            Bank::Predicate => 1,
            _ => 0,
        };
        for value in body.definitions().filter(|value| value.name.bank() == bank) {
            let is_result = body.results.iter().any(|&(_, result)| result == value);
            // What stands for the iteration before the first has to travel to where it would have been made.
            used += if is_result && is_staged { schedule.stage(value.op).saturating_sub(1) as usize } else { 0 };
            let length = lengths[&value].max(1 + usize::from(is_result));
            runs.insert(value, free.get(used..used + length)?.to_vec());
            used += length;
        }
        rotation = rotation.with(*free.first().filter(|_| used <= free.len())?, used);
    }
    Some(Allocation {
        runs,
        form: if is_staged { KernelForm::Staged(rotation) } else { KernelForm::Predicated(rotation) },
    })
}

fn unroll(body: &Body, schedule: &ModuloSchedule, options: &RenameOptions) -> Option<Allocation> {
    let mut slots = vec![0; body.ops.len()];
    for (slot, (_, op)) in schedule.in_slot_order().enumerate() {
        slots[op] = slot;
    }
    // One that changes the value in place could meet the next definition in its group.
    let is_spared = |user: usize, value: Definition| slots[user] <= slots[value.op] && body.ops[user].guard.is_none();
    let lengths = lengths(body, schedule, is_spared);
    let copies = lengths.values().copied().max().filter(|copies| copies * body.ops.len() <= LONGEST_KERNEL)?;
    let mut runs = FxHashMap::default();
    for bank in BANKS {
        let mut free = options.pool.all_of(bank);
        for value in body.definitions().filter(|value| value.name.bank() == bank) {
            // The last copy must leave each value where the first expects it.
            let length = (lengths[&value]..=copies).find(|length| copies.is_multiple_of(*length))?;
            runs.insert(value, free.split_off(..length)?.to_vec());
        }
    }
    Some(Allocation { runs, form: KernelForm::Unrolled(copies as u32) })
}
