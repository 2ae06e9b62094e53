//! Safe points, and the guards that stop a thread where the optimiser has assumed too much. None changes EFLAGS.

use dynasmrt::{DynasmApi, dynasm};
use plait_frontend::features::Feature;
use plait_frontend::ir::{Guard, Op, Size};

use super::Emitter;
use crate::host::x86_64::assembler::{RegField, Rm};
use crate::host::x86_64::encodings::{INT3, RORX, ShortBranch};
use crate::host::x86_64::registers::RCX;
use crate::host::x86_64::state_map::Snapshot;

/// Makes `jrcxz` test ECX.
const ADDRESS_SIZE: u8 = 0x67;
/// `nop [rax + displacement]`, without its one byte of displacement.
const NOP_WITH_DISPLACEMENT: [u8; 3] = [0x0f, 0x1f, 0x40];

impl Emitter<'_> {
    pub(super) fn safe_point(&mut self, op: &Op) {
        self.mark(op.site);
        match Guard::of(op) {
            None => dynasm!(self.asm ; .arch x64 ; nop),
            Some(Guard::BelowStack { offset, .. }) => self.stop_if_below_stack(op, offset),
            Some(_) => self.stop(op),
        }
    }

    fn stop_if_below_stack(&mut self, op: &Op, offset: i32) {
        const _: () = assert!(Guard::WINDOW_BYTES == 1 << 12);
        self.take(RCX);
        let stack = self.in_register(op, op.b);
        let pointer = op.a.reg().and_then(|reg| self.pinned(reg)).unwrap_or(RCX);
        self.load(op, pointer, op.a);
        self.asm.lea(Size::B64, RCX, Rm::at(pointer, offset));
        dynasm!(self.asm ; .arch x64 ; not rcx);
        self.asm.lea(Size::B64, RCX, Rm::indexed(Some(RCX), stack, 0, 0));
        if self.host.has(Feature::Bmi2) {
            self.asm.vex_scalar(RORX.with_byte(12).sized(Size::B64), RCX, RegField::UNUSED, RCX.into());
            self.asm.push(ADDRESS_SIZE);
        } else {
            dynasm!(self.asm ; .arch x64 ; lea rcx, [rcx * 8] ; lea rcx, [rcx + rcx] ; mov cx, 0);
        }
        // The breakpoint hides in a `nop`, so that passing the guard takes no branch.
        let fails = self.asm.short_branch(ShortBranch::Jrcxz);
        self.asm.extend(NOP_WITH_DISPLACEMENT);
        self.asm.bind(fails);
        self.stop(op);
    }

    pub(super) fn stop(&mut self, op: &Op) {
        let snapshot = self.snapshot(op.site);
        self.state_map.add(self.asm.here(), Snapshot { is_blamed: snapshot.deoptimisation.is_none(), ..snapshot });
        self.asm.push(INT3);
    }
}
