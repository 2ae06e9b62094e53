//! Keeps in R11 a copy of one guest register that lives in memory, from one use to the next.
//!
//! Reading back what has just been stored takes several cycles. Every write still goes to the slot as well, so the copy
//! is no part of exact state, and can be dropped at any moment.

use plait_frontend::ir::{Access, Bank, Effect, Op, Opcode, Reg, Size};

use super::Emitter;
use crate::host::x86_64::placement::slot;
use crate::host::x86_64::registers::R11;

/// How far on the next read may be, for a copy to be worth making.
const LOOKAHEAD: usize = 12;

impl Emitter<'_> {
    /// Compiles `op`, which has no exit and is followed by `rest`.
    pub(super) fn mirroring(&mut self, op: &Op, rest: &[Op]) {
        let has_r11 = self.carried.is_none() && !matches!(op.opcode, Opcode::Packed(_));
        let is_simple = op.effect() == Effect::Pure && op.access == Access::Plain && has_r11;
        let writes = |reg: Reg| op.writes().any(|written| written == reg);
        if !is_simple {
            self.mirror = None;
            return self.operation(op);
        }
        let Some(reg) = self.worth_mirroring(op, rest) else {
            if self.mirror.is_some_and(writes) {
                self.mirror = None;
            }
            return self.operation(op);
        };
        if self.mirror != Some(reg) && op.reads().any(|read| read == reg) {
            self.asm.load(Size::B64, R11, slot(reg));
        }
        self.carried = Some(reg);
        self.operation(op);
        self.carried = None;
        self.mirror = Some(reg);
        if writes(reg) {
            self.asm.store(Size::B64, slot(reg), R11);
        }
    }

    /// An operation with two registers in memory may need both scratch registers.
    fn worth_mirroring(&self, op: &Op, rest: &[Op]) -> Option<Reg> {
        let is_in_memory = |reg: &Reg| reg.bank() == Bank::Integer && self.state.integers.host(*reg).is_none();
        let mut in_memory = op.reads().chain(op.writes()).filter(is_in_memory);
        let reg = in_memory.next()?;
        if reg == Reg::RSP || in_memory.any(|other| other != reg) {
            return None;
        }
        let needs_a_register =
            [op.address.base, op.address.index].contains(&Some(reg)) || op.writes().any(|written| written == reg);
        let is_read_soon = || rest.iter().take(LOOKAHEAD).flat_map(Op::reads).any(|read| read == reg);
        (self.mirror == Some(reg) || needs_a_register && is_read_soon()).then_some(reg)
    }
}
