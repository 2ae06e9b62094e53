//! What AVX-512 adds to each vector operation: 512 bits, a mask, a broadcast and a rounding mode.

use super::VectorOp::{self, *};
use super::{Place, Shape};
use crate::features::Feature;

/// Which [`Rounding`](crate::ir::Rounding) an operation may have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RoundingUse {
    Never,
    /// It can only suppress exceptions.
    Suppresses,
    Rounds,
}

/// The AVX-512 form of one row. A set of widths is the sum of their bytes, each a power of two.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct EvexForm {
    /// The widths of lane that a bit of its mask may cover. There are none if it takes no mask.
    pub mask_lanes: u8,
    /// The widths of element that it may broadcast.
    pub broadcasts: u8,
    pub rounding: RoundingUse,
    /// Whether it comes only at 128 bits, and a mask covers the lowest lane alone.
    pub is_scalar: bool,
    /// Whether it leaves alone the memory of lanes that are not selected. Otherwise all of its operand may fault.
    pub suppresses_faults: bool,
}

macro_rules! evex_forms {
    (@scalar Scalar) => { true };
    (@scalar $other:ident) => { false };
    (@suppresses Whole) => { false };
    (@suppresses $other:ident) => { true };
    ($($kind:ident $lanes:literal $broadcasts:literal $rounding:ident: $($operation:ident)+;)*) => {
        impl VectorOp {
            /// There is none for operations on masks alone, nor for the older ones that AVX-512 left out.
            pub fn evex_form(self) -> Option<EvexForm> {
                match self {
                    $($($operation)|+ => Some(EvexForm {
                        mask_lanes: $lanes,
                        broadcasts: $broadcasts,
                        rounding: RoundingUse::$rounding,
                        is_scalar: evex_forms!(@scalar $kind),
                        suppresses_faults: evex_forms!(@suppresses $kind),
                    }),)*
                    _ => None,
                }
            }
        }
    };
}

