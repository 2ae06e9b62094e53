//! The host's opcode for each row of the vector table.

use plait_frontend::ir::VectorOp::{self, *};

use crate::host::x86_64::encodings::{Encoding, Extension, OpcodeMap, Prefix};

pub(super) const WIDE: u32 = 1 << 24;

/// Marks an opcode that continues in the `reg` field of ModRM.
pub(super) const fn extension(number: u32) -> u32 {
    number << 25
}

pub(in crate::host::x86_64::emit) fn encoding(operation: VectorOp) -> Encoding {
    unpack(row(operation))
}

#[inline]
pub(super) fn unpack(row: u32) -> Encoding {
    let [more, prefix, escape, opcode] = row.to_be_bytes();
    let map = match escape {
        0x0f => OpcodeMap::X0F,
        0x38 => OpcodeMap::X0F38,
        _ => OpcodeMap::X0F3A,
    };
    let plain = Encoding::from_parts(Prefix::from_byte(prefix), map, opcode);
    Encoding { extension: Extension(more >> 1), wide: more & 1 == 1, ..plain }
}

/// The mandatory prefix, the last escape byte and the opcode, which the legacy and VEX forms share.
#[rustfmt::skip]
fn row(operation: VectorOp) -> u32 {
    match operation {
        Move => 0x00_0f10, MoveAligned => 0x00_0f28, Movntps => 0x00_0f2b, StoreHigh => 0x00_0f17,
        From32 => 0x66_0f6e, From64 => WIDE | 0x66_0f6e, To32 => 0x66_0f7e, To64 => WIDE | 0x66_0f7e,
        Pextrb => 0x66_3a14, Pextrw => 0x66_3a15, Pextrd => 0x66_3a16, Pextrq => WIDE | 0x66_3a16,
        Vextractf128 => 0x66_3a19, Pinsrb => 0x66_3a20, Pinsrw => 0x66_0fc4, Pinsrd => 0x66_3a22,
        Pinsrq => WIDE | 0x66_3a22, Movss => 0xf3_0f10, Movsd => 0xf2_0f10, Movhlps => 0x00_0f12,
        Movlps => 0x00_0f12, Movhps => 0x00_0f16, Vmaskmovps => 0x66_382c, Vmaskmovpd => 0x66_382d,
        Maskmovdqu => 0x66_0ff7, MaskedStore32 => 0x66_382e, MaskedStore64 => 0x66_382f, Vpgatherdd => 0x66_3890,
        Vpgatherdq => WIDE | 0x66_3890, Vpgatherqd => 0x66_3891, Vpgatherqq => WIDE | 0x66_3891,
        Vbroadcastf128 => 0x66_381a, Movq => 0xf3_0f7e, Movddup => 0xf2_0f12, Movsldup => 0xf3_0f12,
        Movshdup => 0xf3_0f16, Vbroadcastss => 0x66_3818, Vbroadcastsd => 0x66_3819, Vpbroadcastb => 0x66_3878,
        Vpbroadcastw => 0x66_3879, Vpbroadcastd => 0x66_3858, Vpbroadcastq => 0x66_3859, Pabsb => 0x66_381c,
        Pabsw => 0x66_381d, Pabsd => 0x66_381e, Pmovsxbw => 0x66_3820, Pmovsxbd => 0x66_3821,
        Pmovsxbq => 0x66_3822, Pmovsxwd => 0x66_3823, Pmovsxwq => 0x66_3824, Pmovsxdq => 0x66_3825,
        Pmovzxbw => 0x66_3830, Pmovzxbd => 0x66_3831, Pmovzxbq => 0x66_3832, Pmovzxwd => 0x66_3833,
        Pmovzxwq => 0x66_3834, Pmovzxdq => 0x66_3835, Phminposuw => 0x66_3841, Pshufd => 0x66_0f70,
        Pshuflw => 0xf2_0f70, Pshufhw => 0xf3_0f70, ShuffleF32 => 0x66_3a04, ShuffleF64 => 0x66_3a05,
        Vpermq => WIDE | 0x66_3a00, Vpermpd => WIDE | 0x66_3a01, Pmovmskb => 0x66_0fd7, Movmskps => 0x00_0f50,
        Movmskpd => 0x66_0f50, Pand => 0x66_0fdb, Pandn => 0x66_0fdf, Por => 0x66_0feb, Pxor => 0x66_0fef,
        Andps => 0x00_0f54, Andnps => 0x00_0f55, Orps => 0x00_0f56, Xorps => 0x00_0f57, Paddb => 0x66_0ffc,
        Paddw => 0x66_0ffd, Paddd => 0x66_0ffe, Paddq => 0x66_0fd4, Paddsb => 0x66_0fec, Paddsw => 0x66_0fed,
        Paddusb => 0x66_0fdc, Paddusw => 0x66_0fdd, Psubb => 0x66_0ff8, Psubw => 0x66_0ff9, Psubd => 0x66_0ffa,
        Psubq => 0x66_0ffb, Psubsb => 0x66_0fe8, Psubsw => 0x66_0fe9, Psubusb => 0x66_0fd8, Psubusw => 0x66_0fd9,
        Phaddw => 0x66_3801, Phaddd => 0x66_3802, Phaddsw => 0x66_3803, Phsubw => 0x66_3805, Phsubd => 0x66_3806,
        Phsubsw => 0x66_3807, Pavgb => 0x66_0fe0, Pavgw => 0x66_0fe3, Pminsb => 0x66_3838, Pminsw => 0x66_0fea,
        Pminsd => 0x66_3839, Pminub => 0x66_0fda, Pminuw => 0x66_383a, Pminud => 0x66_383b, Pmaxsb => 0x66_383c,
        Pmaxsw => 0x66_0fee, Pmaxsd => 0x66_383d, Pmaxub => 0x66_0fde, Pmaxuw => 0x66_383e, Pmaxud => 0x66_383f,
        Psignb => 0x66_3808, Psignw => 0x66_3809, Psignd => 0x66_380a, Pcmpeqb => 0x66_0f74, Pcmpeqw => 0x66_0f75,
        Pcmpeqd => 0x66_0f76, Pcmpeqq => 0x66_3829, Pcmpgtb => 0x66_0f64, Pcmpgtw => 0x66_0f65,
        Pcmpgtd => 0x66_0f66, Pcmpgtq => 0x66_3837, Psllw => 0x66_0ff1, Pslld => 0x66_0ff2, Psllq => 0x66_0ff3,
        Psrlw => 0x66_0fd1, Psrld => 0x66_0fd2, Psrlq => 0x66_0fd3, Psraw => 0x66_0fe1, Psrad => 0x66_0fe2,
        Vpsllvd => 0x66_3847, Vpsllvq => WIDE | 0x66_3847, Vpsrlvd => 0x66_3845, Vpsrlvq => WIDE | 0x66_3845,
        Vpsravd => 0x66_3846, Packsswb => 0x66_0f63, Packssdw => 0x66_0f6b, Packuswb => 0x66_0f67,
        Packusdw => 0x66_382b, Punpcklbw => 0x66_0f60, Punpcklwd => 0x66_0f61, Punpckldq => 0x66_0f62,
        Punpcklqdq => 0x66_0f6c, Unpcklps => 0x00_0f14, Unpcklpd => 0x66_0f14, Punpckhbw => 0x66_0f68,
        Punpckhwd => 0x66_0f69, Punpckhdq => 0x66_0f6a, Punpckhqdq => 0x66_0f6d, Unpckhps => 0x00_0f15,
        Unpckhpd => 0x66_0f15, Pshufb => 0x66_3800, Vpermilps => 0x66_380c, Vpermilpd => 0x66_380d,
        Vpermd => 0x66_3836, Vpermps => 0x66_3816, ShiftLeft16 => extension(6) | 0x66_0f71,
        ShiftLeft32 => extension(6) | 0x66_0f72, ShiftLeft64 => extension(6) | 0x66_0f73,
        Pslldq => extension(7) | 0x66_0f73, ShiftRight16 => extension(2) | 0x66_0f71,
        ShiftRight32 => extension(2) | 0x66_0f72, ShiftRight64 => extension(2) | 0x66_0f73,
        Psrldq => extension(3) | 0x66_0f73, ShiftRightSigned16 => extension(4) | 0x66_0f71,
        ShiftRightSigned32 => extension(4) | 0x66_0f72, Palignr => 0x66_3a0f, Pblendw => 0x66_3a0e,
        Vpblendd => 0x66_3a02, Blendps => 0x66_3a0c, Blendpd => 0x66_3a0d, Shufps => 0x00_0fc6,
        Shufpd => 0x66_0fc6, Insertps => 0x66_3a21, Vinsertf128 => 0x66_3a18, Vperm2f128 => 0x66_3a06,
        Pblendvb => 0x66_3810, Blendvps => 0x66_3814, Blendvpd => 0x66_3815, Ptest => 0x66_3817,
        Vtestps => 0x66_380e, Vtestpd => 0x66_380f, Pmullw => 0x66_0fd5, Pmulld => 0x66_3840, Pmulhw => 0x66_0fe5,
        Pmulhuw => 0x66_0fe4, Pmulhrsw => 0x66_380b, Pmuldq => 0x66_3828, Pmuludq => 0x66_0ff4,
        Pmaddwd => 0x66_0ff5, Pmaddubsw => 0x66_3804, Psadbw => 0x66_0ff6, Aesenc => 0x66_38dc,
        Aesenclast => 0x66_38dd, Aesdec => 0x66_38de, Aesdeclast => 0x66_38df, Sha1nexte => 0x00_38c8,
        Sha1msg1 => 0x00_38c9, Sha1msg2 => 0x00_38ca, Sha256msg1 => 0x00_38cc, Sha256msg2 => 0x00_38cd,
        Mpsadbw => 0x66_3a42, Pclmulqdq => 0x66_3a44, Sha1rnds4 => 0x00_3acc, Sha256rnds2 => 0x00_38cb,
        Aesimc => 0x66_38db, Aeskeygenassist => 0x66_3adf, Pcmpistri => 0x66_3a63, Pcmpistrm => 0x66_3a62,
        Pcmpestri => 0x66_3a61, Pcmpestri64 => WIDE | 0x66_3a61, Pcmpestrm => 0x66_3a60,
        Pcmpestrm64 => WIDE | 0x66_3a60, Addps => 0x00_0f58, Addpd => 0x66_0f58, Addss => 0xf3_0f58,
        Addsd => 0xf2_0f58, Subps => 0x00_0f5c, Subpd => 0x66_0f5c, Subss => 0xf3_0f5c, Subsd => 0xf2_0f5c,
        Minps => 0x00_0f5d, Minpd => 0x66_0f5d, Minss => 0xf3_0f5d, Minsd => 0xf2_0f5d, Maxps => 0x00_0f5f,
        Maxpd => 0x66_0f5f, Maxss => 0xf3_0f5f, Maxsd => 0xf2_0f5f, Haddps => 0xf2_0f7c, Haddpd => 0x66_0f7c,
        Hsubps => 0xf2_0f7d, Hsubpd => 0x66_0f7d, Addsubps => 0xf2_0fd0, Addsubpd => 0x66_0fd0,
        Cvtss2sd => 0xf3_0f5a, Cvtsd2ss => 0xf2_0f5a, Cmpps => 0x00_0fc2, Cmppd => 0x66_0fc2, Cmpss => 0xf3_0fc2,
        Cmpsd => 0xf2_0fc2, Roundss => 0x66_3a0a, Roundsd => 0x66_3a0b, Roundps => 0x66_3a08,
        Roundpd => 0x66_3a09, Comiss => 0x00_0f2f, Comisd => 0x66_0f2f, Ucomiss => 0x00_0f2e,
        Ucomisd => 0x66_0f2e, Cvtdq2ps => 0x00_0f5b, Cvtdq2pd => 0xf3_0fe6, Cvtps2pd => 0x00_0f5a,
        Cvtpd2ps => 0x66_0f5a, Cvtps2dq => 0x66_0f5b, Cvtpd2dq => 0xf2_0fe6, Cvttps2dq => 0xf3_0f5b,
        Cvttpd2dq => 0x66_0fe6, Vcvtph2ps => 0x66_3813, Vcvtps2ph => 0x66_3a1d, Cvtsi2ss => 0xf3_0f2a,
        Cvtsi2ss64 => WIDE | 0xf3_0f2a, Cvtsi2sd => 0xf2_0f2a, Cvtsi2sd64 => WIDE | 0xf2_0f2a,
        Cvtss2si => 0xf3_0f2d, Cvtss2si64 => WIDE | 0xf3_0f2d, Cvtsd2si => 0xf2_0f2d,
        Cvtsd2si64 => WIDE | 0xf2_0f2d, Cvttss2si => 0xf3_0f2c, Cvttss2si64 => WIDE | 0xf3_0f2c,
        Cvttsd2si => 0xf2_0f2c, Cvttsd2si64 => WIDE | 0xf2_0f2c, Mulps => 0x00_0f59, Mulpd => 0x66_0f59,
        Mulss => 0xf3_0f59, Mulsd => 0xf2_0f59, Dpps => 0x66_3a40, Dppd => 0x66_3a41, Rcpps => 0x00_0f53,
        Rsqrtps => 0x00_0f52, Rcpss => 0xf3_0f53, Rsqrtss => 0xf3_0f52, Divps => 0x00_0f5e, Divpd => 0x66_0f5e,
        Divss => 0xf3_0f5e, Divsd => 0xf2_0f5e, Sqrtss => 0xf3_0f51, Sqrtsd => 0xf2_0f51, Sqrtps => 0x00_0f51,
        Sqrtpd => 0x66_0f51, Vfmadd132ps => 0x66_3898, Vfmadd132pd => WIDE | 0x66_3898, Vfmadd132ss => 0x66_3899,
        Vfmadd132sd => WIDE | 0x66_3899, Vfmadd213ps => 0x66_38a8, Vfmadd213pd => WIDE | 0x66_38a8,
        Vfmadd213ss => 0x66_38a9, Vfmadd213sd => WIDE | 0x66_38a9, Vfmadd231ps => 0x66_38b8,
        Vfmadd231pd => WIDE | 0x66_38b8, Vfmadd231ss => 0x66_38b9, Vfmadd231sd => WIDE | 0x66_38b9,
        Vfmsub132ps => 0x66_389a, Vfmsub132pd => WIDE | 0x66_389a, Vfmsub132ss => 0x66_389b,
        Vfmsub132sd => WIDE | 0x66_389b, Vfmsub213ps => 0x66_38aa, Vfmsub213pd => WIDE | 0x66_38aa,
        Vfmsub213ss => 0x66_38ab, Vfmsub213sd => WIDE | 0x66_38ab, Vfmsub231ps => 0x66_38ba,
        Vfmsub231pd => WIDE | 0x66_38ba, Vfmsub231ss => 0x66_38bb, Vfmsub231sd => WIDE | 0x66_38bb,
        Vfnmadd132ps => 0x66_389c, Vfnmadd132pd => WIDE | 0x66_389c, Vfnmadd132ss => 0x66_389d,
        Vfnmadd132sd => WIDE | 0x66_389d, Vfnmadd213ps => 0x66_38ac, Vfnmadd213pd => WIDE | 0x66_38ac,
        Vfnmadd213ss => 0x66_38ad, Vfnmadd213sd => WIDE | 0x66_38ad, Vfnmadd231ps => 0x66_38bc,
        Vfnmadd231pd => WIDE | 0x66_38bc, Vfnmadd231ss => 0x66_38bd, Vfnmadd231sd => WIDE | 0x66_38bd,
        Vfnmsub132ps => 0x66_389e, Vfnmsub132pd => WIDE | 0x66_389e, Vfnmsub132ss => 0x66_389f,
        Vfnmsub132sd => WIDE | 0x66_389f, Vfnmsub213ps => 0x66_38ae, Vfnmsub213pd => WIDE | 0x66_38ae,
        Vfnmsub213ss => 0x66_38af, Vfnmsub213sd => WIDE | 0x66_38af, Vfnmsub231ps => 0x66_38be,
        Vfnmsub231pd => WIDE | 0x66_38be, Vfnmsub231ss => 0x66_38bf, Vfnmsub231sd => WIDE | 0x66_38bf,
        Vfmaddsub132ps => 0x66_3896, Vfmaddsub132pd => WIDE | 0x66_3896, Vfmaddsub213ps => 0x66_38a6,
        Vfmaddsub213pd => WIDE | 0x66_38a6, Vfmaddsub231ps => 0x66_38b6, Vfmaddsub231pd => WIDE | 0x66_38b6,
        Vfmsubadd132ps => 0x66_3897, Vfmsubadd132pd => WIDE | 0x66_3897, Vfmsubadd213ps => 0x66_38a7,
        Vfmsubadd213pd => WIDE | 0x66_38a7, Vfmsubadd231ps => 0x66_38b7, Vfmsubadd231pd => WIDE | 0x66_38b7,
        Ldmxcsr => extension(2) | 0x00_0fae, Stmxcsr => extension(3) | 0x00_0fae, Vzeroupper => 0x00_0f77,
        Gf2p8mulb => 0x66_38cf, Gf2p8affineqb => WIDE | 0x66_3ace, Gf2p8affineinvqb => WIDE | 0x66_3acf,
        Vpdpbusd => 0x66_3850, Vpdpbusds => 0x66_3851, Vpdpwssd => 0x66_3852, Vpdpwssds => 0x66_3853,
        _ => unreachable!("only AVX-512 has {operation:?}"),
    }
}
