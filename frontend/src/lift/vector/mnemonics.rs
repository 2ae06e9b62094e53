//! Which row of the vector table each mnemonic is.

use iced_x86::{Instruction, Mnemonic, OpKind, Register};

use crate::ir::VectorOp::{self, *};

/// The row for a vector or MMX instruction.
pub(super) fn operation(instruction: &Instruction) -> Option<VectorOp> {
    let kind = |operand| instruction.op_kind(operand);
    let last = instruction.op_count().saturating_sub(1);
    let (stores, loads) = (kind(0) == OpKind::Memory, kind(last) == OpKind::Memory);
    let (from_integer, to_integer) = (instruction.op1_register().is_gpr(), instruction.op0_register().is_gpr());
    let from_64_bits = || instruction.op_register(last).is_gpr64() || loads && instruction.memory_size().size() == 8;
    let to_64_bits = instruction.op0_register().is_gpr64();
    let by_constant = kind(last) == OpKind::Immediate8;
    let (is_masked, to_mask) = (instruction.op_mask() != Register::None, instruction.op0_register().is_k());

    let usual = match instruction.mnemonic() {
        Mnemonic::Movd | Mnemonic::Vmovd => return Some(if stores || to_integer { To32 } else { From32 }),
        mnemonic => usual_operation(mnemonic)?,
    };
    Some(match usual {
        // Strings have instructions of the same names.
        Movsd | Cmpsd if instruction.is_string_instruction() => return None,
        MoveAligned if !stores && !loads => Move,
        Expand | Compress if !is_masked => Move,
        Movss if is_masked && stores => StoreScalar32,
        Movsd if is_masked && stores => StoreScalar64,
        Movss if is_masked && loads => LoadScalar32,
        Movsd if is_masked && loads => LoadScalar64,
        Movss if stores => To32,
        Movss if loads => From32,
        Movq | Movsd | Movlps if stores || to_integer => To64,
        Movq if from_integer => From64,
        Movq if instruction.op0_register().is_mm() => Move,
        Movsd if loads => Movq,
        Movhps if stores => StoreHigh,
        Vmaskmovps if stores => MaskedStore32,
        Vmaskmovpd if stores => MaskedStore64,
        Vpermilps if by_constant => ShuffleF32,
        Vpermilpd if by_constant => ShuffleF64,
        Psllw if by_constant => ShiftLeft16,
        Pslld if by_constant => ShiftLeft32,
        Psllq if by_constant => ShiftLeft64,
        Psrlw if by_constant => ShiftRight16,
        Psrld if by_constant => ShiftRight32,
        Psrlq if by_constant => ShiftRight64,
        Psraw if by_constant => ShiftRightSigned16,
        Psrad if by_constant => ShiftRightSigned32,
        Cvtsi2ss if from_64_bits() => Cvtsi2ss64,
        Cvtsi2sd if from_64_bits() => Cvtsi2sd64,
        Cvtss2si if to_64_bits => Cvtss2si64,
        Cvtsd2si if to_64_bits => Cvtsd2si64,
        Cvttss2si if to_64_bits => Cvttss2si64,
        Cvttsd2si if to_64_bits => Cvttsd2si64,
        Vpsraq if by_constant => ShiftRightSigned64,
        Vpermq | Vpermpd if !by_constant => PermuteEach64,
        Vcvtusi2ss if from_64_bits() => Vcvtusi2ss64,
        Vcvtusi2sd if from_64_bits() => Vcvtusi2sd64,
        Vcvtss2usi if to_64_bits => Vcvtss2usi64,
        Vcvtsd2usi if to_64_bits => Vcvtsd2usi64,
        Vcvttss2usi if to_64_bits => Vcvttss2usi64,
        Vcvttsd2usi if to_64_bits => Vcvttsd2usi64,
        Vpbroadcastb if from_integer => Splat8,
        Vpbroadcastw if from_integer => Splat16,
        Vpbroadcastd if from_integer => Splat32,
        Vpbroadcastq if from_integer => Splat64,
        Pcmpeqb | Pcmpgtb if to_mask => Vpcmpb,
        Pcmpeqw | Pcmpgtw if to_mask => Vpcmpw,
        Pcmpeqd | Pcmpgtd if to_mask => Vpcmpd,
        Pcmpeqq | Pcmpgtq if to_mask => Vpcmpq,
        Cmpps if to_mask => Vcmpps,
        Cmppd if to_mask => Vcmppd,
        Cmpss if to_mask => Vcmpss,
        Cmpsd if to_mask => Vcmpsd,
        usual => usual,
    })
}

