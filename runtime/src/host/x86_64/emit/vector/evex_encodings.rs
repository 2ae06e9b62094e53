//! The host's opcode for each row of the vector table, under an EVEX prefix.

use plait_frontend::ir::Op;
use plait_frontend::ir::VectorOp::{self, *};

use super::encodings::{WIDE, encoding, extension, unpack};
use crate::host::x86_64::encodings::Encoding;

/// It has no immediate yet.
pub(super) fn evex_encoding(op: &Op, operation: VectorOp) -> Encoding {
    // Where the lanes matter only to a mask or a broadcast, there is an opcode for each width. Without those, any will do.
    let lane = op.mask.map_or(if op.broadcast { op.address.bytes } else { 4 }, |mask| mask.lane);
    if let Some(row) = row_by_lane(operation, lane, op.stores()) {
        return unpack(row | if matches!(lane, 2 | 8) { WIDE } else { 0 });
    }
    match own_row(operation) {
        Some(row) => unpack(row),
        None => {
            let older = encoding(operation);
            Encoding { wide: older.wide || has_quadwords(operation), ..older }
        }
    }
}

#[rustfmt::skip]
fn row_by_lane(operation: VectorOp, lane: u8, stores: bool) -> Option<u32> {
    let by_lane = |narrow, wide| if lane < 4 { narrow } else { wide };
    let store = if stores { 0x10 } else { 0 };
    let for_doubles = if lane == 8 { 0x66_0000 } else { 0 };
    Some(match operation {
        Move => by_lane(0xf2_0f6f, 0xf3_0f6f) + store, MoveAligned => 0x66_0f6f + store,
        Expand => by_lane(0x66_3862, 0x66_3889), Compress => by_lane(0x66_3863, 0x66_388b),
        Vpblendm => by_lane(0x66_3866, 0x66_3864),
        Pand => 0x66_0fdb, Pandn => 0x66_0fdf, Por => 0x66_0feb, Pxor => 0x66_0fef, Vpternlog => 0x66_3a25,
        Andps => for_doubles | 0x0f54, Andnps => for_doubles | 0x0f55, Orps => for_doubles | 0x0f56,
        Xorps => for_doubles | 0x0f57,
        Vbroadcastsd => 0x66_3819, Vpbroadcastq => 0x66_3859, Vbroadcastf128 => 0x66_381a, Vbroadcastf256 => 0x66_381b,
        Vinsertf128 => 0x66_3a18, Vextractf128 => 0x66_3a19, Vinsertf256 => 0x66_3a1a, Vextractf256 => 0x66_3a1b,
        Vshuff32x4 => 0x66_3a23,
        _ => return None,
    })
}

/// The older rows for which EVEX.W must say so, where VEX.W need not.
fn has_quadwords(operation: VectorOp) -> bool {
    matches!(
        operation,
        Movsd
            | Movq
            | Movddup
            | ShuffleF64
            | Paddq
            | Psubq
            | Psllq
            | Psrlq
            | Punpcklqdq
            | Punpckhqdq
            | Unpcklpd
            | Unpckhpd
            | Vpermilpd
            | ShiftLeft64
            | ShiftRight64
            | Shufpd
            | Pmuldq
            | Pmuludq
            | Addpd
            | Addsd
            | Subpd
            | Subsd
            | Minpd
            | Minsd
            | Maxpd
            | Maxsd
            | Mulpd
            | Mulsd
            | Divpd
            | Divsd
            | Sqrtpd
            | Sqrtsd
            | Cvtsd2ss
            | Comisd
            | Ucomisd
            | Cvtpd2ps
            | Cvtpd2dq
            | Cvttpd2dq
    )
}

