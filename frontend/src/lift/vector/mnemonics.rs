//! Which row of the vector table each mnemonic is.

use iced_x86::{Instruction, Mnemonic, OpKind};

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

    let usual = match instruction.mnemonic() {
        Mnemonic::Movd | Mnemonic::Vmovd => return Some(if stores || to_integer { To32 } else { From32 }),
        mnemonic => usual_operation(mnemonic)?,
    };
    Some(match usual {
        // Strings have instructions of the same names.
        Movsd | Cmpsd if instruction.is_string_instruction() => return None,
        MoveAligned if !stores && !loads => Move,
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
        usual => usual,
    })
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
        ;
        Movups Vmovups Movupd Vmovupd Movdqu Vmovdqu Lddqu Vlddqu => Move,
        Movaps Vmovaps Movapd Vmovapd Movdqa Vmovdqa Movntdqa Vmovntdqa => MoveAligned,
    }
}
