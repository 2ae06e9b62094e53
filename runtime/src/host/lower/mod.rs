//! Lowers a region that was scheduled for a wide machine to what a host has: one flags register, no rotation, no NaT bits
//! and no ALAT. Operations keep their order.
//!
//! The lowered code runs only while no speculation has failed, so a check needs no code and recovery code is left out. If a
//! speculative load faults, or a store hits an advanced one, the thread *deoptimises*: a snapshot rebuilds the registers of
//! the original region, and the EPIC core carries on from that operation.
//!
//! Each trace is followed with what is [known](knowledge) there, and gets a [version](versions) for each such state. So a
//! pipelined kernel is peeled until its stage predicates are all true, and then has no guards.

mod alat;
mod dead_code;
mod flags;
mod knowledge;
mod loops;
mod packed;
mod snapshots;
#[cfg(test)]
mod tests;
mod versions;

use plait_frontend::ir::speculation::needs_interpreter;
use plait_frontend::ir::{Access, Bank, Effect, Op, Opcode, Operand, Reg, Region, Rotation, Size, VectorOp};

use super::liveness::{Liveness, Subject, changes_frame, defers, is_advanced};
use super::reg_set::RegSet;
use crate::cpu::STACKED;
use knowledge::Knowledge;
pub(crate) use snapshots::{Deoptimisation, Deoptimisations};
use versions::{Place, Versions};

pub struct Lowered {
    pub region: Region,
    pub deoptimisations: Deoptimisations,
}

struct Lowering<'a> {
    source: &'a Region,
    subject: Subject,
    values: Liveness,
    entries: Liveness,
    alat_entries: usize,
    /// For values that only the next few operations read.
    scratch: [Reg; 4],
    /// The same for flags, unless the region names them all.
    scratch_flags: Option<Reg>,
    /// Holds a vector while a run of them rotates.
    scratch_vector: Reg,
    /// For values that recipes and ALAT entries need after their registers have been overwritten.
    spare: Vec<Reg>,
    lowered: Lowered,
    versions: Versions,
    /// The operation of the source that is being lowered.
    place: Place,
    /// How often control gets there.
    weight: u32,
    known: Knowledge,
    /// The lowered trace so far.
    ops: Vec<Op>,
}

/// The host cannot do an operation as things stand, and so the EPIC core must.
struct Unlowerable;

fn needs_lowering(op: &Op) -> bool {
    use Opcode::*;
    let is_renamed = |flags: Option<Reg>| flags.is_some_and(|flags| flags != Reg::FLAGS);
    !matches!(op.access, Access::Plain | Access::Locked)
        || op.guard.is_some()
        || needs_interpreter(op)
        || is_renamed(op.flags_out)
        || matches!(op.opcode, CheckNat | CheckAlat | CheckValue | TestNat | Packed(_) | CallFrame | ReturnFrame)
        || matches!(op.opcode, CountedLoop | CountedKernel | WhileKernel)
}

/// The registers that the lowered code may use for itself, since the region does not name them.
pub(crate) fn borrowed_registers(region: &Region) -> impl Iterator<Item = Reg> + use<> {
    let mut named = RegSet::default();
    for op in &region.ops {
        named.extend(op.reads().chain(op.writes()));
        named.extend(Rotation::of(op).into_iter().flat_map(Rotation::runs).flatten().map(Reg::from_index));
    }
    named.extend(region.pending.iter().map(|write| write.source));
    let numbers = [(Bank::Integer, STACKED.end), (Bank::Accumulator, 0), (Bank::Flags, Bank::Flags.first_temporary())];
    let candidates = numbers.into_iter().flat_map(|(bank, first)| (first..bank.count()).map(move |at| bank.reg(at)));
    // A translation for AVX-512 leaves one that holds 512 bits, and any other leaves the guest's last.
    let mut vectors = (0..Bank::Upper.count()).rev().map(|number| Bank::Vector.reg(number));
    let vector = vectors.find(|&reg| !named.contains(reg)).unwrap_or(Bank::Vector.reg(Bank::Vector.count() - 1));
    candidates.filter(move |&reg| !named.contains(reg)).chain([vector])
}

/// None if the host can run the region as it is.
pub fn lower(source: &Region, keeps_temporaries: bool, alat_entries: usize) -> Option<Lowered> {
    if !source.ops.iter().any(needs_lowering) {
        return None;
    }
    let subject = Subject::value(keeps_temporaries || source.ops.iter().any(changes_frame));
    let (flags, mut spare): (Vec<Reg>, Vec<Reg>) =
        borrowed_registers(source).partition(|reg| reg.bank() == Bank::Flags);
    let scratch_vector = spare.pop().expect("the last is a vector");
    // With no spare register left over, nothing is lowered and these are never used.
    let scratch = std::array::from_fn(|_| spare.pop().unwrap_or(Reg::ZERO));
    let region = Region { sites: source.sites.clone(), pending: source.pending.clone(), ..Region::default() };
    let mut lowering = Lowering {
        source,
        subject,
        values: Liveness::of(source, subject),
        entries: Liveness::of(source, Subject::AlatEntry),
        alat_entries,
        scratch,
        scratch_vector,
        scratch_flags: flags.first().copied(),
        spare,
        lowered: Lowered { region, deoptimisations: Deoptimisations::default() },
        versions: Versions::default(),
        place: Place::default(),
        weight: 0,
        known: Knowledge::default(),
        ops: Vec::new(),
    };
    lowering.lower_versions();
    let mut lowered = lowering.lowered;
    dead_code::eliminate(&mut lowered.region, subject);
    Some(lowered)
}

