//! The fixed code that enters and leaves translated code.

use std::mem::offset_of;

use dynasmrt::{DynasmApi, dynasm};
use plait_frontend::features::{Feature, Features};
use plait_frontend::ir::{Condition, Event, Reg, Size};

use super::assembler::{Assembler, Rm};
use super::call_out::call_out;
use super::emit::{indirect_branch, load_flags, store_flags};
use super::emulation::EmulationRoutine;
use super::encodings::{Branch, FXRSTOR, FXSAVE, JMP_RM, LDMXCSR, POR, ShortBranch};
use super::placement::{CLOCK, field, guest_vector, slot};
use super::registers::{R11, RAX, RCX, RDI, RSP, VectorWidth, XMM0, Xmm};
use super::state_map::RegisterState;
use super::vector_slots::{fill, fill_fixed, fixed_registers, spill, spill_fixed};
use crate::cpu::Cpu;

/// Why translated code stopped, as it travels in RCX.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Reason(pub u64);

impl Reason {
    /// There is no code for `rip` yet, or the thread was asked to stop.
    pub const NEXT: Reason = Reason(0);
    /// An indirect jump found no stub for its target.
    pub const INDIRECT_MISS: Reason = Reason(1);
    /// The thread's `Cpu` has the fault.
    pub const FAULT: Reason = Reason(2);

    pub fn event(event: Event, length: u8) -> Reason {
        Reason((event as u64 + 1) << 8 | u64::from(length))
    }

    pub fn as_event(self) -> Option<(Event, u8)> {
        Some((Event::ALL[(self.0 as usize >> 8).checked_sub(1)?], self.0 as u8))
    }
}

/// Their addresses. Those that translated code jumps to expect the shared register state, and a guest address in R11.
#[derive(Clone, Copy)]
pub struct Routines {
    /// What the code in this cache may use. With AVX-512, it holds the [fixed registers](super::vector_slots).
    pub host: Features,
    /// The convention between regions.
    pub shared: RegisterState,
    /// `extern "sysv64" fn(code) -> Reason`.
    pub enter: u64,
    /// Goes back to the code in RAX after a [`call_out`].
    pub resume: u64,
    /// A breakpoint, from which a [confined](crate::cpu::Confinement) thread is sent to its region.
    pub confine: u64,
    /// Where a return goes on if it is not to the latest call.
    pub mismatched_return: u64,
    /// For a return after which the thread is to stop.
    pub return_and_leave: u64,
    /// Where a return goes when the return stack is empty.
    pub underflow: u64,
    /// From here to `end`, the thread is on its way out.
    pub indirect_miss: u64,
    pub untranslated: u64,
    /// Stops with the reason in RCX.
    pub leave: u64,
    /// The same, when integer and vector registers are already saved.
    pub leave_saved: u64,
    pub end: u64,
    /// The table of indirect targets, indexed by the low 16 bits of a guest address.
    pub indirect_targets: i32,
    pub emulation: EmulationRoutine,
}

/// Saves the guest's x87 state and MXCSR, and loads the MXCSR that Rust expects.
pub fn save_float_state(asm: &mut Assembler) {
    asm.legacy_rm(FXSAVE.sized(Size::B64), field!(regs.float));
    asm.legacy_rm(LDMXCSR, field!(jit.float_control));
}

/// Restores the guest's x87 state and MXCSR. It also changes the XMM registers.
pub fn restore_float_state(asm: &mut Assembler) {
    asm.legacy_rm(FXRSTOR.sized(Size::B64), field!(regs.float));
}

fn store_vectors(asm: &mut Assembler, width: VectorWidth) {
    Xmm::all().for_each(|host| spill(asm, width, guest_vector(host), host));
    if width == VectorWidth::Zmm {
        fixed_registers().for_each(|reg| spill_fixed(asm, reg));
    }
}

fn load_vectors(asm: &mut Assembler, width: VectorWidth) {
    Xmm::all().for_each(|host| fill(asm, width, host, guest_vector(host)));
}

/// Loads only 128 bits of each if the rest of the guest's are all zero, since many processors run SSE code slowly once
/// more has been written. Changes EFLAGS.
fn load_avx_vectors(asm: &mut Assembler, width: VectorWidth) {
    dynasm!(asm ; .arch x64 ; vzeroupper ; vpxor xmm0, xmm0, xmm0);
    let mut include = |memory: Rm| asm.vex(POR, VectorWidth::Xmm, XMM0, XMM0, memory);
    for reg in Xmm::all().map(guest_vector) {
        include(slot(reg).plus(16));
        if let Some(upper) = reg.upper_half().filter(|_| width == VectorWidth::Zmm) {
            include(slot(upper));
            include(slot(upper).plus(16));
        }
    }
    dynasm!(asm ; .arch x64 ; vptest xmm0, xmm0);
    let all_zero = asm.branch(Branch::Jcc(Condition::Equal), 0);
    load_vectors(asm, width);
    let loaded = asm.branch(Branch::Jmp, 0);
    asm.patch_branch(all_zero, asm.here());
    load_vectors(asm, VectorWidth::Xmm);
    asm.patch_branch(loaded, asm.here());
    if width == VectorWidth::Zmm {
        fixed_registers().for_each(|reg| fill_fixed(asm, reg));
    }
}

