//! The register allocator for hot code: a linear scan in the order of emission, which evicts what is wanted last.
//!
//! Every IR register has a slot in the `Cpu`, and the encoder can work on slots. So allocation only decides, before each
//! operation, what is worth having in a host register. Guest registers start in their [home](home), which makes code that is
//! already good come out as it went in. A trace that continues another takes its registers as it first finds them.

mod home;
mod vectors;

pub use home::choose_home;
use plait_frontend::ir::{Bank, Effect, LogWrite, Op, Opcode, Operand, Reg, Region, Size, Target, TraceId};

use super::Emitter;
use crate::cpu::Path;
use crate::host::liveness::{Liveness, Subject};
use crate::host::reg_set::RegSet;
use crate::host::x86_64::placement::{CLOCK, VectorPlacement, slot};
use crate::host::x86_64::registers::{Gpr, R11, RCX, RSP};
use crate::host::x86_64::state_map::RegisterState;

/// How many operations on a use still counts.
const LOOKAHEAD: usize = 64;
/// With one spare register, taking another costs a detour at each exit. Only so long a stretch without one repays it.
const SHORTEST_STRETCH: usize = 32;
/// Stands for an operation's result while its old value may still be needed.
const RESULT: Reg = Reg::OPERAND;
const NEVER: usize = usize::MAX;

pub struct Allocator {
    liveness: Liveness,
    /// Where registers are at the head of each trace, once that is decided.
    heads: Vec<Option<RegisterState>>,
    /// The latest owner of each host vector register, which it suits best if a loop goes round.
    latest_vectors: VectorPlacement,
    /// Whether guest registers may be away from home between stretches.
    has_many_values: bool,
    /// The index of the operation that ends the current stretch without exits.
    stretch_end: usize,
}

/// What is left to do once an operation has been compiled.
#[must_use]
pub(super) struct Allocated {
    /// What to compile, which may write another register than the original does.
    pub op: Op,
    /// That register, and the one whose value it will hold.
    renaming: Option<(Reg, Reg)>,
}

fn is_allocated(reg: Reg) -> bool {
    match reg.bank() {
        Bank::Integer => reg.index() < 16 || !reg.is_guest(),
        Bank::Predicate | Bank::Accumulator => !reg.is_guest(),
        Bank::Flags | Bank::Vector | Bank::Upper | Bank::Mask => false,
    }
}

impl Allocator {
    /// None if the region has frames, whose code moves registers about in their slots.
    pub fn new(region: &Region, home: RegisterState, keeps_temporaries: bool) -> Option<Allocator> {
        let has_frame = |op: &Op| matches!(op.opcode, Opcode::Allocate | Opcode::CallFrame | Opcode::ReturnFrame);
        if region.ops.iter().any(has_frame) {
            return None;
        }
        let is_late_temporary = |reg: Reg| is_allocated(reg) && reg.index() > Bank::Integer.first_temporary() + 1;
        let has_many_values = region.pending.iter().any(|write| write.guest != Reg::RSP)
            || region.ops.iter().filter(|op| op.dst.reg().is_some_and(is_late_temporary)).count() > 4;
        let mut heads: Vec<_> =
            region.traces.iter().map(|trace| trace.guest.map(|_| home)).chain([Some(home)]).collect();
        heads[0] = Some(home);
        let liveness = Liveness::of(region, Subject::value(keeps_temporaries));
        Some(Allocator { liveness, heads, latest_vectors: home.vectors, has_many_values, stretch_end: 0 })
    }
}

/// How many operations on each host register is next read, and how often the wanted register is read before that.
struct NextUses {
    by_host: [usize; 16],
    wanted: [usize; 2],
}