impl Lowering<'_> {
    /// Lowers operations from the current one on, until the lowered trace ends.
    fn trace(&mut self) {
        while !self.has_left() {
            if self.place.op == self.source[self.place.trace].ops.end as usize {
                return self.go_to(self.place, self.weight);
            }
            self.known.retain(&self.live_before(), &self.entries.before(self.source, self.place.op));
            let (start, known) = (self.ops.len(), self.known.clone());
            if self.spare.is_empty() || self.guarded(self.source.ops[self.place.op]).is_err() {
                self.ops.truncate(start);
                self.known = known;
                self.deoptimise(Some(self.place.op));
            }
            self.place.op += 1;
        }
    }

    fn live_before(&self) -> RegSet {
        self.values.before(self.source, self.place.op)
    }

    fn is_live_after(&self, reg: Reg) -> bool {
        self.values.after[self.place.op].contains(reg)
    }

    fn emit(&mut self, op: Op) {
        self.ops.push(Op { site: self.source.ops[self.place.op.min(self.source.ops.len() - 1)].site, ..op });
    }

    fn copy(&mut self, dst: Reg, source: impl Into<Operand>) {
        self.emit(match dst.is_vector() {
            true => Op::new(Opcode::Vector(VectorOp::Move), Size::V512).to(dst).b(source),
            false => Op::new(Opcode::Move, Size::B64).to(dst).b(source),
        });
    }

    /// Decides a guard if its predicate is known. Otherwise it stays, unless the operation would change what is known.
    fn guarded(&mut self, op: Op) -> Result<(), Unlowerable> {
        let unguarded = Op { guard: None, ..op };
        let Some(guard) = op.guard else { return self.operation(op) };
        match self.known.predicate(guard) {
            Some(true) => return self.operation(unguarded),
            Some(false) => return Ok(()),
            None if dead_code::is_dead(&op, &self.values.after[self.place.op]) => return Ok(()),
            None => {}
        }
        let changes_alat = op.stores() && !self.known.entries.is_empty() || op.effect() == Effect::Barrier;
        let is_simple = matches!(op.access, Access::Plain | Access::Locked | Access::Speculative)
            && !(changes_alat || op.exit.is_some() || op.writes().any(|reg| reg.bank() == Bank::Flags))
            && !matches!(op.opcode, Opcode::Packed(_) | Opcode::SafePoint | Opcode::Allocate);
        if is_simple {
            return self.operation(op);
        }
        let (next, half) = (self.place.next(), self.weight / 2);
        self.branch(Op::new(Opcode::BranchIfEqual, Size::B64).a(guard).b(0), half, |this| this.go_to(next, half));
        self.operation(unguarded)?;
        if !self.has_left() {
            self.go_to(next, self.weight);
        }
        Ok(())
    }

    fn operation(&mut self, op: Op) -> Result<(), Unlowerable> {
        match op.opcode {
            _ if needs_interpreter(&op) => Err(Unlowerable),
            Opcode::CheckNat => Ok(()),
            Opcode::CheckAlat => self.check_entry(op.a.reg()),
            _ if op.access == Access::Check => self.check_entry(op.dst.reg()),
            Opcode::TestNat => self.plain(Op { guard: op.guard, ..Op::new(Opcode::Move, Size::B64).to(op.dst).b(0) }),
            Opcode::CheckValue => self.check_value(op),
            Opcode::Packed(pair) => self.packed(op, pair),
            Opcode::CountedLoop => self.counted_loop(op),
            Opcode::CountedKernel | Opcode::WhileKernel => self.end_kernel(op),
            Opcode::CallFrame | Opcode::ReturnFrame => self.change_frame(op),
            _ if op.exit.is_some() => self.control(op),
            _ if defers(&op) && op.is_float_arithmetic() && op.reads().any(|reg| op.dst == reg.into()) => {
                Err(Unlowerable)
            }
            _ => {
                if op.stores() {
                    self.check_store(&op)?;
                }
                if is_advanced(&op) {
                    self.add_entry(&op)?;
                }
                self.plain(op)?;
                if op.effect() == Effect::Barrier {
                    self.known.entries.clear();
                }
                Ok(())
            }
        }
    }

    /// An operation that the host has, apart from its flags.
    fn plain(&mut self, op: Op) -> Result<(), Unlowerable> {
        if self.copies_flags(&op) {
            return Ok(());
        }
        let op = self.read_flags(op);
        let op = self.separate_load(op)?;
        // Only a barrier may write registers and then fault.
        if op.effect() == Effect::Barrier {
            self.before_writes(&op)?;
        }
        let op = self.with_snapshot(op);
        self.before_writes(&op)?;
        self.write_flags(op)
    }

    fn control(&mut self, op: Op) -> Result<(), Unlowerable> {
        let exit = self.source[op.exit.expect("a control operation has an exit")];
        if op.opcode == Opcode::Jump {
            if op.may_fault() {
                self.settle_all_flags();
            }
            self.leave(op, exit);
        } else {
            let op = self.read_flags(op);
            let test = self.with_snapshot(op);
            self.branch(test, exit.weight, |this| this.leave(Op::new(Opcode::Jump, Size::B64), exit));
        }
        Ok(())
    }

    fn check_value(&mut self, op: Op) -> Result<(), Unlowerable> {
        self.branch(Op { opcode: Opcode::BranchIfDifferent, ..op }, 0, |this| this.deoptimise(None));
        Ok(())
    }
}