// `Lanes` reaches only the memory of selected lanes, and `Whole` all of it. Then come the mask's lanes and the broadcasts.
evex_forms! {
    Whole 0 0 Never:
        Movntps Pslldq Psrldq Psadbw Aesenc Aesenclast Aesdec Aesdeclast Pclmulqdq Vpmovm2b Vpmovm2w Vpmovm2d Vpmovm2q
        Vpbroadcastmb2q Vpbroadcastmw2d Vpmovb2m Vpmovw2m Vpmovd2m Vpmovq2m;
    Whole 0 4 Never: Vp2intersectd;
    Whole 0 8 Never: Vp2intersectq;
    Scalar 0 0 Never:
        StoreHigh From32 From64 To32 To64 Pextrb Pextrw Pextrd Pextrq Pinsrb Pinsrw Pinsrd Pinsrq Movhlps Movlps Movhps
        Movq Insertps;
    Scalar 0 0 Suppresses:
        Comiss Comisd Ucomiss Ucomisd Cvttss2si Cvttss2si64 Cvttsd2si Cvttsd2si64 Vcvttss2usi Vcvttss2usi64 Vcvttsd2usi
        Vcvttsd2usi64;
    Scalar 0 0 Rounds:
        Cvtsi2ss Cvtsi2ss64 Cvtsi2sd Cvtsi2sd64 Cvtss2si Cvtss2si64 Cvtsd2si Cvtsd2si64 Vcvtusi2ss Vcvtusi2ss64
        Vcvtusi2sd Vcvtusi2sd64 Vcvtss2usi Vcvtss2usi64 Vcvtsd2usi Vcvtsd2usi64;

    Lanes 15 0 Never: Move Expand Compress;
    Lanes 15 12 Never: Vpblendm;
    Lanes 12 0 Never: MoveAligned Vbroadcastf128 Vbroadcastf256 Vbroadcastsd Vpbroadcastq;
    Whole 12 0 Never: Vinsertf128 Vinsertf256 Vextractf128 Vextractf256;
    Lanes 12 12 Never: Pand Pandn Por Pxor Andps Andnps Orps Xorps Vpternlog;
    Whole 12 12 Never: Vshuff32x4;

    Lanes 1 0 Never:
        Vpbroadcastb Splat8 Pabsb Vpopcntb Paddb Paddsb Paddusb Psubb Psubsb Psubusb Pavgb Pminsb Pminub Pmaxsb Pmaxub
        Gf2p8mulb Vpcmpb Vpcmpub Vptestmb Vptestnmb Vpshufbitqmb Vpmovwb Vpmovdb Vpmovqb Vpmovswb Vpmovsdb Vpmovsqb
        Vpmovuswb Vpmovusdb Vpmovusqb;
    Whole 1 0 Never: Packsswb Packuswb Punpcklbw Punpckhbw Pshufb Palignr Vpermb Vpermi2b Vpermt2b;
    Whole 1 8 Never: Vpmultishiftqb Gf2p8affineqb Gf2p8affineinvqb;

    Lanes 2 0 Never:
        Vpbroadcastw Splat16 Pabsw Vpopcntw Pmovsxbw Pmovzxbw Paddw Paddsw Paddusw Psubw Psubsw Psubusw Pavgw Pminsw
        Pminuw Pmaxsw Pmaxuw Pmullw Pmulhw Pmulhuw Pmulhrsw ShiftLeft16 ShiftRight16 ShiftRightSigned16 Vpsllvw Vpsrlvw
        Vpsravw Vpshldw Vpshrdw Vpshldvw Vpshrdvw Vpcmpw Vpcmpuw Vptestmw Vptestnmw Vpmovdw Vpmovqw Vpmovsdw Vpmovsqw
        Vpmovusdw Vpmovusqw;
    Lanes 2 0 Suppresses: Vcvtps2ph;
    Lanes 2 4 Never: Vcvtneps2bf16;
    Whole 2 0 Never:
        Pshuflw Pshufhw Psllw Psrlw Psraw Punpcklwd Punpckhwd Pmaddubsw Vdbpsadbw Vpermw Vpermi2w Vpermt2w;
    Whole 2 4 Never: Packssdw Packusdw Vcvtne2ps2bf16;

    Lanes 4 0 Never:
        Vbroadcastss Vpbroadcastd Splat32 Pmovsxbd Pmovsxwd Pmovzxbd Pmovzxwd Vpmovqd Vpmovsqd Vpmovusqd Vpgatherdd
        Vpgatherqd Vpscatterdd Vpscatterqd;
    Lanes 4 0 Suppresses: Vcvtph2ps;
    Lanes 4 4 Never:
        Pabsd Vpopcntd Vplzcntd Paddd Psubd Pminsd Pminud Pmaxsd Pmaxud Pmulld ShiftLeft32 ShiftRight32
        ShiftRightSigned32 Vpsllvd Vpsrlvd Vpsravd Vprold Vprord Vprolvd Vprorvd Vpshldd Vpshrdd Vpshldvd Vpshrdvd Vpcmpd
        Vpcmpud Vptestmd Vptestnmd Vpdpbusd Vpdpbusds Vpdpwssd Vpdpwssds Vdpbf16ps Vfpclassps Vrcp14ps Vrsqrt14ps;
    Lanes 4 4 Suppresses:
        Minps Maxps Vcmpps Cvttps2dq Vcvttps2udq Vgetexpps Vgetmantps Vrndscaleps Vreduceps Vrangeps Vfixupimmps;
    Lanes 4 4 Rounds:
        Addps Subps Mulps Divps Sqrtps Vscalefps Cvtdq2ps Vcvtudq2ps Cvtps2dq Vcvtps2udq Vfmadd132ps Vfmadd213ps
        Vfmadd231ps Vfmsub132ps Vfmsub213ps Vfmsub231ps Vfnmadd132ps Vfnmadd213ps Vfnmadd231ps Vfnmsub132ps Vfnmsub213ps
        Vfnmsub231ps Vfmaddsub132ps Vfmaddsub213ps Vfmaddsub231ps Vfmsubadd132ps Vfmsubadd213ps Vfmsubadd231ps;
    Lanes 4 8 Suppresses: Cvttpd2dq Vcvttpd2udq;
    Lanes 4 8 Rounds: Cvtpd2ps Cvtpd2dq Vcvtpd2udq Vcvtqq2ps Vcvtuqq2ps;
    Whole 4 0 Never: Movsldup Movshdup Pslld Psrld Psrad Pmaddwd;
    Whole 4 4 Never:
        Pshufd ShuffleF32 Shufps Punpckldq Punpckhdq Unpcklps Unpckhps Vpermilps Vpermd Vpermps Vpermi2d Vpermt2d Valignd
        Vpconflictd;
    Scalar 4 0 Never: Movss LoadScalar32 StoreScalar32 Vfpclassss Vrcp14ss Vrsqrt14ss;
    Scalar 4 0 Suppresses: Minss Maxss Vcmpss Vgetexpss Vgetmantss Vrndscaless Vreducess Vrangess Vfixupimmss;
    Scalar 4 0 Rounds:
        Addss Subss Mulss Divss Sqrtss Vscalefss Cvtsd2ss Vfmadd132ss Vfmadd213ss Vfmadd231ss Vfmsub132ss Vfmsub213ss
        Vfmsub231ss Vfnmadd132ss Vfnmadd213ss Vfnmadd231ss Vfnmsub132ss Vfnmsub213ss Vfnmsub231ss;

    Lanes 8 0 Never:
        Splat64 Pmovsxbq Pmovsxwq Pmovsxdq Pmovzxbq Pmovzxwq Pmovzxdq Vpgatherdq Vpgatherqq Vpscatterdq Vpscatterqq;
    Lanes 8 4 Never: Cvtdq2pd Vcvtudq2pd;
    Lanes 8 4 Suppresses: Cvtps2pd Vcvttps2qq Vcvttps2uqq;
    Lanes 8 4 Rounds: Vcvtps2qq Vcvtps2uqq;
    Lanes 8 8 Never:
        Vpabsq Vpopcntq Vplzcntq Paddq Psubq Vpminsq Vpminuq Vpmaxsq Vpmaxuq Vpmullq Pmuldq Pmuludq ShiftLeft64
        ShiftRight64 ShiftRightSigned64 Vpsllvq Vpsrlvq Vpsravq Vprolq Vprorq Vprolvq Vprorvq Vpshldq Vpshrdq Vpshldvq
        Vpshrdvq Vpcmpq Vpcmpuq Vptestmq Vptestnmq Vpmadd52luq Vpmadd52huq Vfpclasspd Vrcp14pd Vrsqrt14pd;
    Lanes 8 8 Suppresses:
        Minpd Maxpd Vcmppd Vcvttpd2qq Vcvttpd2uqq Vgetexppd Vgetmantpd Vrndscalepd Vreducepd Vrangepd Vfixupimmpd;
    Lanes 8 8 Rounds:
        Addpd Subpd Mulpd Divpd Sqrtpd Vscalefpd Vcvtqq2pd Vcvtuqq2pd Vcvtpd2qq Vcvtpd2uqq Vfmadd132pd Vfmadd213pd
        Vfmadd231pd Vfmsub132pd Vfmsub213pd Vfmsub231pd Vfnmadd132pd Vfnmadd213pd Vfnmadd231pd Vfnmsub132pd Vfnmsub213pd
        Vfnmsub231pd Vfmaddsub132pd Vfmaddsub213pd Vfmaddsub231pd Vfmsubadd132pd Vfmsubadd213pd Vfmsubadd231pd;
    Whole 8 0 Never: Movddup Psllq Psrlq Vpsraq;
    Whole 8 8 Never:
        ShuffleF64 Shufpd Punpcklqdq Punpckhqdq Unpcklpd Unpckhpd Vpermilpd Vpermq Vpermpd PermuteEach64 Vpermi2q Vpermt2q
        Valignq Vpconflictq;
    Scalar 8 0 Never: Movsd LoadScalar64 StoreScalar64 Vfpclasssd Vrcp14sd Vrsqrt14sd;
    Scalar 8 0 Suppresses: Minsd Maxsd Vcmpsd Cvtss2sd Vgetexpsd Vgetmantsd Vrndscalesd Vreducesd Vrangesd Vfixupimmsd;
    Scalar 8 0 Rounds:
        Addsd Subsd Mulsd Divsd Sqrtsd Vscalefsd Vfmadd132sd Vfmadd213sd Vfmadd231sd Vfmsub132sd Vfmsub213sd Vfmsub231sd
        Vfnmadd132sd Vfnmadd213sd Vfnmadd231sd Vfnmsub132sd Vfnmsub213sd Vfnmsub231sd;
}