/// The immediate of the general comparison that has taken the place of this particular one.
pub(super) fn implied_predicate(instruction: &Instruction) -> Option<u8> {
    const EQUAL: u8 = 0;
    const GREATER: u8 = 6;
    match usual_operation(instruction.mnemonic())? {
        Pcmpeqb | Pcmpeqw | Pcmpeqd | Pcmpeqq => Some(EQUAL),
        Pcmpgtb | Pcmpgtw | Pcmpgtd | Pcmpgtq => Some(GREATER),
        _ => None,
    }
}

/// Before the semicolon, each list of mnemonics has the row that is named after the first.
macro_rules! mnemonics {
    ($mnemonic:ident; $($first:ident $($alias:ident)*,)* ; $($($other:ident)+ => $operation:ident,)*) => {
        match $mnemonic {
            $(Mnemonic::$first $(| Mnemonic::$alias)* => Some($first),)*
            $($(Mnemonic::$other)|+ => Some($operation),)*
            _ => None,
        }
    };
}

fn usual_operation(mnemonic: Mnemonic) -> Option<VectorOp> {
    mnemonics! {
        mnemonic;
        Movntps Movntq Vmovntps Movntpd Vmovntpd Movntdq Vmovntdq, Pextrb Vpextrb, Pextrw Vpextrw,
        Pextrd Vpextrd Extractps Vextractps, Pextrq Vpextrq, Vextractf128 Vextracti128, Pinsrb Vpinsrb, Pinsrw Vpinsrw,
        Pinsrd Vpinsrd, Pinsrq Vpinsrq, Movss Vmovss, Movsd Vmovsd, Movhlps Vmovhlps, Movlps Vmovlps Movlpd Vmovlpd,
        Movhps Vmovhps Movhpd Vmovhpd, Vmaskmovps Vpmaskmovd, Vmaskmovpd Vpmaskmovq, Maskmovdqu Vmaskmovdqu Maskmovq,
        Vpgatherdd Vgatherdps, Vpgatherdq Vgatherdpd, Vpgatherqd Vgatherqps, Vpgatherqq Vgatherqpd,
        Vbroadcastf128 Vbroadcasti128, Movq Vmovq, Movddup Vmovddup, Movsldup Vmovsldup, Movshdup Vmovshdup,
        Vbroadcastss, Vbroadcastsd, Vpbroadcastb, Vpbroadcastw, Vpbroadcastd, Vpbroadcastq, Pabsb Vpabsb, Pabsw Vpabsw,
        Pabsd Vpabsd, Pmovsxbw Vpmovsxbw, Pmovsxbd Vpmovsxbd, Pmovsxbq Vpmovsxbq, Pmovsxwd Vpmovsxwd,
        Pmovsxwq Vpmovsxwq, Pmovsxdq Vpmovsxdq, Pmovzxbw Vpmovzxbw, Pmovzxbd Vpmovzxbd, Pmovzxbq Vpmovzxbq,
        Pmovzxwd Vpmovzxwd, Pmovzxwq Vpmovzxwq, Pmovzxdq Vpmovzxdq, Phminposuw Vphminposuw, Pshufd Vpshufd,
        Pshuflw Vpshuflw Pshufw, Pshufhw Vpshufhw, Vpermq, Vpermpd, Pmovmskb Vpmovmskb, Movmskps Vmovmskps,
        Movmskpd Vmovmskpd, Pand Vpand, Pandn Vpandn, Por Vpor, Pxor Vpxor, Andps Vandps Andpd Vandpd,
        Andnps Vandnps Andnpd Vandnpd, Orps Vorps Orpd Vorpd, Xorps Vxorps Xorpd Vxorpd, Paddb Vpaddb, Paddw Vpaddw,
        Paddd Vpaddd, Paddq Vpaddq, Paddsb Vpaddsb, Paddsw Vpaddsw, Paddusb Vpaddusb, Paddusw Vpaddusw, Psubb Vpsubb,
        Psubw Vpsubw, Psubd Vpsubd, Psubq Vpsubq, Psubsb Vpsubsb, Psubsw Vpsubsw, Psubusb Vpsubusb, Psubusw Vpsubusw,
        Phaddw Vphaddw, Phaddd Vphaddd, Phaddsw Vphaddsw, Phsubw Vphsubw, Phsubd Vphsubd, Phsubsw Vphsubsw,
        Pavgb Vpavgb, Pavgw Vpavgw, Pminsb Vpminsb, Pminsw Vpminsw, Pminsd Vpminsd, Pminub Vpminub, Pminuw Vpminuw,
        Pminud Vpminud, Pmaxsb Vpmaxsb, Pmaxsw Vpmaxsw, Pmaxsd Vpmaxsd, Pmaxub Vpmaxub, Pmaxuw Vpmaxuw, Pmaxud Vpmaxud,
        Psignb Vpsignb, Psignw Vpsignw, Psignd Vpsignd, Pcmpeqb Vpcmpeqb, Pcmpeqw Vpcmpeqw, Pcmpeqd Vpcmpeqd,
        Pcmpeqq Vpcmpeqq, Pcmpgtb Vpcmpgtb, Pcmpgtw Vpcmpgtw, Pcmpgtd Vpcmpgtd, Pcmpgtq Vpcmpgtq, Psllw Vpsllw,
        Pslld Vpslld, Psllq Vpsllq, Psrlw Vpsrlw, Psrld Vpsrld, Psrlq Vpsrlq, Psraw Vpsraw, Psrad Vpsrad, Vpsllvd,
        Vpsllvq, Vpsrlvd, Vpsrlvq, Vpsravd, Packsswb Vpacksswb, Packssdw Vpackssdw, Packuswb Vpackuswb,
        Packusdw Vpackusdw, Punpcklbw Vpunpcklbw, Punpcklwd Vpunpcklwd, Punpckldq Vpunpckldq, Punpcklqdq Vpunpcklqdq,
        Unpcklps Vunpcklps, Unpcklpd Vunpcklpd Movlhps Vmovlhps, Punpckhbw Vpunpckhbw, Punpckhwd Vpunpckhwd,
        Punpckhdq Vpunpckhdq, Punpckhqdq Vpunpckhqdq, Unpckhps Vunpckhps, Unpckhpd Vunpckhpd, Pshufb Vpshufb,
        Vpermilps, Vpermilpd, Vpermd, Vpermps, Pslldq Vpslldq, Psrldq Vpsrldq, Palignr Vpalignr, Pblendw Vpblendw,
        Vpblendd, Blendps Vblendps, Blendpd Vblendpd, Shufps Vshufps, Shufpd Vshufpd, Insertps Vinsertps,
        Vinsertf128 Vinserti128, Vperm2f128 Vperm2i128, Pblendvb Vpblendvb, Blendvps Vblendvps, Blendvpd Vblendvpd,
        Ptest Vptest, Vtestps, Vtestpd, Pmullw Vpmullw, Pmulld Vpmulld, Pmulhw Vpmulhw, Pmulhuw Vpmulhuw,
        Pmulhrsw Vpmulhrsw, Pmuldq Vpmuldq, Pmuludq Vpmuludq, Pmaddwd Vpmaddwd, Pmaddubsw Vpmaddubsw, Psadbw Vpsadbw,
        Aesenc Vaesenc, Aesenclast Vaesenclast, Aesdec Vaesdec, Aesdeclast Vaesdeclast, Sha1nexte, Sha1msg1, Sha1msg2,
        Sha256msg1, Sha256msg2, Mpsadbw Vmpsadbw, Pclmulqdq Vpclmulqdq, Sha1rnds4, Sha256rnds2, Aesimc Vaesimc,
        Aeskeygenassist Vaeskeygenassist, Pcmpistri Vpcmpistri, Pcmpistrm Vpcmpistrm, Pcmpestri Vpcmpestri,
        Pcmpestri64 Vpcmpestri64, Pcmpestrm Vpcmpestrm, Pcmpestrm64 Vpcmpestrm64, Addps Vaddps, Addpd Vaddpd,
        Addss Vaddss, Addsd Vaddsd, Subps Vsubps, Subpd Vsubpd, Subss Vsubss, Subsd Vsubsd, Minps Vminps, Minpd Vminpd,
        Minss Vminss, Minsd Vminsd, Maxps Vmaxps, Maxpd Vmaxpd, Maxss Vmaxss, Maxsd Vmaxsd, Haddps Vhaddps,
        Haddpd Vhaddpd, Hsubps Vhsubps, Hsubpd Vhsubpd, Addsubps Vaddsubps, Addsubpd Vaddsubpd, Cvtss2sd Vcvtss2sd,
        Cvtsd2ss Vcvtsd2ss, Cmpps Vcmpps, Cmppd Vcmppd, Cmpss Vcmpss, Cmpsd Vcmpsd, Roundss Vroundss, Roundsd Vroundsd,
        Roundps Vroundps, Roundpd Vroundpd, Comiss Vcomiss, Comisd Vcomisd, Ucomiss Vucomiss, Ucomisd Vucomisd,
        Cvtdq2ps Vcvtdq2ps, Cvtdq2pd Vcvtdq2pd, Cvtps2pd Vcvtps2pd, Cvtpd2ps Vcvtpd2ps, Cvtps2dq Vcvtps2dq,
        Cvtpd2dq Vcvtpd2dq, Cvttps2dq Vcvttps2dq, Cvttpd2dq Vcvttpd2dq, Vcvtph2ps, Vcvtps2ph, Cvtsi2ss Vcvtsi2ss,
        Cvtsi2sd Vcvtsi2sd, Cvtss2si Vcvtss2si, Cvtsd2si Vcvtsd2si, Cvttss2si Vcvttss2si, Cvttsd2si Vcvttsd2si,
        Mulps Vmulps, Mulpd Vmulpd, Mulss Vmulss, Mulsd Vmulsd, Dpps Vdpps, Dppd Vdppd, Rcpps Vrcpps, Rsqrtps Vrsqrtps,
        Rcpss Vrcpss, Rsqrtss Vrsqrtss, Divps Vdivps, Divpd Vdivpd, Divss Vdivss, Divsd Vdivsd, Sqrtss Vsqrtss,
        Sqrtsd Vsqrtsd, Sqrtps Vsqrtps, Sqrtpd Vsqrtpd, Vfmadd132ps, Vfmadd132pd, Vfmadd132ss, Vfmadd132sd,
        Vfmadd213ps, Vfmadd213pd, Vfmadd213ss, Vfmadd213sd, Vfmadd231ps, Vfmadd231pd, Vfmadd231ss, Vfmadd231sd,
        Vfmsub132ps, Vfmsub132pd, Vfmsub132ss, Vfmsub132sd, Vfmsub213ps, Vfmsub213pd, Vfmsub213ss, Vfmsub213sd,
        Vfmsub231ps, Vfmsub231pd, Vfmsub231ss, Vfmsub231sd, Vfnmadd132ps, Vfnmadd132pd, Vfnmadd132ss, Vfnmadd132sd,
        Vfnmadd213ps, Vfnmadd213pd, Vfnmadd213ss, Vfnmadd213sd, Vfnmadd231ps, Vfnmadd231pd, Vfnmadd231ss, Vfnmadd231sd,
        Vfnmsub132ps, Vfnmsub132pd, Vfnmsub132ss, Vfnmsub132sd, Vfnmsub213ps, Vfnmsub213pd, Vfnmsub213ss, Vfnmsub213sd,
        Vfnmsub231ps, Vfnmsub231pd, Vfnmsub231ss, Vfnmsub231sd, Vfmaddsub132ps, Vfmaddsub132pd, Vfmaddsub213ps,
        Vfmaddsub213pd, Vfmaddsub231ps, Vfmaddsub231pd, Vfmsubadd132ps, Vfmsubadd132pd, Vfmsubadd213ps, Vfmsubadd213pd,
        Vfmsubadd231ps, Vfmsubadd231pd, Ldmxcsr Vldmxcsr, Stmxcsr Vstmxcsr, Vzeroupper Vzeroall,

        Vpmovm2b, Vpmovm2w, Vpmovm2d, Vpmovm2q, Vpbroadcastmb2q, Vpbroadcastmw2d, Vpabsq, Vpopcntb, Vpopcntw, Vpopcntd,
        Vpopcntq, Vplzcntd, Vplzcntq, Vpconflictd, Vpconflictq, Vpmovwb, Vpmovdb, Vpmovqb, Vpmovdw, Vpmovqw, Vpmovqd,
        Vpmovswb, Vpmovsdb, Vpmovsqb, Vpmovsdw, Vpmovsqw, Vpmovsqd, Vpmovuswb, Vpmovusdb, Vpmovusqb, Vpmovusdw,
        Vpmovusqw, Vpmovusqd, Vpscatterdd Vscatterdps, Vpscatterdq Vscatterdpd, Vpscatterqd Vscatterqps,
        Vpscatterqq Vscatterqpd, Vpminsq, Vpminuq, Vpmaxsq, Vpmaxuq, Vpsraq, Vpsllvw, Vpsrlvw, Vpsravw, Vpsravq,
        Vprolvd, Vprolvq, Vprorvd, Vprorvq, Vpermb, Vpermw, Vpmultishiftqb, Vprold, Vprolq, Vprord, Vprorq,
        Vshuff32x4 Vshuff64x2 Vshufi32x4 Vshufi64x2, Valignd, Valignq, Vpshldw, Vpshldd, Vpshldq, Vpshrdw, Vpshrdd,
        Vpshrdq, Vpshldvw, Vpshldvd, Vpshldvq, Vpshrdvw, Vpshrdvd, Vpshrdvq, Vpermi2b, Vpermi2w, Vpermi2d Vpermi2ps,
        Vpermi2q Vpermi2pd, Vpermt2b, Vpermt2w, Vpermt2d Vpermt2ps, Vpermt2q Vpermt2pd, Vpcmpb, Vpcmpw, Vpcmpd, Vpcmpq,
        Vpcmpub, Vpcmpuw, Vpcmpud, Vpcmpuq, Vptestmb, Vptestmw, Vptestmd, Vptestmq, Vptestnmb, Vptestnmw, Vptestnmd,
        Vptestnmq, Vpshufbitqmb, Vp2intersectd, Vp2intersectq, Vpmovb2m, Vpmovw2m, Vpmovd2m, Vpmovq2m, Vfpclassps,
        Vfpclasspd, Vfpclassss, Vfpclasssd, Vpmullq, Gf2p8mulb Vgf2p8mulb, Vcvtne2ps2bf16, Vcvtneps2bf16, Vdbpsadbw,
        Gf2p8affineqb Vgf2p8affineqb, Gf2p8affineinvqb Vgf2p8affineinvqb, Vpmadd52luq, Vpmadd52huq, Vpdpbusd,
        Vpdpbusds, Vpdpwssd, Vpdpwssds, Vdpbf16ps, Vgetexpps, Vgetexppd, Vcvtudq2ps, Vcvtudq2pd, Vcvtqq2ps, Vcvtqq2pd,
        Vcvtuqq2ps, Vcvtuqq2pd, Vcvtps2udq, Vcvtpd2udq, Vcvtps2qq, Vcvtpd2qq, Vcvtps2uqq, Vcvtpd2uqq, Vcvttps2udq,
        Vcvttpd2udq, Vcvttps2qq, Vcvttpd2qq, Vcvttps2uqq, Vcvttpd2uqq, Vcvtusi2ss, Vcvtusi2sd, Vcvtss2usi, Vcvtsd2usi,
        Vcvttss2usi, Vcvttsd2usi, Vgetexpss, Vgetexpsd, Vgetmantps, Vgetmantpd, Vrndscaleps, Vrndscalepd, Vreduceps,
        Vreducepd, Vgetmantss, Vgetmantsd, Vrndscaless, Vrndscalesd, Vreducess, Vreducesd, Vrangeps, Vrangepd,
        Vrangess, Vrangesd, Vfixupimmps, Vfixupimmpd, Vfixupimmss, Vfixupimmsd, Vrcp14ps, Vrcp14pd, Vrsqrt14ps,
        Vrsqrt14pd, Vrcp14ss, Vrcp14sd, Vrsqrt14ss, Vrsqrt14sd, Vscalefps, Vscalefpd, Vscalefss, Vscalefsd,
        ;
        Movups Vmovups Movupd Vmovupd Movdqu Vmovdqu Lddqu Vlddqu => Move,
        Movaps Vmovaps Movapd Vmovapd Movdqa Vmovdqa Movntdqa Vmovntdqa => MoveAligned,
        Vmovdqu8 Vmovdqu16 Vmovdqu32 Vmovdqu64 => Move, Vmovdqa32 Vmovdqa64 => MoveAligned, Movntss => To32,
        Movntsd => To64, Vpandd Vpandq => Pand, Vpandnd Vpandnq => Pandn, Vpord Vporq => Por, Vpxord Vpxorq => Pxor,
        Vbroadcastf32x4 Vbroadcastf64x2 Vbroadcasti32x4 Vbroadcasti64x2 => Vbroadcastf128,
        Vbroadcastf32x8 Vbroadcastf64x4 Vbroadcasti32x8 Vbroadcasti64x4 => Vbroadcastf256,
        Vinsertf32x4 Vinsertf64x2 Vinserti32x4 Vinserti64x2 => Vinsertf128,
        Vinsertf32x8 Vinsertf64x4 Vinserti32x8 Vinserti64x4 => Vinsertf256,
        Vextractf32x4 Vextractf64x2 Vextracti32x4 Vextracti64x2 => Vextractf128,
        Vextractf32x8 Vextractf64x4 Vextracti32x8 Vextracti64x4 => Vextractf256,
        Vbroadcastf32x2 Vbroadcasti32x2 => Vpbroadcastq,
        Vpexpandb Vpexpandw Vpexpandd Vpexpandq Vexpandps Vexpandpd => Expand,
        Vpcompressb Vpcompressw Vpcompressd Vpcompressq Vcompressps Vcompresspd => Compress,
        Vpblendmb Vpblendmw Vpblendmd Vpblendmq Vblendmps Vblendmpd => Vpblendm, Vpternlogd Vpternlogq => Vpternlog,
        Kunpckbw Kunpckwd Kunpckdq => Kunpck, Kmovb Kmovw Kmovd Kmovq => Kmov, Knotb Knotw Knotd Knotq => Knot,
        Kandb Kandw Kandd Kandq => Kand, Kandnb Kandnw Kandnd Kandnq => Kandn, Korb Korw Kord Korq => Kor,
        Kxorb Kxorw Kxord Kxorq => Kxor, Kxnorb Kxnorw Kxnord Kxnorq => Kxnor, Kaddb Kaddw Kaddd Kaddq => Kadd,
        Kshiftlb Kshiftlw Kshiftld Kshiftlq => Kshiftl, Kshiftrb Kshiftrw Kshiftrd Kshiftrq => Kshiftr,
        Kortestb Kortestw Kortestd Kortestq => Kortest, Ktestb Ktestw Ktestd Ktestq => Ktest,
    }
}
