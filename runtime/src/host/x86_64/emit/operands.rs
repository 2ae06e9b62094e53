//! Brings operands to where a host instruction can use them.
//!
//! Resolve memory first: it needs scratch registers for a moment.

use dynasmrt::DynasmApi;
use plait_frontend::ir::{Access, Address, Class, Op, Operand, Reg, Size};

use super::Emitter;
use crate::host::x86_64::assembler::{Assembler, Index, RegField, Rm};
use crate::host::x86_64::encodings::{Encoding, LOCK, XCHG};
use crate::host::x86_64::placement::{Placement, VectorPlacement, guest_vector, slot};
use crate::host::x86_64::registers::{
    Gpr, R8, R9, R10, R11, R12, RAX, RBP, RBX, RCX, RDI, RDX, RSI, VectorWidth, XMM0, Xmm,
};
use crate::host::x86_64::state_map::RegisterState;
use crate::host::x86_64::vector_slots::{fill, spill};

/// The order in which host registers are taken. All but the first may have to be borrowed.
const SCRATCH: [Gpr; 12] = [RCX, R11, R8, R10, RDI, RSI, RDX, RAX, RBX, RBP, R12, R9];

/// A parallel move: stores first, then moves between registers, with `xchg` to break cycles, and loads last.
fn move_registers(asm: &mut Assembler, mut now: Placement, wanted: Placement) {
    for (reg, host) in now.pinned().filter(|&(reg, _)| wanted.host(reg).is_none()) {
        asm.store(Size::B64, slot(reg), host);
        now.set(reg, None);
    }
    let is_ready =
        |now: &Placement, &(reg, target): &(Reg, Gpr)| now.owner(target).is_none() && now.host(reg).is_some();
    while let Some((reg, target)) = wanted.pinned().find(|it| is_ready(&now, it)) {
        asm.load(Size::B64, target, now.host(reg).unwrap_or(target));
        now.set(reg, Some(target));
    }
    for (reg, target) in wanted.pinned() {
        let Some(host) = now.host(reg).filter(|&host| host != target) else { continue };
        match now.owner(target) {
            Some(other) => {
                asm.legacy(XCHG.sized(Size::B64), target, host);
                now.set(other, Some(host));
            }
            None => asm.load(Size::B64, target, host),
        }
        now.set(reg, Some(target));
    }
    for (reg, host) in wanted.pinned().filter(|&(reg, _)| now.host(reg).is_none()) {
        asm.load(Size::B64, host, slot(reg));
    }
}

fn move_vectors(asm: &mut Assembler, width: VectorWidth, mut now: VectorPlacement, wanted: VectorPlacement) {
    for (reg, host) in now.pinned().filter(|&(reg, host)| wanted.owner(host) != Some(reg)) {
        match wanted.host(reg).filter(|&target| now.owner(target).is_none()) {
            Some(target) => {
                asm.load_vector(width, target, Rm::Xmm(host));
                now.set(target, Some(reg));
            }
            None => spill(asm, width, reg, host),
        }
        now.set(host, None);
    }
    for (reg, host) in wanted.pinned().filter(|&(_, host)| now.owner(host).is_none()) {
        fill(asm, width, host, reg);
    }
}

