//! Which of the decoder's encodings are drawn, and why the others are not.

use iced_x86::{Code, CpuidFeature, EncodingKind, FlowControl, Mnemonic, OpCodeOperandKind};
use plait_frontend::features::Features;

/// A kind of instruction. Each case favours some, so that their results feed one another.
#[derive(Clone, Copy)]
pub enum Family {
    /// What most of any program is made of, and so what the optimiser works hardest on.
    Common,
    Integer,
    Vector,
    /// The x87 and MMX.
    X87,
    /// Instructions that always trap.
    Trapping,
    /// It may be empty.
    Avx512,
}

pub const FAMILIES: usize = 6;

/// Every encoding that a CPU with these extensions has in 64-bit mode.
pub fn known(features: Features) -> impl Iterator<Item = Code> {
    Code::values().filter(move |&code| {
        let is_decoded = |code: Code| {
            let form = code.op_code();
            // One that starts with `fwait` is two instructions.
            form.is_instruction() && form.intel_decoder64() && form.decoder_option() == 0 && !form.fwait()
        };
        let is_harmless_hint = matches!(code.mnemonic(), Mnemonic::Endbr32 | Mnemonic::Endbr64);
        matches!(code.encoding(), EncodingKind::Legacy | EncodingKind::VEX | EncodingKind::EVEX)
            && (features.admit(code) || is_harmless_hint)
            && is_decoded(code)
    })
}

/// Why an encoding is never drawn.
fn exclusion(code: Code) -> Option<&'static str> {
    use Mnemonic::*;
    Some(match code.mnemonic() {
        Rdtsc | Rdtscp | Rdpid | Rdrand | Rdseed | Rdpmc => "its result differs from run to run",
        Cpuid | Xgetbv => "it describes the chosen CPU and not the host's",
        Sgdt | Sidt | Sldt | Str | Smsw => "it describes the host's kernel",
        Xsavec | Xsavec64 => "what it writes depends on which components the processor knows to be unused",
        Clzero => "it stores wherever RAX points",
        Syscall => "it would act on the fuzzer itself",
        Bswap if code == Code::Bswap_r16 => "its result is undefined",
        Reservednop if code.op_code().op_code() == 0x0d => "vendors differ on whether it is valid",
        _ if !code.op_code().amd_decoder64() => "vendors read it differently",
        Int | Int1 | Int3 => return None,
        _ if matches!(code.flow_control(), FlowControl::Next | FlowControl::Exception) => return None,
        _ if code.is_privileged() => return None,
        _ => "transfers of control come from the program's structure",
    })
}

fn family(code: Code) -> Family {
    use CpuidFeature::{FPU, FPU287, FPU387, MMX};
    use OpCodeOperandKind::{k_reg, k_rm, mm_or_mem, mm_reg, mm_rm, xmm_or_mem, xmm_reg, xmm_rm, ymm_reg};
    let has = |kinds: &[OpCodeOperandKind]| code.op_code().op_kinds().iter().any(|kind| kinds.contains(kind));
    let is_of = |extensions: &[CpuidFeature]| code.cpuid_features().iter().any(|its| extensions.contains(its));
    if code.is_privileged() || code.flow_control() != FlowControl::Next || code == Code::Rsm {
        Family::Trapping
    } else if is_of(&[FPU, FPU287, FPU387, MMX]) || has(&[mm_or_mem, mm_reg, mm_rm]) {
        Family::X87
    } else if code.encoding() == EncodingKind::EVEX || has(&[k_reg, k_rm]) {
        Family::Avx512
    } else if has(&[xmm_or_mem, xmm_reg, xmm_rm, ymm_reg]) || is_of(&[CpuidFeature::AVX, CpuidFeature::AVX2]) {
        Family::Vector
    } else {
        Family::Integer
    }
}

/// How many times over an encoding is in [`Family::Common`].
fn commonness(code: Code) -> usize {
    use Mnemonic::*;
    let is_wide = code.op_code().operand_size() >= 32;
    match code.mnemonic() {
        Mov if matches!(code, Code::Mov_r64_rm64 | Code::Mov_rm64_r64 | Code::Mov_r32_rm32 | Code::Mov_rm32_r32) => 20,
        Mov if matches!(code, Code::Mov_rm8_r8 | Code::Mov_r32_imm32 | Code::Mov_rm64_imm32) => 6,
        Lea if is_wide => 6,
        Push | Pop if matches!(code, Code::Push_r64 | Code::Pop_r64) => 4,
        Movzx | Movsx | Movsxd | Add | Sub | And | Or | Xor | Cmp | Test | Inc | Dec | Neg | Adc => is_wide.into(),
        Shl | Shr | Sar | Imul | Cmove | Cmovb | Cmovg => is_wide.into(),
        Sete | Setl | Movups | Vmovdqa | Movd | Addsd | Vmulps | Pxor | Vpaddd | Ucomisd | Pmovmskb => 1,
        _ => 0,
    }
}

/// The encodings to draw from, by [`Family`].
pub fn drawn(features: Features) -> [Vec<Code>; FAMILIES] {
    let mut families: [Vec<Code>; FAMILIES] = Default::default();
    for code in known(features).filter(|&code| exclusion(code).is_none()) {
        families[family(code) as usize].push(code);
        if code == Code::Fxch_st0_sti {
            // The translator folds it into every other x87 instruction.
            families[Family::X87 as usize].extend([code; 50]);
        }
        if matches!(code.mnemonic(), Mnemonic::Vmovdqu8 | Mnemonic::Vmovdqa64 | Mnemonic::Vpcmpub | Mnemonic::Kmovq) {
            // Programs are full of moves and masks, whose hundreds of encodings would otherwise be lost among thousands.
            families[Family::Avx512 as usize].extend([code; 20]);
        }
        families[Family::Common as usize].extend(std::iter::repeat_n(code, commonness(code)));
    }
    families
}