impl VectorOp {
    /// Whether it has no form without AVX-512.
    pub fn is_avx512_only(self) -> bool {
        let came_later = self as usize > Vzeroupper as usize;
        came_later && !matches!(self.extension(), Some(Feature::Gfni | Feature::Avx512Vnni))
    }

    /// Whether it works on masks alone, at a scalar size.
    pub fn is_mask_operation(self) -> bool {
        let form = self.form();
        form.place == Place::Mask && form.shape != Shape::Unary
    }

    /// The extension beyond x86-64-v4 that brought it. `Expand` and `Compress` need VBMI2 for lanes below 32 bits, AES and
    /// `Pclmulqdq` need VAES and VPCLMULQDQ above 128 bits, and AVX-VNNI has what VNNI has, up to 256 bits.
    pub fn extension(self) -> Option<Feature> {
        Some(match self {
            Vpmadd52luq | Vpmadd52huq => Feature::Avx512Ifma,
            Vpermb | Vpermi2b | Vpermt2b | Vpmultishiftqb => Feature::Avx512Vbmi,
            Vpshldw | Vpshldd | Vpshldq | Vpshrdw | Vpshrdd | Vpshrdq => Feature::Avx512Vbmi2,
            Vpshldvw | Vpshldvd | Vpshldvq | Vpshrdvw | Vpshrdvd | Vpshrdvq => Feature::Avx512Vbmi2,
            Vpdpbusd | Vpdpbusds | Vpdpwssd | Vpdpwssds => Feature::Avx512Vnni,
            Vpopcntb | Vpopcntw | Vpshufbitqmb => Feature::Avx512Bitalg,
            Vpopcntd | Vpopcntq => Feature::Avx512Vpopcntdq,
            Vcvtne2ps2bf16 | Vcvtneps2bf16 | Vdpbf16ps => Feature::Avx512Bf16,
            Vp2intersectd | Vp2intersectq => Feature::Avx512Vp2intersect,
            Gf2p8mulb | Gf2p8affineqb | Gf2p8affineinvqb => Feature::Gfni,
            _ => return None,
        })
    }
}