impl Emitter<'_> {
    #[inline]
    pub(super) fn pinned(&self, reg: Reg) -> Option<Gpr> {
        self.state.integers.host(reg)
    }

    #[inline]
    pub(super) fn location(&self, reg: Reg) -> Rm {
        self.pinned(reg).map_or_else(|| slot(reg), Rm::from)
    }

    /// Takes one particular host register for this operation. A guest register there moves to its slot.
    pub(super) fn take(&mut self, host: Gpr) -> Gpr {
        self.taken |= host.bit();
        if let Some(owner) = self.state.integers.owner(host) {
            self.asm.store(Size::B64, slot(owner), host);
            self.state.integers.set(owner, None);
        }
        host
    }

    /// Takes any host register that `op` does not use.
    pub(super) fn scratch(&mut self, op: &Op) -> Gpr {
        let names = |host: Gpr| op.reads().chain(op.writes()).any(|reg| self.pinned(reg) == Some(host));
        let used = |host: Gpr| self.allocated & host.bit() != 0 || names(host);
        let free = SCRATCH.into_iter().find(|&host| self.taken & host.bit() == 0 && (host == RCX || !used(host)));
        self.take(free.expect("no operation uses every register"))
    }

    /// Puts a guest register in the host register that an instruction implies, for this operation.
    pub(super) fn pin(&mut self, reg: Reg, host: Gpr) {
        self.taken |= host.bit();
        if self.pinned(reg) != Some(host) {
            self.take(host);
            self.asm.load(Size::B64, host, self.location(reg));
            self.state.integers.set(reg, Some(host));
        }
    }

    /// Moves guest registers until they are as `wanted` says. Uses no scratch register.
    #[inline]
    pub(super) fn rearrange(&mut self, wanted: Placement) {
        if self.state.integers != wanted {
            move_registers(self.asm, std::mem::replace(&mut self.state.integers, wanted), wanted);
        }
    }

    /// The same for vectors. Those that change places go through their slots, unless the new place is free.
    #[inline]
    pub(super) fn rearrange_vectors(&mut self, wanted: VectorPlacement) {
        if self.state.vectors != wanted {
            let width = self.vector_width();
            move_vectors(self.asm, width, std::mem::replace(&mut self.state.vectors, wanted), wanted);
        }
    }

    /// Both.
    pub(super) fn move_to(&mut self, wanted: RegisterState) {
        self.rearrange(wanted.integers);
        self.rearrange_vectors(wanted.vectors);
    }

    /// Makes operations put the registers back to where they are now.
    #[inline]
    pub(super) fn rest(&mut self) {
        (self.resting, self.resting_vectors) = (self.state.integers, self.state.vectors);
    }

    /// Ends an operation: returns what it borrowed.
    #[inline]
    pub(super) fn release_scratch(&mut self) {
        self.rearrange(self.resting);
        self.rearrange_vectors(self.resting_vectors);
        self.taken = 0;
        self.taken_vectors = 0;
    }

    pub(super) fn pinned_vector(&self, reg: Reg) -> Option<Xmm> {
        self.state.vectors.host(reg)
    }

    /// Takes one particular host vector register for this operation. A guest register there moves to its slot.
    pub(super) fn take_vector(&mut self, host: Xmm) -> Xmm {
        self.taken_vectors |= host.bit();
        self.pieces.evict(host);
        if let Some(owner) = self.state.vectors.owner(host) {
            spill(self.asm, VectorWidth::widest(self.host), owner, host);
            self.state.vectors.set(host, None);
        }
        host
    }

    /// Takes any host vector register that `op` does not name, other than XMM0, which some instructions imply.
    pub(super) fn scratch_vector(&mut self, op: &Op) -> Xmm {
        let owner = |host: Xmm| self.state.vectors.owner(host);
        let named =
            |host: Xmm| op.reads().chain(op.writes()).any(|reg| reg == owner(host).unwrap_or(guest_vector(host)));
        let untaken = Xmm::all().filter(|&host| host != XMM0 && self.taken_vectors & host.bit() == 0 && !named(host));
        let free = untaken.max_by_key(|&host| owner(host).is_none());
        self.take_vector(free.expect("no operation uses every vector register"))
    }

    /// The width of a whole vector register.
    pub(super) fn vector_width(&self) -> VectorWidth {
        VectorWidth::widest(self.host)
    }

    /// The host form of `op`'s address, whose index must not be a vector.
    pub(super) fn address(&mut self, op: &Op) -> Rm {
        let Address { base, index, shift, displacement, .. } = op.address;
        let Ok(near) = i32::try_from(displacement) else { return self.far_address(op) };
        let taken_before = self.taken;
        let base = base.map(|reg| self.in_register(op, reg.into()));
        let index = index.map(|reg| self.in_register(op, reg.into()));
        let address = Rm::Memory { base, index: index.map(Index::Gpr), shift, displacement: near };
        match (base, index) {
            (Some(base), Some(index)) if (self.taken ^ taken_before).count_ones() == 2 => {
                self.asm.lea(Size::B64, index, address);
                self.taken &= !base.bit();
                Rm::at(index, 0)
            }
            _ => address,
        }
    }

    fn far_address(&mut self, op: &Op) -> Rm {
        let Address { base, index, shift, displacement, .. } = op.address;
        if base.is_none() && index.is_none() && self.asm.reaches(displacement as u64) {
            return Rm::Relative(displacement as u64);
        }
        let sum = self.scratch(op);
        self.asm.constant(sum, displacement as u64);
        for (reg, shift) in [(base, 0), (index, shift)] {
            let Some(reg) = reg else { continue };
            let taken_before = self.taken;
            let term = self.in_register(op, reg.into());
            self.asm.lea(Size::B64, sum, Rm::indexed(Some(sum), term, shift, 0));
            self.taken = taken_before;
        }
        Rm::at(sum, 0)
    }

    /// A scalar operand as a register or memory.
    #[inline]
    pub(super) fn source(&mut self, op: &Op, operand: Operand) -> Rm {
        match operand {
            Operand::Reg(reg) => self.location(reg),
            Operand::Memory => self.address(op),
            Operand::Constant(_) | Operand::None => self.in_register(op, operand).into(),
        }
    }

    /// A scalar operand in a register, which must not be changed.
    #[inline]
    pub(super) fn in_register(&mut self, op: &Op, operand: Operand) -> Gpr {
        if let Some(host) = operand.reg().and_then(|reg| self.pinned(reg)) {
            return host;
        }
        let scratch = self.scratch(op);
        self.load(op, scratch, operand);
        scratch
    }

    /// Loads all of a register or constant, or memory at the operation's size. No operand counts as 0.
    pub(super) fn load(&mut self, op: &Op, into: Gpr, operand: Operand) {
        match operand {
            Operand::None => self.asm.constant(into, 0),
            Operand::Constant(value) => self.asm.constant(into, value as u64),
            Operand::Reg(reg) if self.pinned(reg) == Some(into) => {}
            Operand::Reg(reg) => self.asm.load(Size::B64, into, self.location(reg)),
            Operand::Memory => {
                let address = self.address(op);
                self.mark(op.site);
                self.asm.load_extended(op.size, into, address);
            }
        }
    }

    /// The register in which to compute `op.dst`, for an instruction that does not read it. See [`Self::write_back`].
    #[inline]
    pub(super) fn output(&mut self, op: &Op) -> Gpr {
        op.dst.reg().and_then(|dst| self.pinned(dst)).unwrap_or_else(|| self.scratch(op))
    }

    /// The same for an instruction that does read it: it starts with the value of `a`, if there is an `a`.
    #[inline]
    pub(super) fn accumulator(&mut self, op: &Op) -> Gpr {
        if op.a == Operand::None && !op.size.merges() {
            return self.output(op);
        }
        let harmless = op.a == op.dst || !(op.accesses_memory() || op.reads().any(|reg| op.dst == reg.into()));
        let result = if harmless { self.output(op) } else { self.scratch(op) };
        self.load(op, result, op.a);
        result
    }

    /// The operand that an instruction updates in place, or only reads if `op` is a comparison.
    #[inline]
    pub(super) fn updated(&mut self, op: &Op) -> Rm {
        match op.dst {
            Operand::Memory => self.address(op),
            Operand::None if op.opcode.properties().class == Class::Compare => self.source(op, op.a),
            _ => self.accumulator(op).into(),
        }
    }

    /// Moves a result from where it was computed to its register, if it has one.
    #[inline]
    pub(super) fn write_back(&mut self, dst: impl Into<Operand>, result: impl Into<Rm>) {
        if let (Operand::Reg(dst), Rm::Gpr(result)) = (dst.into(), result.into())
            && self.pinned(dst) != Some(result)
        {
            self.asm.store(Size::B64, self.location(dst), result);
        }
    }

    /// Emits the instruction that does `op`'s work, marked if it can fault.
    #[inline]
    pub(super) fn instruction(&mut self, op: &Op, encoding: Encoding, reg: impl Into<RegField>, rm: Rm) {
        self.mark_if_memory(op, rm);
        if op.access == Access::Locked {
            self.asm.push(LOCK);
        }
        self.asm.legacy(encoding, reg, rm);
    }

    /// The same, for an opcode that has an extension in place of the register.
    #[inline]
    pub(super) fn instruction_rm(&mut self, op: &Op, encoding: Encoding, rm: Rm) {
        self.instruction(op, encoding, encoding.extension, rm);
    }

    #[inline]
    pub(super) fn mark_if_memory(&mut self, op: &Op, rm: Rm) {
        if matches!(rm, Rm::Memory { .. } | Rm::Relative(_)) {
            self.mark(op.site);
        }
    }
}

/// A constant as the immediate of an instruction of that size, if it fits.
pub(super) fn immediate(operand: Operand, size: Size) -> Option<i32> {
    let unused = u64::BITS.saturating_sub(size.bits());
    i32::try_from(operand.constant()? << unused >> unused).ok()
}
