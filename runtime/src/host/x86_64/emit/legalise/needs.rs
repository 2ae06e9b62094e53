//! Which extensions the host's instruction for an operation belongs to.

use plait_frontend::features::Feature::{self, *};
use plait_frontend::features::Features;
use plait_frontend::ir::{Effect, Op, Opcode, Shape, Size, VectorOp};

use crate::host::x86_64::vector_slots::is_fixed;

/// Whether the encoder can compile `op` for a host, which is taken to have x86-64-v2 if the guest has.
#[inline]
pub fn has_instruction(host: Features, op: &Op) -> bool {
    match op.opcode {
        Opcode::Vector(operation) => has_vector_instruction(host, op, operation),
        Opcode::LaneShiftXor(_) => op.size < Size::V256 || host.has(if op.size == Size::V256 { Avx2 } else { Avx512F }),
        scalar => scalar_extension(scalar).is_none_or(|extension| host.has(extension)),
    }
}

#[inline]
fn scalar_extension(opcode: Opcode) -> Option<Feature> {
    use Opcode::*;
    Some(match opcode {
        TrailingZeros | AndNot | ExtractField | IsolateLowestBit | MaskToLowestBit | ResetLowestBit => Bmi1,
        ZeroHighBits | DepositBits | ExtractBits => Bmi2,
        LeadingZeros => Lzcnt,
        AddThroughCarry | AddThroughOverflow => Adx,
        ReadClockAndProcessor => Rdtscp,
        Random => Rdrand,
        RandomSeed => Rdseed,
        _ => return None,
    })
}

fn has_vector_instruction(host: Features, op: &Op, operation: VectorOp) -> bool {
    let is_evex = is_evex(host, op, operation);
    let encoding = match op.size {
        // The instruction has one register for both its first source and the lanes that it keeps.
        _ if op.merged().is_some() && operation.form().shape == Shape::Fused && op.a != op.dst => return false,
        _ if is_evex => Some(Avx512F),
        Size::V256 if !host.has(Avx2) => Some(if is_in_first_avx(operation) { Avx } else { Avx2 }),
        _ => None,
    };
    let has = |needed: Option<Feature>| needed.is_none_or(|needed| host.has(needed));
    has(encoding) && has(own_extension(op, operation, is_evex))
}

/// Whether the operation takes one of AVX-512's instructions: because it has no other, or to reach a fixed register.
#[inline]
pub fn is_evex(host: Features, op: &Op, operation: VectorOp) -> bool {
    let may_choose = || op.size != Size::Low128 && operation.evex_form().is_some() && op.effect() != Effect::Barrier;
    let lacks_vex = || operation.extension() == Some(Avx512Vnni) && !host.has(AvxVnni);
    op.needs_avx512()
        || host.has(Avx512F) && may_choose() && (op.reads().chain(op.writes()).any(is_fixed) || lacks_vex())
}

/// What the row needs, beside the encoding of its size.
fn own_extension(op: &Op, operation: VectorOp, is_evex: bool) -> Option<Feature> {
    use VectorOp::*;
    // The extensions that widened AES and carry-less multiplication also gave them their EVEX forms.
    let is_widened = is_evex || op.size == Size::V256;
    Some(match operation {
        Aesenc | Aesenclast | Aesdec | Aesdeclast if is_widened => Vaes,
        Aesenc | Aesenclast | Aesdec | Aesdeclast | Aesimc | Aeskeygenassist => Aes,
        Pclmulqdq if is_widened => Vpclmul,
        Pclmulqdq => Pclmul,
        Sha1nexte | Sha1msg1 | Sha1msg2 | Sha1rnds4 | Sha256msg1 | Sha256msg2 | Sha256rnds2 => Sha,
        Vcvtph2ps | Vcvtps2ph => F16c,
        Vpdpbusd | Vpdpbusds | Vpdpwssd | Vpdpwssds if !is_evex => AvxVnni,
        Expand | Compress if op.mask.is_some_and(|mask| mask.lane < 4) => Avx512Vbmi2,

        Vbroadcastss | Vbroadcastsd if op.loads() => Avx,
        Cmpps | Cmppd | Cmpss | Cmpsd if op.size != Size::Low128 && op.c.constant().unwrap_or(0) as u8 >= 8 => Avx,
        Vextractf128 | Vinsertf128 | Vperm2f128 | Vbroadcastf128 | Vmaskmovps | Vmaskmovpd | MaskedStore32
        | MaskedStore64 | ShuffleF32 | ShuffleF64 | Vpermilps | Vpermilpd | Vtestps | Vtestpd | Vzeroupper => Avx,
        Vbroadcastss | Vbroadcastsd | Vpbroadcastb | Vpbroadcastw | Vpbroadcastd | Vpbroadcastq | Vpermq | Vpermpd
        | Vpermd | Vpermps | Vpblendd | Vpsllvd | Vpsllvq | Vpsrlvd | Vpsrlvq | Vpsravd | Vpgatherdd | Vpgatherdq
        | Vpgatherqd | Vpgatherqq => Avx2,
        _ if operation.form().shape == Shape::Fused && operation as usize <= Vzeroupper as usize => Fma,
        _ => return operation.extension(),
    })
}

/// Whether the row came at 256 bits before AVX2, as floating point and plain moves did.
fn is_in_first_avx(operation: VectorOp) -> bool {
    use VectorOp::*;
    let name = operation.properties().name;
    name.contains("f32")
        || name.contains("f64")
        || matches!(operation, Move | MoveAligned | Movntps | Ptest | Vzeroupper | Vbroadcastf128 | Vperm2f128)
        || matches!(operation, Vextractf128 | Vinsertf128 | Vmaskmovps | Vmaskmovpd | MaskedStore32 | MaskedStore64)
}
