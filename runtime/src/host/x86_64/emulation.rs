//! The call from generated code to the portable meaning of an operation that the host lacks.
//!
//! The caller puts the operation's registers in their slots and the operation itself in the thread's [`EmulationState`].
//! Every other register comes back as it was, apart from RCX and the flags. No signal can stop a thread in Rust, so the
//! routine looks for one on its way back.
//!
//! [`EmulationState`]: crate::cpu::EmulationState

use std::arch::asm;

use dynasmrt::{DynasmApi, dynasm};
use plait_frontend::features::{Feature, Features};
use plait_frontend::ir::scalar::{self, Inputs};
use plait_frontend::ir::{
    Address, Condition, Effect, LaneShift, Mask, Op, Opcode, Operand, Reg, Rounding, Size, VectorOp, flag,
};
use plait_frontend::state::Registers;

use super::assembler::{Assembler, Rm};
use super::encodings::{INT3, ShortBranch};
use super::placement::field;
use super::registers::{Opmask, RAX, RSP, VectorWidth, Xmm};
use super::thread::{ActiveCode, RUSTS_MXCSR};
use super::vector_slots::{load_mask, store_mask};
use crate::cpu::{EmulationState, PackedOp};
use crate::memory::access::Fault;
use crate::vector;

/// The scalar operations that are too long to emulate inline.
const SCALARS: [Opcode; 5] =
    [Opcode::ExtractField, Opcode::DepositBits, Opcode::ExtractBits, Opcode::Random, Opcode::RandomSeed];

// The codes of the operands that are not registers.
const ABSENT: u16 = u16::MAX;
const MEMORY: u16 = u16::MAX - 1;
const CONSTANT: u16 = u16::MAX - 2;

/// The opcodes that may be called and are no row of the vector table. Their codes follow the rows'.
fn other_opcodes() -> impl Iterator<Item = Opcode> {
    SCALARS.into_iter().chain(LaneShift::ALL.iter().map(|&shift| Opcode::LaneShiftXor(shift)))
}

/// All of `op` but its constants and the scalar parts of its address.
pub(super) fn pack(op: &Op) -> PackedOp {
    let code = |operand| match operand {
        Operand::Reg(reg) => reg.index() as u16,
        Operand::None => ABSENT,
        Operand::Memory => MEMORY,
        Operand::Constant(_) => CONSTANT,
    };
    let index = op.address.index.filter(|index| index.is_vector());
    let [dst2, flags_in, flags_out, index, mask] = [op.dst2, op.flags_in, op.flags_out, index, op.mask.map(Mask::reg)]
        .map(|reg| reg.map_or(Operand::None, Operand::Reg));
    let opcode = match op.opcode {
        Opcode::Vector(operation) => operation as usize,
        other => VectorOp::ALL.len() + other_opcodes().position(|it| it == other).expect("it has a portable meaning"),
    };
    PackedOp {
        opcode: opcode as u16,
        operands: [op.dst, dst2, op.a, op.b, op.c, flags_in, flags_out, index, mask].map(code),
        size: op.size as u8,
        shift: op.address.shift,
        bytes: op.address.bytes,
        lane: op.mask.map_or(0, |mask| mask.lane),
        zeroing: op.mask.is_some_and(|mask| mask.zeroing).into(),
        broadcast: op.broadcast.into(),
        rounding: op.rounding.map_or(u8::MAX, |rounding| rounding as u8),
        immediate: op.immediate,
    }
}

fn unpack(state: &EmulationState) -> Op {
    let packed = &state.request;
    let operand = |code, value| match code {
        ABSENT => Operand::None,
        MEMORY => Operand::Memory,
        CONSTANT => Operand::Constant(value as i64),
        _ => Operand::Reg(Reg::from_index(code.into())),
    };
    let reg = |code| operand(code, 0).reg();
    let [dst, dst2, a, b, c, flags_in, flags_out, index, mask] = packed.operands;
    let opcode = match VectorOp::ALL.get(usize::from(packed.opcode)) {
        Some(&operation) => Opcode::Vector(operation),
        None => {
            other_opcodes().nth(usize::from(packed.opcode) - VectorOp::ALL.len()).expect("`pack` has made the code")
        }
    };
    Op {
        dst: operand(dst, 0),
        dst2: reg(dst2),
        a: operand(a, state.values[0]),
        b: operand(b, state.values[1]),
        c: operand(c, state.values[2]),
        flags_in: reg(flags_in),
        flags_out: reg(flags_out),
        address: Address { index: reg(index), shift: packed.shift, ..Address::absolute(state.address, packed.bytes) },
        mask: reg(mask).map(|mask| Mask::new(mask, packed.lane, packed.zeroing != 0)),
        broadcast: packed.broadcast != 0,
        rounding: Rounding::ALL.get(usize::from(packed.rounding)).copied(),
        immediate: packed.immediate,
        ..Op::new(opcode, Size::ALL[usize::from(packed.size)])
    }
}

/// Carries out the thread's request. Returns 1 if that faults, and leaves the fault for the signal handler.
pub(super) extern "sysv64" fn emulate() -> u32 {
    // SAFETY: only generated code calls this.
    unsafe {
        ActiveCode::lend_cpu(|cpu| {
            let op = unpack(&cpu.jit.emulation);
            cpu.jit.fault = perform(&op, &mut cpu.regs).err();
            cpu.jit.fault.is_some().into()
        })
    }
}