impl Routines {
    pub fn emit(asm: &mut Assembler, host: Features, indirect_targets: i32, shared: RegisterState) -> Routines {
        let has_avx = host.has(Feature::Avx);
        let clock = shared.holds_clock.then_some((field!(clock.running), CLOCK));
        let held = || shared.integers.pinned().map(|(reg, host)| (slot(reg), host)).chain(clock);

        let indirect_miss = asm.here();
        asm.constant(RCX, Reason::INDIRECT_MISS.0);
        let with_reason = asm.short_branch(ShortBranch::Jmp);
        let untranslated = asm.here();
        asm.constant(RCX, Reason::NEXT.0);
        asm.bind(with_reason);
        let leave = asm.here();
        asm.store(Size::B64, Rm::Context(offset_of!(Cpu, regs.rip) as i32), R11);
        for (slot, host) in held() {
            asm.store(Size::B64, slot, host);
        }
        store_flags(asm, slot(Reg::FLAGS));
        store_vectors(asm, VectorWidth::widest(host));
        let leave_saved = asm.here();
        if has_avx {
            dynasm!(asm ; .arch x64 ; vzeroupper);
        }
        asm.store(Size::B64, field!(jit.return_stack_pointer), RSP);
        asm.load(Size::B64, RSP, field!(jit.stack_pointer));
        let leave_on_rusts_stack = asm.here();
        asm.constant(RAX, call_out as *const () as u64);
        asm.legacy_rm(JMP_RM, RAX);
        let end = asm.here();

        // From either entrance on, a signal takes the thread to an exact point; one that came earlier has set the flag.
        let check_attention = |asm: &mut Assembler| {
            asm.load(Size::B64, RCX, field!(jit.attention));
            asm.load_extended(Size::B8, RCX, Rm::at(RCX, 0));
        };
        let resume = asm.here();
        asm.load(Size::B64, R11, RAX);
        check_attention(asm);
        dynasm!(asm ; .arch x64 ; test ecx, ecx);
        let may_resume = asm.branch(Branch::Jcc(Condition::Equal), 0);
        asm.constant(RCX, Reason::NEXT.0);
        asm.jump(leave_on_rusts_stack);

        let enter = asm.here();
        check_attention(asm);
        let may_enter = asm.short_branch(ShortBranch::Jrcxz);
        asm.constant(RAX, Reason::NEXT.0);
        dynasm!(asm ; .arch x64 ; ret);
        asm.bind(may_enter);
        dynasm!(asm ; .arch x64 ; push rbx ; push rbp ; push r12 ; push r13 ; push r14 ; push r15);
        asm.store(Size::B64, field!(jit.stack_pointer), RSP);
        asm.load(Size::B64, R11, RDI);
        restore_float_state(asm);
        asm.patch_branch(may_resume, asm.here());
        asm.load(Size::B64, RSP, field!(jit.return_stack_pointer));
        if has_avx {
            load_avx_vectors(asm, VectorWidth::widest(host));
        } else {
            load_vectors(asm, VectorWidth::Xmm);
        }
        load_flags(asm, slot(Reg::FLAGS));
        for (slot, host) in held() {
            asm.load(Size::B64, host, slot);
        }
        dynasm!(asm ; .arch x64 ; jmp r11);
        let confine = asm.here();
        dynasm!(asm ; .arch x64 ; int3);

        let underflow = asm.here();
        dynasm!(asm ; .arch x64 ; lea rsp, [rsp - 8]);
        let mismatched_return = asm.here();
        indirect_branch(asm, indirect_targets, JMP_RM);
        Routines {
            host,
            shared,
            enter,
            resume,
            confine,
            mismatched_return,
            return_and_leave: return_to(asm, untranslated),
            underflow,
            indirect_miss,
            untranslated,
            leave,
            leave_saved,
            end,
            indirect_targets,
            emulation: EmulationRoutine::emit(asm, host),
        }
    }
}

/// The return stack's entry is still popped with `ret`, to keep the host's predictor in step, unless it is the bottom one,
/// which has 0 above it.
fn return_to(asm: &mut Assembler, target: u64) -> u64 {
    let start = asm.here();
    asm.load(Size::B64, RCX, Rm::at(RSP, 8));
    let is_empty = asm.short_branch(ShortBranch::Jrcxz);
    asm.lea(Size::B64, RCX, Rm::Relative(target));
    dynasm!(asm ; .arch x64 ; mov [rsp], rcx ; ret);
    asm.bind(is_empty);
    asm.jump(target);
    start
}
