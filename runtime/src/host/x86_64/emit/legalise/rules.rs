//! The table of how each vector operation is split. One that has no rule calls its portable meaning.

use plait_frontend::features::{Feature, Features};
use plait_frontend::ir::VectorOp::{self, *};
use plait_frontend::ir::{Effect, Op, Opcode, Place, Shape, Size};

use super::has_instruction;
use super::splitter::Splitter;
use crate::host::x86_64::assembler::Rm;
use crate::host::x86_64::emit::vector::encoding;
use crate::host::x86_64::registers::Xmm;

/// Computes the current piece of a result, before any mask. For a mask or an integer, the lanes' signs are its bits.
pub(super) type Rule = fn(&mut Splitter) -> Rm;

/// The width of the element that the operation puts in every lane, if it does so.
pub(super) fn broadcast_bytes(op: &Op, operation: VectorOp) -> Option<u8> {
    match operation {
        _ if op.broadcast => Some(op.address.bytes),
        Vpbroadcastb | Splat8 => Some(1),
        Vpbroadcastw | Splat16 => Some(2),
        Vpbroadcastd | Vbroadcastss | Splat32 => Some(4),
        Vpbroadcastq | Vbroadcastsd | Splat64 => Some(8),
        _ => None,
    }
}

/// `host` has either AVX2 or no AVX.
pub(super) fn rule(host: Features, op: &Op, operation: VectorOp) -> Option<Rule> {
    let has_avx2 = host.has(Feature::Avx2);
    let piece = if has_avx2 { op.size.min(Size::V256) } else { Size::V128 };
    // Whether the host has a row at some size, once the mask and the memory operand have been dealt with.
    let has = |row, size| has_instruction(host, &Op::new(Opcode::Vector(row), size).c(op.c));
    let is_masked = op.mask.is_some();
    // Inputs are quietened by the lanes of the result, which these do not have.
    let changes_lanes = operation.widening().or(operation.narrowing()).is_some() || operation == Cvtsd2ss;
    if is_masked && changes_lanes && op.effect() == Effect::Floating {
        return None;
    }
    let fills_a_block = operation.narrowing().is_some_and(|ratio| op.size.bytes() / ratio >= 16);
    let rule: Rule = match operation {
        _ if matches!(op.opcode, Opcode::LaneShiftXor(_)) => |it| it.shift_and_xor().into(),
        Move | MoveAligned | Movntps | Vpblendm => |it| it.moved(),
        Vpbroadcastb | Vpbroadcastw | Vpbroadcastd | Vpbroadcastq | Vbroadcastss | Vbroadcastsd | Splat8 | Splat16
        | Splat32 | Splat64 => |it| it.splat(),
        Vbroadcastf128 | Vbroadcastf256 | Vinsertf128 | Vinsertf256 | Vextractf128 | Vextractf256 | Vperm2f128
        | Vshuff32x4 => |it| it.blocks(),
        Valignd | Valignq => |it| it.align().into(),
        Vpermd | Vpermps | PermuteEach64 | Vpermi2d | Vpermi2q | Vpermt2d | Vpermt2q
            if has_avx2 && op.size >= Size::V256 =>
        {
            |it| it.permute().into()
        }
        Vpermq | Vpermpd if !has_avx2 => |it| it.permute_quadwords().into(),

        Cvtpd2ps | Cvtpd2dq | Cvttpd2dq if fills_a_block => |it| it.narrow_floats().into(),
        Vpmovwb | Vpmovdw | Vpmovqd | Vpmovdb | Vpmovqw | Vpmovqb | Vpmovswb | Vpmovsdw | Vpmovsdb
            if fills_a_block || !is_masked && !op.stores() =>
        {
            |it| it.narrow()
        }
        _ if operation.narrowing().is_some() => return None,

        Vpternlog => |it| it.ternary_logic().into(),
        Vprold | Vprolq | Vprord | Vprorq | Vpshldw | Vpshldd | Vpshldq | Vpshrdw | Vpshrdd | Vpshrdq => {
            |it| it.funnel_shift().into()
        }
        Vprolvd | Vprolvq | Vprorvd | Vprorvq if has_avx2 => |it| it.rotate_each().into(),
        ShiftRightSigned64 | Vpsraq => |it| it.shift_signed_quadwords().into(),
        Vpsravq if has_avx2 => |it| it.shift_signed_quadwords().into(),
        Vpmullq => |it| it.multiply_quadwords().into(),
        Vpmadd52luq | Vpmadd52huq => |it| it.multiply_and_add_52().into(),
        Vpminsq | Vpminuq | Vpmaxsq | Vpmaxuq => |it| it.extreme_quadwords().into(),
        Vpabsq => |it| it.absolute_quadwords().into(),
        Vpopcntb | Vpopcntw | Vpopcntd | Vpopcntq => |it| it.count_ones().into(),
        Vpdpbusd | Vpdpwssd => |it| it.dot_product().into(),

        Vpcmpb | Vpcmpw | Vpcmpd | Vpcmpq | Vpcmpub | Vpcmpuw | Vpcmpud | Vpcmpuq => |it| it.compare().into(),
        Vptestmb | Vptestmw | Vptestmd | Vptestmq | Vptestnmb | Vptestnmw | Vptestnmd | Vptestnmq => {
            |it| it.test().into()
        }
        Vpmovb2m | Vpmovw2m | Vpmovd2m | Vpmovq2m | Pmovmskb | Movmskps | Movmskpd => |it| it.source(it.op.b),
        Vpmovm2b | Vpmovm2w | Vpmovm2d | Vpmovm2q => |it| it.lanes_of_mask().into(),
        Vcmpps if has(Cmpps, piece) => |it| it.same(Cmpps, it.immediate()).into(),
        Vcmppd if has(Cmppd, piece) => |it| it.same(Cmppd, it.immediate()).into(),
        Vcmpss if has(Cmpss, piece) => |it| it.compare_lowest(Cmpss).into(),
        Vcmpsd if has(Cmpsd, piece) => |it| it.compare_lowest(Cmpsd).into(),

        // With no scale, these round to integers.
        Vrndscaleps if op.c.constant().is_some_and(|it| it as u8 >> 4 == 0) => {
            |it| it.same(Roundps, it.immediate()).into()
        }
        Vrndscalepd if op.c.constant().is_some_and(|it| it as u8 >> 4 == 0) => {
            |it| it.same(Roundpd, it.immediate()).into()
        }
        // Older rows do the same.
        Vpblendd if !has_avx2 => |it| it.same(Blendps, it.immediate_from(4)).into(),
        ShuffleF32 if !has_avx2 => |it| it.same(Pshufd, it.immediate()).into(),
        Pblendvb | Blendvps | Blendvpd => |it| it.blend_by_signs().into(),
        Aesenc | Aesenclast | Aesdec | Aesdeclast | Pclmulqdq
            if !has(operation, piece) && has(operation, Size::V128) =>
        {
            |it| it.by_halves().into()
        }

        _ if !has(operation, piece) || !is_made_of_pieces(operation) => return None,
        _ if operation.widening().is_some() => |it| it.widen().into(),
        Psllw | Pslld | Psllq | Psrlw | Psrld | Psrlq | Psraw | Psrad => |it| it.shift_by_count(it.operation).into(),
        Blendps | Vpblendd => |it| it.same(it.operation, it.immediate_from(4)).into(),
        Blendpd | Shufpd | ShuffleF64 => |it| it.same(it.operation, it.immediate_from(2)).into(),
        Mpsadbw => |it| it.same(it.operation, it.immediate_from(3)).into(),
        _ => |it| it.same(it.operation, it.immediate()).into(),
    };
    Some(rule)
}