/// Rust's code must not run under the guest's MXCSR, even where it has only integers: the compiler uses floating-point
/// instructions for some of those, which would set flags or trap.
fn perform(op: &Op, regs: &mut Registers) -> Result<(), Fault> {
    const FLAGS: u32 = 0x3f;
    let (before, is_floating) = (mxcsr(), op.effect() == Effect::Floating);
    if before & !FLAGS != RUSTS_MXCSR {
        set_mxcsr(RUSTS_MXCSR);
    }
    if is_floating {
        regs.float.mxcsr = before;
    }
    let outcome = perform_on_slots(op, regs);
    let after = if is_floating { regs.float.mxcsr } else { before };
    if mxcsr() != after {
        set_mxcsr(after);
    }
    outcome
}

fn mxcsr() -> u32 {
    let mut value = 0;
    // SAFETY: it writes only the local.
    unsafe { asm!("stmxcsr [{}]", in(reg) &raw mut value, options(nostack, preserves_flags)) };
    value
}

fn set_mxcsr(value: u32) {
    // SAFETY: the value is Rust's own, or the guest's on the way back to its code.
    unsafe { asm!("ldmxcsr [{}]", in(reg) &raw const value, options(nostack)) };
}

/// It is not inlined, so that none of it can move past a change of MXCSR.
#[inline(never)]
fn perform_on_slots(op: &Op, regs: &mut Registers) -> Result<(), Fault> {
    if matches!(op.opcode, Opcode::Vector(_) | Opcode::LaneShiftXor(_)) {
        return vector::perform(op, regs);
    }
    perform_scalar(op, regs);
    Ok(())
}

/// The caller has loaded any memory operand, and made it a constant.
fn perform_scalar(op: &Op, regs: &mut Registers) {
    let value = |operand: Operand| operand.reg().map_or(operand.constant().unwrap_or(0) as u64, |reg| regs[reg]);
    let flags = op.flags_in.map_or(0, |flags| regs[flags]);
    let inputs = Inputs { a: value(op.a), b: value(op.b), c: value(op.c), flags };
    let outputs = if matches!(op.opcode, Opcode::Random | Opcode::RandomSeed) {
        let (b, flags) = random().map_or((0, 0), |number| (number, flag::CARRY));
        scalar::evaluate(Opcode::Move, op.size, Inputs { b, flags, ..inputs })
    } else {
        scalar::evaluate(op.opcode, op.size, inputs)
    };
    let outputs = outputs.expect("none of these traps");
    for (reg, value) in [(op.dst.reg(), outputs.first), (op.flags_out, outputs.flags)] {
        reg.into_iter().for_each(|reg| regs[reg] = value);
    }
}

/// Like the instruction, it may fail.
fn random() -> Option<u64> {
    let mut number = 0_u64;
    // SAFETY: the kernel writes no more than the local.
    let read = unsafe { libc::syscall(libc::SYS_getrandom, &raw mut number, size_of::<u64>(), libc::GRND_NONBLOCK) };
    (read == size_of::<u64>() as i64).then_some(number)
}

/// The addresses of the routine through which translated code calls [`emulate`]. That one's result comes back in RCX.
#[derive(Clone, Copy)]
pub struct EmulationRoutine {
    pub start: u64,
    /// A breakpoint, which a thread reaches if it has been asked to stop.
    pub interrupted: u64,
}

impl EmulationRoutine {
    pub fn emit(asm: &mut Assembler, host: Features) -> EmulationRoutine {
        /// What it takes to save 32 vectors and 8 masks, and to align the stack after nine pushes.
        const FRAME_BYTES: i32 = 33 * 64 + 56;
        let width = VectorWidth::widest(host);
        let (vector_count, mask_count) = if width == VectorWidth::Zmm { (32, 8) } else { (16, 0) };
        let vectors = || (0..vector_count).map(|number| (Xmm(number), Rm::at(RSP, 64 * i32::from(number))));
        let masks = || (0..mask_count).map(|number| (Opmask(number), Rm::at(RSP, 32 * 64 + 8 * i32::from(number))));

        let start = asm.here();
        dynasm!(asm ; .arch x64 ; mov rcx, rsp);
        asm.load(Size::B64, RSP, field!(jit.stack_pointer));
        dynasm!(asm ; .arch x64
            ; and rsp, -64
            ; push rcx ; push rax ; push rdx ; push rsi ; push rdi ; push r8 ; push r9 ; push r10 ; push r11
            ; sub rsp, FRAME_BYTES
        );
        vectors().for_each(|(host, saved)| asm.store_vector(width, saved, host));
        masks().for_each(|(host, saved)| store_mask(asm, saved, host));
        if host.has(Feature::Avx) {
            dynasm!(asm ; .arch x64 ; vzeroupper);
        }
        asm.constant(RAX, emulate as *const () as u64);
        dynasm!(asm ; .arch x64 ; call rax ; mov ecx, eax);
        vectors().for_each(|(host, saved)| asm.load_vector(width, host, saved));
        masks().for_each(|(host, saved)| load_mask(asm, host, saved));
        asm.load(Size::B64, RAX, field!(jit.attention));
        dynasm!(asm ; .arch x64
            ; add rsp, FRAME_BYTES
            ; cmp BYTE [rax], 0
            ; pop r11 ; pop r10 ; pop r9 ; pop r8 ; pop rdi ; pop rsi ; pop rdx ; pop rax ; pop rsp
        );
        let is_wanted = asm.short_branch(ShortBranch::Jcc(Condition::NotEqual));
        dynasm!(asm ; .arch x64 ; ret);
        asm.bind(is_wanted);
        let interrupted = asm.here();
        asm.push(INT3);
        dynasm!(asm ; .arch x64 ; ret);
        EmulationRoutine { start, interrupted }
    }
}
