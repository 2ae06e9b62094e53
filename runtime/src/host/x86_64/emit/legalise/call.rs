//! Calls the portable meaning of an operation: in line, or out of line where split code has given up.

use dynasmrt::dynasm;
use plait_frontend::ir::{Address, Condition, Effect, Op, Opcode, Operand, Size};

use super::PieceCache;
use crate::cpu::EmulationState;
use crate::host::x86_64::assembler::Rm;
use crate::host::x86_64::emit::Emitter;
use crate::host::x86_64::emit::branches::RcxIs;
use crate::host::x86_64::emulation::{emulate, pack};
use crate::host::x86_64::encodings::{AluOp, Branch, CALL_RM, STMXCSR, setcc};
use crate::host::x86_64::placement::field;
use crate::host::x86_64::registers::{RAX, RCX};
use crate::host::x86_64::state_map::RegisterState;
use crate::host::x86_64::vector_slots::{fill_fixed, spill_fixed};

/// A place in translated code, and where the registers are there.
#[derive(Clone, Copy)]
pub(super) struct Junction {
    /// The fixup of a jump from it, or the address for a jump to it.
    pub address: u64,
    pub state: RegisterState,
    pub flags_saved: bool,
}

/// A call that takes the place of split code which has given up. It goes after the region's code.
pub struct Fallback {
    pub(super) op: Op,
    pub(super) from: Vec<Junction>,
    /// The end of the split code, and what that leaves in the host's vector registers.
    pub(super) to: Junction,
    pub(super) pieces: PieceCache,
}

impl Emitter<'_> {
    pub(super) fn junction(&self, address: u64) -> Junction {
        Junction { address, state: self.state, flags_saved: self.flags_saved }
    }

    pub(super) fn call(&mut self, op: &Op) {
        let is_scalar = !matches!(op.opcode, Opcode::Vector(_) | Opcode::LaneShiftXor(_));
        let may_fault = !is_scalar && (op.accesses_memory() || op.effect() != Effect::Pure);
        if may_fault {
            // A loop relies on such an operation for a point at which it can be stopped.
            self.mark(op.site);
        }
        self.clobber_flags();
        self.write_request(op, is_scalar);
        for reg in op.reads().chain(op.writes()) {
            if self.holds_fixed(reg) {
                spill_fixed(self.asm, reg);
            } else if reg.is_vector() {
                self.pinned_vector(reg).map(|host| self.take_vector(host));
            } else if [op.a, op.b, op.c, op.dst].contains(&reg.into()) {
                self.pinned(reg).map(|host| self.take(host));
            }
        }
        if self.is_thunk() {
            self.asm.constant(RAX, emulate as *const () as u64);
            dynasm!(self.asm ; .arch x64 ; call rax ; mov ecx, eax);
        } else {
            self.asm.legacy_rm(CALL_RM, field!(jit.emulation.routine));
        }
        for reg in op.writes() {
            if self.holds_fixed(reg) {
                fill_fixed(self.asm, reg);
            }
        }
        if may_fault {
            self.trap_if_rcx(RcxIs::NonZero, op);
        }
        self.release_scratch();
    }

    fn write_request(&mut self, op: &Op, is_scalar: bool) {
        self.take(RCX);
        let mut op = *op;
        for (position, source) in [op.a, op.b, op.c].into_iter().enumerate() {
            if source.constant().is_some() || source == Operand::Memory && is_scalar {
                self.load(&op, RCX, source);
                self.asm.store(Size::B64, field!(jit.emulation.values).plus(8 * position as i32), RCX);
                *[&mut op.a, &mut op.b, &mut op.c][position] = Operand::Constant(0);
            }
        }
        if op.accesses_memory() {
            let index = op.address.index.filter(|index| !index.is_vector());
            let address = self.address(&op.at(Address { index, ..op.address }));
            self.asm.lea(Size::B64, RCX, address);
            self.asm.store(Size::B64, field!(jit.emulation.address), RCX);
        }
        for (position, &word) in bytemuck::cast_slice(&[pack(&op)]).iter().enumerate() {
            self.asm.store_immediate(Size::B32, field!(jit.emulation.request).plus(4 * position as i32), word);
        }
    }

    pub(in crate::host::x86_64::emit) fn fallbacks(&mut self) {
        for Fallback { op, from, to, pieces } in std::mem::take(&mut self.fallbacks) {
            let mut jumps = Vec::new();
            for (position, junction) in from.iter().enumerate() {
                self.asm.patch_branch(junction.address, self.asm.here());
                (self.state, self.flags_saved) = (junction.state, junction.flags_saved);
                self.clobber_flags();
                self.move_to(to.state);
                if position + 1 < from.len() {
                    jumps.push(self.asm.branch(Branch::Jmp, 0));
                }
            }
            jumps.into_iter().for_each(|fixup| self.asm.patch_branch(fixup, self.asm.here()));
            self.rest();
            self.call(&op);
            self.hold_flags(to.state.flags);
            self.reload(&op, &pieces);
            self.asm.jump(to.address);
        }
    }

    /// Keeps [`EmulationState::masks_exceptions`] true after the guest has loaded MXCSR.
    pub(super) fn note_mxcsr(&mut self) {
        let masks = EmulationState::EXCEPTION_MASKS as i32;
        let noted: Rm = field!(jit.emulation.masks_exceptions);
        self.clobber_flags();
        self.asm.legacy_rm(STMXCSR, field!(jit.spare));
        self.asm.load(Size::B32, RCX, field!(jit.spare));
        self.asm.legacy_rm(AluOp::And.rm_imm().with_immediate(masks, Size::B32), RCX);
        self.asm.legacy_rm(AluOp::Cmp.rm_imm().with_immediate(masks, Size::B32), RCX);
        self.asm.legacy_rm(setcc(Condition::Equal).sized(Size::B8), RCX);
        self.asm.load_extended(Size::B8, RCX, RCX);
        self.asm.store(Size::B32, noted, RCX);
    }
}
