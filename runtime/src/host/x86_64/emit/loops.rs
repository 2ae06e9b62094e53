//! Loop branches. Rotating registers live in their slots, so a rotation moves their values along.

use std::ops::Range;

use plait_frontend::ir::{Op, Opcode, Operand, Reg, Rotation, Size};

use super::branches::RcxIs;
use super::speculation::{entry_of, nat_of, spare};
use super::tracking::{Facts, RegSet};
use super::{Emitter, RegionEnv, RegionOutput};
use crate::host::x86_64::assembler::Rm;
use crate::host::x86_64::encodings::ShortBranch;
use crate::host::x86_64::placement::slot_offset;
use crate::host::x86_64::registers::{R11, RCX};

impl Emitter<'_> {
    pub(super) fn counted_loop(&mut self, op: &Op, env: &RegionEnv, out: &mut RegionOutput) {
        self.load(op, RCX, op.a);
        self.count_into(op.dst);
        self.exit_if_rcx(RcxIs::NonZero, op, env, out);
    }

    /// Writes one less than RCX, or 0 if that is 0, and leaves the same in R11.
    fn count_into(&mut self, dst: Operand) {
        self.asm.load(Size::B64, R11, RCX);
        self.if_rcx(RcxIs::NonZero, |emitter| emitter.asm.lea(Size::B64, R11, Rm::at(RCX, -1)));
        self.write_back(dst, R11);
    }

    /// The branch that ends the kernel of a pipelined loop.
    pub(super) fn end_kernel(&mut self, op: &Op, facts: &Facts, env: &RegionEnv, out: &mut RegionOutput) {
        let rotation = Rotation::of(op).unwrap_or_default();
        let stages_left = op.dst2.map_or(Operand::None, Operand::Reg);
        let (is_taken, stage) = (spare(0), spare(1));
        if self.state.flags.is_some_and(|held| rotation.runs().any(|run| run.contains(&held.index()))) {
            self.clobber_flags();
        }

        // Both ways leave RCX zero if nothing rotates.
        self.load(op, RCX, op.a);
        let draining = self.asm.short_branch(ShortBranch::Jrcxz);
        self.load(op, R11, op.b);
        self.asm.lea(Size::B64, RCX, Rm::at(RCX, -1));
        self.write_back(op.dst, RCX);
        self.write_back(stages_left, R11);
        self.asm.constant(RCX, 1);
        self.asm.store(Size::B64, is_taken, RCX);
        self.asm.store_immediate(Size::B64, stage, (op.opcode == Opcode::CountedKernel).into());
        let decided = self.asm.short_branch(ShortBranch::Jmp);
        self.asm.bind(draining);
        self.asm.store(Size::B64, stage, RCX);
        self.load(op, R11, op.b);
        self.write_back(op.dst, RCX);
        self.asm.load(Size::B64, RCX, R11);
        self.count_into(stages_left);
        self.asm.store(Size::B64, is_taken, R11);
        self.asm.bind(decided);

        let drained = self.skip_if_rcx(RcxIs::Zero);
        for run in rotation.runs() {
            self.rotate(run, facts);
        }
        if let Some(predicate) = rotation.stage_predicate() {
            self.asm.load(Size::B64, RCX, stage);
            self.write_back(predicate, RCX);
            self.asm.store_immediate(Size::B8, nat_of(predicate), 0);
        }
        self.join(drained);
        self.asm.load(Size::B64, RCX, is_taken);
        self.exit_if_rcx(RcxIs::NonZero, op, env, out);
    }

    fn rotate(&mut self, run: Range<usize>, facts: &Facts) {
        let words = if Reg::from_index(run.start).is_vector() { 4 } else { 1 };
        for word in 0..words {
            self.rotate_cells(&run, Size::B64, |reg| Rm::Context(slot_offset(reg) + 8 * word));
        }
        let is_needed = |set: RegSet| set.iter().any(|reg| run.contains(&reg.index()));
        if is_needed(facts.needed_after.nats) {
            self.rotate_cells(&run, Size::B8, nat_of);
        }
        if is_needed(facts.needed_after.entries) {
            self.rotate_cells(&run, Size::B64, entry_of);
        }
    }

    fn rotate_cells(&mut self, run: &Range<usize>, size: Size, cell_of: impl Fn(Reg) -> Rm) {
        let cell = |index: usize| cell_of(Reg::from_index(index));
        self.asm.load_extended(size, R11, cell(run.end - 1));
        for to in (run.start + 1..run.end).rev() {
            self.asm.load_extended(size, RCX, cell(to - 1));
            self.asm.store(size, cell(to), RCX);
        }
        self.asm.store(size, cell(run.start), R11);
    }
}