/// For the rows that only AVX-512 has. Where two share an opcode, the second has EVEX.W.
#[rustfmt::skip]
fn own_row(operation: VectorOp) -> Option<u32> {
    macro_rules! rows {
        ($($narrow:ident $(/ $wide:ident)? => $row:expr,)*) => {
            match operation {
                $($narrow => $row, $($wide => WIDE | $row,)?)*
                _ => return None,
            }
        };
    }
    Some(rows! {
        LoadScalar32 => 0xf3_0f10, LoadScalar64 => WIDE | 0xf2_0f10, StoreScalar32 => 0xf3_0f11,
        StoreScalar64 => WIDE | 0xf2_0f11, Splat8 => 0x66_387a, Splat16 => 0x66_387b, Splat32 / Splat64 => 0x66_387c,
        Vpmovm2b / Vpmovm2w => 0xf3_3828, Vpmovm2d / Vpmovm2q => 0xf3_3838, Vpmovb2m / Vpmovw2m => 0xf3_3829,
        Vpmovd2m / Vpmovq2m => 0xf3_3839, Vpbroadcastmb2q => WIDE | 0xf3_382a, Vpbroadcastmw2d => 0xf3_383a,

        Vpabsq => WIDE | 0x66_381f, Vpopcntb / Vpopcntw => 0x66_3854, Vpopcntd / Vpopcntq => 0x66_3855,
        Vplzcntd / Vplzcntq => 0x66_3844, Vpconflictd / Vpconflictq => 0x66_38c4, Vpminsq => WIDE | 0x66_3839,
        Vpminuq => WIDE | 0x66_383b, Vpmaxsq => WIDE | 0x66_383d, Vpmaxuq => WIDE | 0x66_383f,
        Vpmullq => WIDE | 0x66_3840, Vpmadd52luq => WIDE | 0x66_38b4, Vpmadd52huq => WIDE | 0x66_38b5,
        Vdbpsadbw => 0x66_3a42,

        Vpmovwb => 0xf3_3830, Vpmovdb => 0xf3_3831, Vpmovqb => 0xf3_3832, Vpmovdw => 0xf3_3833, Vpmovqw => 0xf3_3834,
        Vpmovqd => 0xf3_3835, Vpmovswb => 0xf3_3820, Vpmovsdb => 0xf3_3821, Vpmovsqb => 0xf3_3822,
        Vpmovsdw => 0xf3_3823, Vpmovsqw => 0xf3_3824, Vpmovsqd => 0xf3_3825, Vpmovuswb => 0xf3_3810,
        Vpmovusdb => 0xf3_3811, Vpmovusqb => 0xf3_3812, Vpmovusdw => 0xf3_3813, Vpmovusqw => 0xf3_3814,
        Vpmovusqd => 0xf3_3815, Vpscatterdd / Vpscatterdq => 0x66_38a0, Vpscatterqd / Vpscatterqq => 0x66_38a1,

        Vpsraq => WIDE | 0x66_0fe2, Vpsllvw => WIDE | 0x66_3812, Vpsrlvw => WIDE | 0x66_3810,
        Vpsravw => WIDE | 0x66_3811, Vpsravq => WIDE | 0x66_3846, Vprolvd / Vprolvq => 0x66_3815,
        Vprorvd / Vprorvq => 0x66_3814, ShiftRightSigned64 => WIDE | extension(4) | 0x66_0f72,
        Vprold / Vprolq => extension(1) | 0x66_0f72, Vprord / Vprorq => extension(0) | 0x66_0f72,
        Vpshldw => WIDE | 0x66_3a70, Vpshldd / Vpshldq => 0x66_3a71, Vpshrdw => WIDE | 0x66_3a72,
        Vpshrdd / Vpshrdq => 0x66_3a73, Vpshldvw => WIDE | 0x66_3870, Vpshldvd / Vpshldvq => 0x66_3871,
        Vpshrdvw => WIDE | 0x66_3872, Vpshrdvd / Vpshrdvq => 0x66_3873, Vpmultishiftqb => WIDE | 0x66_3883,

        Vpermb / Vpermw => 0x66_388d, PermuteEach64 => WIDE | 0x66_3836, Valignd / Valignq => 0x66_3a03,
        Vpermi2b / Vpermi2w => 0x66_3875, Vpermi2d / Vpermi2q => 0x66_3876, Vpermt2b / Vpermt2w => 0x66_387d,
        Vpermt2d / Vpermt2q => 0x66_387e,

        Vpcmpb / Vpcmpw => 0x66_3a3f, Vpcmpd / Vpcmpq => 0x66_3a1f, Vpcmpub / Vpcmpuw => 0x66_3a3e,
        Vpcmpud / Vpcmpuq => 0x66_3a1e, Vptestmb / Vptestmw => 0x66_3826, Vptestmd / Vptestmq => 0x66_3827,
        Vptestnmb / Vptestnmw => 0xf3_3826, Vptestnmd / Vptestnmq => 0xf3_3827, Vpshufbitqmb => 0x66_388f,
        Vp2intersectd / Vp2intersectq => 0xf2_3868, Vfpclassps / Vfpclasspd => 0x66_3a66,
        Vfpclassss / Vfpclasssd => 0x66_3a67, Vcmpps => 0x00_0fc2, Vcmppd => WIDE | 0x66_0fc2, Vcmpss => 0xf3_0fc2,
        Vcmpsd => WIDE | 0xf2_0fc2,

        Vcvtne2ps2bf16 => 0xf2_3872, Vcvtneps2bf16 => 0xf3_3872, Vdpbf16ps => 0xf3_3852,
        Vcvtudq2ps / Vcvtuqq2ps => 0xf2_0f7a, Vcvtudq2pd / Vcvtuqq2pd => 0xf3_0f7a, Vcvtqq2ps => WIDE | 0x00_0f5b,
        Vcvtqq2pd => WIDE | 0xf3_0fe6, Vcvtps2udq / Vcvtpd2udq => 0x00_0f79, Vcvtps2qq / Vcvtpd2qq => 0x66_0f7b,
        Vcvtps2uqq / Vcvtpd2uqq => 0x66_0f79, Vcvttps2udq / Vcvttpd2udq => 0x00_0f78,
        Vcvttps2qq / Vcvttpd2qq => 0x66_0f7a, Vcvttps2uqq / Vcvttpd2uqq => 0x66_0f78,
        Vcvtusi2ss / Vcvtusi2ss64 => 0xf3_0f7b, Vcvtusi2sd / Vcvtusi2sd64 => 0xf2_0f7b,
        Vcvtss2usi / Vcvtss2usi64 => 0xf3_0f79, Vcvtsd2usi / Vcvtsd2usi64 => 0xf2_0f79,
        Vcvttss2usi / Vcvttss2usi64 => 0xf3_0f78, Vcvttsd2usi / Vcvttsd2usi64 => 0xf2_0f78,

        Vgetexpps / Vgetexppd => 0x66_3842, Vgetexpss / Vgetexpsd => 0x66_3843, Vgetmantps / Vgetmantpd => 0x66_3a26,
        Vgetmantss / Vgetmantsd => 0x66_3a27, Vrndscaleps => 0x66_3a08, Vrndscalepd => WIDE | 0x66_3a09,
        Vrndscaless => 0x66_3a0a, Vrndscalesd => WIDE | 0x66_3a0b, Vreduceps / Vreducepd => 0x66_3a56,
        Vreducess / Vreducesd => 0x66_3a57, Vrangeps / Vrangepd => 0x66_3a50, Vrangess / Vrangesd => 0x66_3a51,
        Vfixupimmps / Vfixupimmpd => 0x66_3a54, Vfixupimmss / Vfixupimmsd => 0x66_3a55,
        Vrcp14ps / Vrcp14pd => 0x66_384c, Vrcp14ss / Vrcp14sd => 0x66_384d, Vrsqrt14ps / Vrsqrt14pd => 0x66_384e,
        Vrsqrt14ss / Vrsqrt14sd => 0x66_384f, Vscalefps / Vscalefpd => 0x66_382c, Vscalefss / Vscalefsd => 0x66_382d,
    })
}