/// Whether the host's own instruction for the row, on each piece, gives that piece of the result.
fn is_made_of_pieces(operation: VectorOp) -> bool {
    let form = operation.form();
    matches!(form.shape, Shape::Unary | Shape::Binary | Shape::Shift | Shape::Fused)
        && matches!(form.place, Place::Vector | Place::Either)
}

impl Splitter<'_, '_> {
    /// The part of the immediate from the current piece on, if it has so many bits for each 16 bytes.
    fn immediate_from(&self, bits: u8) -> u8 {
        self.immediate() >> (self.offset / 16 * bits)
    }

    fn compare_lowest(&mut self, row: VectorOp) -> Xmm {
        let (lanes, above) = (self.same(row, self.immediate()), self.above_lowest_lane(self.lane_bytes()));
        self.update(Pandn, above, lanes)
    }

    /// The host's instruction for a row, on the current pieces.
    fn same(&mut self, row: VectorOp, immediate: u8) -> Xmm {
        let (op, form) = (self.op, row.form());
        let instruction = if form.has_immediate { encoding(row).with_byte(immediate) } else { encoding(row) };
        match form.shape {
            Shape::Unary => {
                let b = self.source(op.b);
                self.unary(instruction, b)
            }
            Shape::Shift => {
                let a = self.source(op.a);
                self.shift(row, a, op.b.constant().unwrap_or(0) as u8)
            }
            Shape::Fused => {
                let ((a, b), c) = (self.a_and_b(), self.source(op.c));
                let (result, b) = (self.copy(a), self.in_register(b));
                self.emit(instruction, result, b, c);
                result
            }
            _ => {
                let (a, b) = self.a_and_b();
                // These mean something else if they are given memory.
                let b = if form.place == Place::Vector || row == Insertps { self.in_register(b).into() } else { b };
                self.apply(instruction, a, b)
            }
        }
    }
}