impl Emitter<'_> {
    /// The register state that a target expects. A trace that is still free to choose takes the present one.
    pub(super) fn state_at(&mut self, target: Target, shared: RegisterState) -> RegisterState {
        let Target::Trace(trace) = target else { return shared };
        let path = self.path_at_head(trace.0 as usize);
        let Some(allocator) = &mut self.allocator else { return RegisterState { path, ..self.home } };
        let (live, now) = (allocator.liveness.at(target), &self.state);
        let head = allocator.heads[trace.0 as usize].get_or_insert_with(|| RegisterState {
            integers: now.integers.filtered(|reg| live.contains(reg) || reg == Reg::RSP),
            vectors: now.vectors.filtered(|reg| live.contains(reg)),
            flags: now.flags.filter(|&held| live.contains(held)),
            ..self.home
        });
        RegisterState { path, ..*head }
    }

    /// The present state, without what need not be kept on the way to `target`, which expects `wanted`. A jump, `op`, has
    /// yet to read its own.
    pub(super) fn needed_for(&self, target: Target, wanted: RegisterState, op: Option<&Op>) -> RegisterState {
        let Some(allocator) = &self.allocator else { return self.state };
        let live = allocator.liveness.at(target);
        let is_read = |reg: Reg| op.is_some_and(|op| op.opcode == Opcode::Jump && op.reads().any(|read| read == reg));
        let must_move = |reg| wanted.integers.host(reg).is_some() || live.contains(reg) && !self.saved.contains(reg);
        let must_stay = |&held: &Reg| wanted.flags == Some(held) || live.contains(held) && !self.flags_saved;
        RegisterState {
            integers: self.state.integers.filtered(|reg| must_move(reg) || is_read(reg)),
            vectors: self.state.vectors.filtered(|reg| live.contains(reg)),
            flags: self.state.flags.filter(must_stay),
            ..self.state
        }
    }

    /// Makes the register state what the head of `trace` expects.
    pub(super) fn conform_to(&mut self, trace: TraceId) {
        self.change_path(self.path_at_head(trace.0 as usize));
        let wanted = self.state_at(Target::Trace(trace), self.home);
        self.state = self.needed_for(Target::Trace(trace), wanted, None);
        self.hold_flags(wanted.flags);
        self.move_to(wanted);
    }

    /// Brings in the registers of the operation with that index, where that pays.
    pub(super) fn allocate(&mut self, index: usize, trace: TraceId, shared: RegisterState) -> Allocated {
        let mut op = self.region.ops[index];
        let mut renaming = None;
        self.start_stretch(index, trace);
        if self.clobbers_r11(&op) {
            self.vacate(R11);
        }
        if op.effect() == Effect::Barrier {
            self.rearrange_vectors(self.home.vectors);
        } else {
            self.place_vector(&op);
            self.load_sources(&op, index, trace);
            renaming = self.place_result(&mut op, index, trace);
            self.prepare_exit(index, trace, shared);
        }
        self.saved.remove_all(self.region.ops[index].writes().chain(op.writes()));
        if op.effect() == Effect::Barrier {
            self.saved = RegSet::default();
        }
        self.rest();
        self.allocated =
            op.reads().chain(op.writes()).filter_map(|reg| self.pinned(reg)).fold(0, |all, host| all | host.bit());
        Allocated { op, renaming }
    }

    /// Gives the result its name, and frees the temporaries that have died.
    pub(super) fn finish_allocation(&mut self, allocated: Allocated, index: usize) {
        self.allocated = 0;
        let Some(allocator) = &self.allocator else { return };
        let placement = &mut self.state.integers;
        if let Some((stand_in, dst)) = allocated.renaming {
            match placement.host(stand_in) {
                Some(host) => placement.set(dst, Some(host)),
                None => unreachable!("an operation's own registers come back"),
            }
        }
        let live = &allocator.liveness.after[index];
        *placement = placement.filtered(|reg| reg.is_guest() || live.contains(reg));
        self.state.vectors = self.state.vectors.filtered(|reg| live.contains(reg));
        self.flags_saved |= self.state.flags.is_some_and(|held| !live.contains(held));
        if !allocator.has_many_values && index + 1 == allocator.stretch_end {
            let spare = self.state.integers.owner(R11).filter(|&reg| self.home.integers.host(reg).is_none());
            let mut wanted = self.home.integers;
            spare.into_iter().for_each(|reg| wanted.set(reg, Some(R11)));
            self.rearrange(wanted);
        }
    }

    fn start_stretch(&mut self, index: usize, trace: TraceId) {
        if let Some(allocator) = self.allocator.as_mut().filter(|allocator| index >= allocator.stretch_end) {
            let rest = &self.region.ops[index..self.region[trace].ops.end as usize];
            allocator.stretch_end =
                index + rest.iter().take_while(|op| op.exit.is_none() && op.guard.is_none()).count();
        }
    }

    /// Whether the operation's code uses R11 without asking for it.
    fn clobbers_r11(&self, op: &Op) -> bool {
        let is_at_hand = |reg: Reg| self.pinned(reg).is_some();
        match op.opcode {
            Opcode::Tally if op.guard.is_some() => true,
            Opcode::Note if matches!(LogWrite::of(op), Some(LogWrite::Block { .. })) => false,
            Opcode::Note => {
                let Op { address, a, c, .. } = op;
                !(*c == Operand::None
                    && address.base.is_some()
                    && address.index.is_none()
                    && address.displacement == 0
                    && a.constant().is_none()
                    && op.reads().all(is_at_hand))
            }
            Opcode::NoteIf(_) => true,
            Opcode::Jump | Opcode::Branch(_) | Opcode::BranchIfEqual | Opcode::BranchIfDifferent => false,
            _ => matches!(op.effect(), Effect::Control | Effect::Barrier),
        }
    }

    /// Sends whatever is in a host register to its slot.
    pub(super) fn vacate(&mut self, host: Gpr) {
        if let Some(owner) = self.state.integers.owner(host) {
            self.save(owner, host);
            self.state.integers.set(owner, None);
        }
    }

    fn save(&mut self, reg: Reg, host: Gpr) {
        if !self.saved.contains(reg) {
            self.asm.store(Size::B64, slot(reg), host);
            self.saved.insert(reg);
        }
    }

    fn load_sources(&mut self, op: &Op, index: usize, trace: TraceId) {
        let keeps_old_value = self.allocator.as_ref().is_some_and(|it| it.liveness.may_not_write(op));
        for reg in op.reads().chain(op.dst.reg().filter(|_| keeps_old_value)) {
            if is_allocated(reg) && self.pinned(reg).is_none() && op.opcode != Opcode::Jump {
                let is_overwritten = op.dst == reg.into();
                let needs_register = is_overwritten || [op.address.base, op.address.index].contains(&Some(reg));
                if let Some(host) = self.find_host(reg, index, trace, usize::from(needs_register)) {
                    self.asm.load(Size::B64, host, slot(reg));
                    self.state.integers.set(reg, Some(host));
                    self.saved.insert(reg);
                }
            }
        }
    }

    /// Gives the destination a host register, by having `op` write the register that is there now.
    fn place_result(&mut self, op: &mut Op, index: usize, trace: TraceId) -> Option<(Reg, Reg)> {
        let allocator = self.allocator.as_ref()?;
        let dst = op.dst.reg().filter(|&dst| is_allocated(dst) && self.pinned(dst).is_none())?;
        // Only bundle text that someone has written can name the stand-in.
        let is_taken = op.reads().chain(op.dst2).any(|reg| reg == RESULT);
        if allocator.liveness.may_not_write(op) || op.exit.is_some() || op.dst2 == Some(dst) || is_taken {
            return None;
        }
        let is_home_free = self.home.integers.host(dst).is_some_and(|host| self.state.integers.owner(host).is_none());
        let is_copy = op.opcode == Opcode::Move && !op.size.merges();
        let source =
            if is_copy { op.b.reg() } else { op.a.reg() }.or(op.address.base.filter(|_| op.a == Operand::None));
        let may_take_over = |source: &Reg| {
            let is_free_to_go = allocator.has_many_values || self.pinned(*source) == Some(R11);
            let has_died = !allocator.liveness.after[index].contains(*source) && *source != Reg::RSP;
            has_died && is_free_to_go && self.pinned(*source).is_some() && op.dst2 != Some(*source)
        };
        let stand_in = match source.filter(may_take_over) {
            Some(source) if !is_home_free => source,
            _ => {
                let host = self.find_host(dst, index, trace, 1)?;
                self.state.integers.set(RESULT, Some(host));
                RESULT
            }
        };
        op.dst = stand_in.into();
        Some((stand_in, dst))
    }

    /// A host register for `reg`, emptied, unless `reg` is better left in its slot. The operation with that index would
    /// itself gain so many `savings`.
    fn find_host(&mut self, reg: Reg, index: usize, trace: TraceId, savings: usize) -> Option<Gpr> {
        let allocator = self.allocator.as_ref()?;
        let (op, placement) = (&self.region.ops[index], self.state.integers);
        let may_displace = allocator.has_many_values || allocator.stretch_end >= index + SHORTEST_STRETCH;
        let has_r11 = !self.clobbers_r11(op);
        let mut in_use = RCX.bit() | RSP.bit() | if self.state.holds_clock { CLOCK.bit() } else { 0 };
        in_use |= if has_r11 { 0 } else { R11.bit() } | if may_displace { 0 } else { !R11.bit() };
        let named = op.reads().chain(op.writes()).chain([Reg::RSP]);
        named.filter_map(|reg| placement.host(reg)).for_each(|host| in_use |= host.bit());
        if in_use == u16::MAX {
            return None;
        }

        let live = allocator.liveness.before(self.region, index);
        let uses = self.next_uses(reg, index, trace);
        let home = self.home.integers.host(reg);
        let is_free = |host: Gpr| placement.owner(host).is_none_or(|owner| !live.contains(owner));
        // A guest register that is dead is about to be written, and will want its home back.
        let rank = |&host: &Gpr| {
            let is_unclaimed = self.home.integers.owner(host).is_none();
            let next_use = if is_free(host) { NEVER } else { uses.by_host[usize::from(host.0)] };
            (is_free(host), next_use, Some(host) == home, host == R11, is_unclaimed)
        };
        let host = (0..16).map(Gpr).filter(|host| in_use & host.bit() == 0).max_by_key(rank)?;
        let evicted_use = if is_free(host) { NEVER } else { uses.by_host[usize::from(host.0)] };
        let later_savings = uses.wanted.iter().filter(|&&distance| distance < evicted_use).count();
        let is_owed_a_home = home == Some(host) && allocator.has_many_values && is_free(host);
        // Changing places takes a store and a load, which one use does not repay unless there are many to share them.
        let price = if is_free(host) || host == R11 || allocator.has_many_values { 2 } else { 3 };
        if savings + later_savings < price && !is_owed_a_home && !(is_free(host) && later_savings > 0) {
            return None;
        }
        match placement.owner(host) {
            Some(dead) if is_free(host) => self.state.integers.set(dead, None),
            _ => self.vacate(host),
        }
        Some(host)
    }

    /// Looks along the likely path, from after the operation with that index.
    fn next_uses(&self, wanted: Reg, index: usize, mut trace: TraceId) -> NextUses {
        let region = self.region;
        let follows_jumps = self.allocator.as_ref().is_some_and(|allocator| allocator.has_many_values);
        let mut uses = NextUses { by_host: [NEVER - 1; 16], wanted: [NEVER; 2] };
        let (mut position, mut found, mut is_overwritten) = (index + 1, 0, false);
        for distance in 0..LOOKAHEAD {
            let Some(op) = region.ops[..region[trace].ops.end as usize].get(position) else { break };
            op.reads().for_each(|reg| {
                if let Some(host) = self.state.integers.host(reg) {
                    let next = &mut uses.by_host[usize::from(host.0)];
                    *next = distance.min(*next);
                }
                if reg == wanted && found < uses.wanted.len() && !is_overwritten {
                    uses.wanted[found] = distance;
                    found += 1;
                }
            });
            is_overwritten |= op.dst == wanted.into() && op.a != op.dst;
            position += 1;
            if let Some((exit, Target::Trace(target))) = op.exit.map(|exit| (region[exit], region[exit].target))
                && follows_jumps
                && (op.opcode == Opcode::Jump || exit.weight > region[trace].weight / 2)
            {
                trace = target;
                position = region[target].ops.start as usize;
            }
        }
        uses
    }

    /// Does before a branch what would otherwise take a detour after it, if the branch is likely or the work is only a store.
    fn prepare_exit(&mut self, index: usize, trace: TraceId, shared: RegisterState) {
        let op = &self.region.ops[index];
        let Some(exit) = op.exit.map(|exit| self.region[exit]).filter(|_| op.opcode != Opcode::Jump) else { return };
        let expected = self.state_at(exit.target, shared);
        let (wanted, needed) = (expected.integers, self.needed_for(exit.target, expected, None).integers);
        if needed == wanted || exit.call.is_some() || matches!(exit.target, Target::Event(_)) {
            return;
        }
        let is_spare = |reg: Reg| wanted.host(reg).is_none();
        let is_plain = self.state.path == Path::EMPTY || matches!(exit.target, Target::Trace(_));
        let is_likely = exit.weight > self.region[trace].weight / 2;
        if needed.filtered(|reg| !is_spare(reg)) == wanted
            && is_plain
            && (is_likely || exit.weight > 0 && needed.pinned().filter(|&(reg, _)| is_spare(reg)).count() == 1)
        {
            needed.pinned().filter(|&(reg, _)| is_spare(reg)).for_each(|(reg, host)| self.save(reg, host));
        } else if is_likely && matches!(exit.target, Target::Trace(_)) && !self.clobbers_r11(op) {
            let Some(allocator) = &self.allocator else { return };
            let live = allocator.liveness.before(self.region, index);
            self.state.integers =
                self.state.integers.filtered(|reg| !is_spare(reg) || live.contains(reg) && !self.saved.contains(reg));
            self.rearrange(wanted);
        }
    }
}
