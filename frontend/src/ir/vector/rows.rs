//! The table of vector operations, under their shapes, classes and effects. New rows go at the end.

use super::{Form, Place, Shape};
use crate::ir::{Class, Effect, FlagUse, Properties};

pub(super) struct Row {
    pub properties: Properties,
    pub mmx_name: &'static str,
    pub form: Form,
}

macro_rules! vector_ops {
    (@immediate Plain) => { false };
    (@immediate Immediate) => { true };
    (@flags Compare) => { FlagUse::Writes };
    (@flags $other:ident) => { FlagUse::Ignores };
    ($($shape:ident $place:ident $immediate:ident $class:ident $effect:ident {
        $($(#[$doc:meta])* $operation:ident $name:literal,)*
    })*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum VectorOp {
            $($($(#[$doc])* $operation,)*)*
        }

        impl VectorOp {
            pub const ALL: &[VectorOp] = &[$($(VectorOp::$operation,)*)*];
        }

        pub(super) static ROWS: [Row; VectorOp::ALL.len()] = [$($(Row {
            properties: Properties {
                name: $name,
                class: Class::$class,
                flags: vector_ops!(@flags $shape),
                effect: Effect::$effect,
            },
            mmx_name: concat!("mmx.", $name),
            form: Form { shape: Shape::$shape, place: Place::$place, has_immediate: vector_ops!(@immediate $immediate) },
        },)*)*];
    };
}

vector_ops! {
    Move Either Plain VectorAlu Pure {
        /// `b`: a move, or a load or store at any alignment. At the widest size it copies a whole register.
        Move "vmov",
        /// A load or store that faults unless it is aligned to its size.
        MoveAligned "vmov.aligned",
    }
    Extract Memory Plain VectorAlu Pure {
        Movntps "vstream",
        StoreHigh "vextract.high",
    }
    Unary Integer Plain VectorAlu Pure {
        /// `b` in the lowest lane, and zeros in the others.
        From32 "vfrom.i32",
        From64 "vfrom.i64",
    }
    Extract Integer Plain VectorAlu Pure {
        To32 "vlowest.i32",
        To64 "vlowest.i64",
    }
    Extract Integer Immediate VectorAlu Pure {
        Pextrb "vextract.i8",
        Pextrw "vextract.i16",
        Pextrd "vextract.i32",
        Pextrq "vextract.i64",
    }
    Extract Either Immediate VectorAlu Pure {
        Vextractf128 "vextract.i128",
    }
    Binary Integer Immediate VectorAlu Pure {
        Pinsrb "vinsert.i8",
        Pinsrw "vinsert.i16",
        Pinsrd "vinsert.i32",
        Pinsrq "vinsert.i64",
    }
    Binary Vector Plain VectorAlu Pure {
        Movss "vmerge.f32x1",
        Movsd "vmerge.f64x1",
        Movhlps "vmerge.high",
    }
    Binary Memory Plain VectorAlu Pure {
        Movlps "vinsert.low",
        Movhps "vinsert.high",
        /// `b` in the lanes that `a` selects, and zeros in the others, which are not read.
        Vmaskmovps "vmaskload.i32",
        Vmaskmovpd "vmaskload.i64",
    }
    MaskedStore Memory Plain VectorAlu Pure {
        Maskmovdqu "vmaskstore.i8",
        MaskedStore32 "vmaskstore.i32",
        MaskedStore64 "vmaskstore.i64",
    }
    Gather Memory Plain VectorAlu Barrier {
        Vpgatherdd "vgather32.i32",
        Vpgatherdq "vgather32.i64",
        Vpgatherqd "vgather64.i32",
        Vpgatherqq "vgather64.i64",
    }
    Unary Memory Plain VectorAlu Pure {
        Vbroadcastf128 "vbroadcast.i128",
    }
    Unary Either Plain VectorAlu Pure {
        Movq "vmov.i64x1",
        Movddup "vdupeven.f64",
        Movsldup "vdupeven.f32",
        Movshdup "vdupodd.f32",
        Vbroadcastss "vbroadcast.f32",
        Vbroadcastsd "vbroadcast.f64",
        Vpbroadcastb "vbroadcast.i8",
        Vpbroadcastw "vbroadcast.i16",
        Vpbroadcastd "vbroadcast.i32",
        Vpbroadcastq "vbroadcast.i64",
        Pabsb "vabs.i8",
        Pabsw "vabs.i16",
        Pabsd "vabs.i32",
        Pmovsxbw "vwiden16.i8",
        Pmovsxbd "vwiden32.i8",
        Pmovsxbq "vwiden64.i8",
        Pmovsxwd "vwiden32.i16",
        Pmovsxwq "vwiden64.i16",
        Pmovsxdq "vwiden64.i32",
        Pmovzxbw "vwiden16.u8",
        Pmovzxbd "vwiden32.u8",
        Pmovzxbq "vwiden64.u8",
        Pmovzxwd "vwiden32.u16",
        Pmovzxwq "vwiden64.u16",
        Pmovzxdq "vwiden64.u32",
        Phminposuw "vminpos.u16",
    }
    Unary Either Immediate VectorAlu Pure {
        Pshufd "vshuffle.i32",
        Pshuflw "vshufflelow.i16",
        Pshufhw "vshufflehigh.i16",
        ShuffleF32 "vshuffle.f32",
        ShuffleF64 "vshuffle.f64",
        Vpermq "vpermute.i64",
        Vpermpd "vpermute.f64",
    }
    ToInteger Vector Plain VectorAlu Pure {
        Pmovmskb "vsigns.i8",
        Movmskps "vsigns.f32",
        Movmskpd "vsigns.f64",
    }
    Binary Either Plain VectorAlu Pure {
        Pand "vand",
        Pandn "vandn",
        Por "vor",
        Pxor "vxor",
        Andps "vand.f32",
        Andnps "vandn.f32",
        Orps "vor.f32",
        Xorps "vxor.f32",
        Paddb "vadd.i8",
        Paddw "vadd.i16",
        Paddd "vadd.i32",
        Paddq "vadd.i64",
        Paddsb "vaddsat.i8",
        Paddsw "vaddsat.i16",
        Paddusb "vaddsat.u8",
        Paddusw "vaddsat.u16",
        Psubb "vsub.i8",
        Psubw "vsub.i16",
        Psubd "vsub.i32",
        Psubq "vsub.i64",
        Psubsb "vsubsat.i8",
        Psubsw "vsubsat.i16",
        Psubusb "vsubsat.u8",
        Psubusw "vsubsat.u16",
        Phaddw "vhadd.i16",
        Phaddd "vhadd.i32",
        Phaddsw "vhaddsat.i16",
        Phsubw "vhsub.i16",
        Phsubd "vhsub.i32",
        Phsubsw "vhsubsat.i16",
        Pavgb "vavg.u8",
        Pavgw "vavg.u16",
        Pminsb "vmin.i8",
        Pminsw "vmin.i16",
        Pminsd "vmin.i32",
        Pminub "vmin.u8",
        Pminuw "vmin.u16",
        Pminud "vmin.u32",
        Pmaxsb "vmax.i8",
        Pmaxsw "vmax.i16",
        Pmaxsd "vmax.i32",
        Pmaxub "vmax.u8",
        Pmaxuw "vmax.u16",
        Pmaxud "vmax.u32",
        Psignb "vsign.i8",
        Psignw "vsign.i16",
        Psignd "vsign.i32",
        Pcmpeqb "veq.i8",
        Pcmpeqw "veq.i16",
        Pcmpeqd "veq.i32",
        Pcmpeqq "veq.i64",
        Pcmpgtb "vgt.i8",
        Pcmpgtw "vgt.i16",
        Pcmpgtd "vgt.i32",
        Pcmpgtq "vgt.i64",
        Psllw "vshl.i16",
        Pslld "vshl.i32",
        Psllq "vshl.i64",
        Psrlw "vshr.i16",
        Psrld "vshr.i32",
        Psrlq "vshr.i64",
        Psraw "vsar.i16",
        Psrad "vsar.i32",
        Vpsllvd "vshleach.i32",
        Vpsllvq "vshleach.i64",
        Vpsrlvd "vshreach.i32",
        Vpsrlvq "vshreach.i64",
        Vpsravd "vsareach.i32",
        Packsswb "vpack.i8",
        Packssdw "vpack.i16",
        Packuswb "vpack.u8",
        Packusdw "vpack.u16",
        Punpcklbw "vziplow.i8",
        Punpcklwd "vziplow.i16",
        Punpckldq "vziplow.i32",
        Punpcklqdq "vziplow.i64",
        Unpcklps "vziplow.f32",
        Unpcklpd "vziplow.f64",
        Punpckhbw "vziphigh.i8",
        Punpckhwd "vziphigh.i16",
        Punpckhdq "vziphigh.i32",
        Punpckhqdq "vziphigh.i64",
        Unpckhps "vziphigh.f32",
        Unpckhpd "vziphigh.f64",
        Pshufb "vlookup.i8",
        Vpermilps "vlookup.f32",
        Vpermilpd "vlookup.f64",
        Vpermd "vpermute.i32",
        Vpermps "vpermute.f32",
    }
    Shift Vector Plain VectorAlu Pure {
        ShiftLeft16 "vshli.i16",
        ShiftLeft32 "vshli.i32",
        ShiftLeft64 "vshli.i64",
        Pslldq "vshli.bytes",
        ShiftRight16 "vshri.i16",
        ShiftRight32 "vshri.i32",
        ShiftRight64 "vshri.i64",
        Psrldq "vshri.bytes",
        ShiftRightSigned16 "vsari.i16",
        ShiftRightSigned32 "vsari.i32",
    }
    Binary Either Immediate VectorAlu Pure {
        Palignr "valign.i8",
        Pblendw "vblend.i16",
        Vpblendd "vblend.i32",
        Blendps "vblend.f32",
        Blendpd "vblend.f64",
        Shufps "vshuffle2.f32",
        Shufpd "vshuffle2.f64",
        Insertps "vinsert.f32",
        Vinsertf128 "vinsert.i128",
        Vperm2f128 "vpermute2.i128",
    }
    Selected Either Plain VectorAlu Pure {
        Pblendvb "vselect.i8",
        Blendvps "vselect.f32",
        Blendvpd "vselect.f64",
    }
    Compare Either Plain VectorAlu Pure {
        Ptest "vtest",
        Vtestps "vtest.f32",
        Vtestpd "vtest.f64",
    }
    Binary Either Plain VectorMultiply Pure {
        Pmullw "vmul.i16",
        Pmulld "vmul.i32",
        Pmulhw "vmulhigh.i16",
        Pmulhuw "vmulhigh.u16",
        Pmulhrsw "vmulround.i16",
        Pmuldq "vmulwide.i32",
        Pmuludq "vmulwide.u32",
        Pmaddwd "vmuladd.i16",
        Pmaddubsw "vmuladd.u8",
        Psadbw "vsad.u8",
        Aesenc "aesenc",
        Aesenclast "aesenclast",
        Aesdec "aesdec",
        Aesdeclast "aesdeclast",
        Sha1nexte "sha1nexte",
        Sha1msg1 "sha1msg1",
        Sha1msg2 "sha1msg2",
        Sha256msg1 "sha256msg1",
        Sha256msg2 "sha256msg2",
    }
    Binary Either Immediate VectorMultiply Pure {
        Mpsadbw "vmultisad.u8",
        Pclmulqdq "vclmul.i64",
        Sha1rnds4 "sha1rnds4",
    }
    Selected Either Plain VectorMultiply Pure {
        Sha256rnds2 "sha256rnds2",
    }
    Unary Either Plain VectorMultiply Pure {
        Aesimc "aesimc",
    }
    Unary Either Immediate VectorMultiply Pure {
        Aeskeygenassist "aeskeygen",
    }
    Compare Either Immediate VectorMultiply Pure {
        /// The index goes to `dst`.
        Pcmpistri "vstrindex",
    }
    Compare Either Immediate VectorMultiply Barrier {
        /// The mask goes to the guest's XMM0.
        Pcmpistrm "vstrmask",
        /// These take their lengths from the guest's RAX and RDX, and put an index in its RCX or a mask in its XMM0.
        Pcmpestri "vstrindex.len32",
        Pcmpestri64 "vstrindex.len64",
        Pcmpestrm "vstrmask.len32",
        Pcmpestrm64 "vstrmask.len64",
    }
    Binary Either Plain FloatAdd Floating {
        Addps "vadd.f32",
        Addpd "vadd.f64",
        Addss "vadd.f32x1",
        Addsd "vadd.f64x1",
        Subps "vsub.f32",
        Subpd "vsub.f64",
        Subss "vsub.f32x1",
        Subsd "vsub.f64x1",
        Minps "vmin.f32",
        Minpd "vmin.f64",
        Minss "vmin.f32x1",
        Minsd "vmin.f64x1",
        Maxps "vmax.f32",
        Maxpd "vmax.f64",
        Maxss "vmax.f32x1",
        Maxsd "vmax.f64x1",
        Haddps "vhadd.f32",
        Haddpd "vhadd.f64",
        Hsubps "vhsub.f32",
        Hsubpd "vhsub.f64",
        Addsubps "vaddsub.f32",
        Addsubpd "vaddsub.f64",
        Cvtss2sd "vtof64.f32x1",
        Cvtsd2ss "vtof32.f64x1",
    }
    Binary Either Immediate FloatAdd Floating {
        Cmpps "vcmp.f32",
        Cmppd "vcmp.f64",
        Cmpss "vcmp.f32x1",
        Cmpsd "vcmp.f64x1",
        Roundss "vround.f32x1",
        Roundsd "vround.f64x1",
    }
    Unary Either Immediate FloatAdd Floating {
        Roundps "vround.f32",
        Roundpd "vround.f64",
    }
    Compare Either Plain FloatAdd Floating {
        Comiss "vcomi.f32x1",
        Comisd "vcomi.f64x1",
        Ucomiss "vucomi.f32x1",
        Ucomisd "vucomi.f64x1",
    }
    Unary Either Plain FloatAdd Floating {
        Cvtdq2ps "vtof32.i32",
        Cvtdq2pd "vtof64.i32",
        Cvtps2pd "vtof64.f32",
        Cvtpd2ps "vtof32.f64",
        Cvtps2dq "vtoi32.f32",
        Cvtpd2dq "vtoi32.f64",
        Cvttps2dq "vtrunc32.f32",
        Cvttpd2dq "vtrunc32.f64",
        Vcvtph2ps "vtof32.f16",
    }
    Extract Either Immediate FloatAdd Floating {
        Vcvtps2ph "vtof16.f32",
    }
    Binary Integer Plain FloatAdd Floating {
        Cvtsi2ss "vtof32.i32x1",
        Cvtsi2ss64 "vtof32.i64x1",
        Cvtsi2sd "vtof64.i32x1",
        Cvtsi2sd64 "vtof64.i64x1",
    }
    ToInteger Either Plain FloatAdd Floating {
        Cvtss2si "vtoi32.f32x1",
        Cvtss2si64 "vtoi64.f32x1",
        Cvtsd2si "vtoi32.f64x1",
        Cvtsd2si64 "vtoi64.f64x1",
        Cvttss2si "vtrunc32.f32x1",
        Cvttss2si64 "vtrunc64.f32x1",
        Cvttsd2si "vtrunc32.f64x1",
        Cvttsd2si64 "vtrunc64.f64x1",
    }
    Binary Either Plain FloatMultiply Floating {
        Mulps "vmul.f32",
        Mulpd "vmul.f64",
        Mulss "vmul.f32x1",
        Mulsd "vmul.f64x1",
    }
    Binary Either Immediate FloatMultiply Floating {
        Dpps "vdot.f32",
        Dppd "vdot.f64",
    }
    Unary Either Plain FloatMultiply Pure {
        Rcpps "vrecip.f32",
        Rsqrtps "vrsqrt.f32",
    }
    Binary Either Plain FloatMultiply Pure {
        Rcpss "vrecip.f32x1",
        Rsqrtss "vrsqrt.f32x1",
    }
    Binary Either Plain FloatDivide Floating {
        Divps "vdiv.f32",
        Divpd "vdiv.f64",
        Divss "vdiv.f32x1",
        Divsd "vdiv.f64x1",
        Sqrtss "vsqrt.f32x1",
        Sqrtsd "vsqrt.f64x1",
    }
    Unary Either Plain FloatDivide Floating {
        Sqrtps "vsqrt.f32",
        Sqrtpd "vsqrt.f64",
    }
    Fused Either Plain FloatMultiply Floating {
        Vfmadd132ps "vfmadd132.f32",
        Vfmadd132pd "vfmadd132.f64",
        Vfmadd132ss "vfmadd132.f32x1",
        Vfmadd132sd "vfmadd132.f64x1",
        Vfmadd213ps "vfmadd213.f32",
        Vfmadd213pd "vfmadd213.f64",
        Vfmadd213ss "vfmadd213.f32x1",
        Vfmadd213sd "vfmadd213.f64x1",
        Vfmadd231ps "vfmadd231.f32",
        Vfmadd231pd "vfmadd231.f64",
        Vfmadd231ss "vfmadd231.f32x1",
        Vfmadd231sd "vfmadd231.f64x1",
        Vfmsub132ps "vfmsub132.f32",
        Vfmsub132pd "vfmsub132.f64",
        Vfmsub132ss "vfmsub132.f32x1",
        Vfmsub132sd "vfmsub132.f64x1",
        Vfmsub213ps "vfmsub213.f32",
        Vfmsub213pd "vfmsub213.f64",
        Vfmsub213ss "vfmsub213.f32x1",
        Vfmsub213sd "vfmsub213.f64x1",
        Vfmsub231ps "vfmsub231.f32",
        Vfmsub231pd "vfmsub231.f64",
        Vfmsub231ss "vfmsub231.f32x1",
        Vfmsub231sd "vfmsub231.f64x1",
        Vfnmadd132ps "vfnmadd132.f32",
        Vfnmadd132pd "vfnmadd132.f64",
        Vfnmadd132ss "vfnmadd132.f32x1",
        Vfnmadd132sd "vfnmadd132.f64x1",
        Vfnmadd213ps "vfnmadd213.f32",
        Vfnmadd213pd "vfnmadd213.f64",
        Vfnmadd213ss "vfnmadd213.f32x1",
        Vfnmadd213sd "vfnmadd213.f64x1",
        Vfnmadd231ps "vfnmadd231.f32",
        Vfnmadd231pd "vfnmadd231.f64",
        Vfnmadd231ss "vfnmadd231.f32x1",
        Vfnmadd231sd "vfnmadd231.f64x1",
        Vfnmsub132ps "vfnmsub132.f32",
        Vfnmsub132pd "vfnmsub132.f64",
        Vfnmsub132ss "vfnmsub132.f32x1",
        Vfnmsub132sd "vfnmsub132.f64x1",
        Vfnmsub213ps "vfnmsub213.f32",
        Vfnmsub213pd "vfnmsub213.f64",
        Vfnmsub213ss "vfnmsub213.f32x1",
        Vfnmsub213sd "vfnmsub213.f64x1",
        Vfnmsub231ps "vfnmsub231.f32",
        Vfnmsub231pd "vfnmsub231.f64",
        Vfnmsub231ss "vfnmsub231.f32x1",
        Vfnmsub231sd "vfnmsub231.f64x1",
        Vfmaddsub132ps "vfmaddsub132.f32",
        Vfmaddsub132pd "vfmaddsub132.f64",
        Vfmaddsub213ps "vfmaddsub213.f32",
        Vfmaddsub213pd "vfmaddsub213.f64",
        Vfmaddsub231ps "vfmaddsub231.f32",
        Vfmaddsub231pd "vfmaddsub231.f64",
        Vfmsubadd132ps "vfmsubadd132.f32",
        Vfmsubadd132pd "vfmsubadd132.f64",
        Vfmsubadd213ps "vfmsubadd213.f32",
        Vfmsubadd213pd "vfmsubadd213.f64",
        Vfmsubadd231ps "vfmsubadd231.f32",
        Vfmsubadd231pd "vfmsubadd231.f64",
    }
    Control Memory Plain System Floating {
        Ldmxcsr "ldmxcsr",
        Stmxcsr "stmxcsr",
    }
    Control Memory Plain VectorAlu Barrier {
        /// Clears all but the low 128 bits of v0 to v15 at 128 bits, and the whole of them at 256.
        Vzeroupper "vzero",
    }

    // AVX-512, and the extensions that came with it.
    Unary Memory Plain VectorAlu Pure {
        Vbroadcastf256 "vbroadcast.i256",
        /// `vmovss` and `vmovsd` from memory, under a mask.
        LoadScalar32 "vload.f32x1",
        LoadScalar64 "vload.f64x1",
    }
    Extract Memory Plain VectorAlu Pure {
        /// The same, to memory.
        StoreScalar32 "vstore.f32x1",
        StoreScalar64 "vstore.f64x1",
    }
    Unary Integer Plain VectorAlu Pure {
        /// The integer register `b` in every lane.
        Splat8 "vsplat.i8",
        Splat16 "vsplat.i16",
        Splat32 "vsplat.i32",
        Splat64 "vsplat.i64",
    }
    Unary Mask Plain VectorAlu Pure {
        Vpmovm2b "vfrommask.i8",
        Vpmovm2w "vfrommask.i16",
        Vpmovm2d "vfrommask.i32",
        Vpmovm2q "vfrommask.i64",
        Vpbroadcastmb2q "vsplatmask.i64",
        Vpbroadcastmw2d "vsplatmask.i32",
    }
    Unary Either Plain VectorAlu Pure {
        Vpabsq "vabs.i64",
        Vpopcntb "vpopcnt.i8",
        Vpopcntw "vpopcnt.i16",
        Vpopcntd "vpopcnt.i32",
        Vpopcntq "vpopcnt.i64",
        Vplzcntd "vlzcnt.i32",
        Vplzcntq "vlzcnt.i64",
        Vpconflictd "vconflict.i32",
        Vpconflictq "vconflict.i64",
        /// The lowest lanes of `b`, spread over those that the mask selects. No more of `b` is read.
        Expand "vexpand",
    }
    Extract Either Plain VectorAlu Pure {
        /// The lanes of `b` that the mask selects, moved down together. The rest of `dst` counts as not selected.
        Compress "vcompress",
        Vpmovwb "vnarrow8.i16",
        Vpmovdb "vnarrow8.i32",
        Vpmovqb "vnarrow8.i64",
        Vpmovdw "vnarrow16.i32",
        Vpmovqw "vnarrow16.i64",
        Vpmovqd "vnarrow32.i64",
        Vpmovswb "vnarrowsat8.i16",
        Vpmovsdb "vnarrowsat8.i32",
        Vpmovsqb "vnarrowsat8.i64",
        Vpmovsdw "vnarrowsat16.i32",
        Vpmovsqw "vnarrowsat16.i64",
        Vpmovsqd "vnarrowsat32.i64",
        Vpmovuswb "vnarrowsat8.u16",
        Vpmovusdb "vnarrowsat8.u32",
        Vpmovusqb "vnarrowsat8.u64",
        Vpmovusdw "vnarrowsat16.u32",
        Vpmovusqw "vnarrowsat16.u64",
        Vpmovusqd "vnarrowsat32.u64",
    }
    Extract Either Immediate VectorAlu Pure {
        Vextractf256 "vextract.i256",
    }
    Scatter Memory Plain VectorAlu Barrier {
        Vpscatterdd "vscatter32.i32",
        Vpscatterdq "vscatter32.i64",
        Vpscatterqd "vscatter64.i32",
        Vpscatterqq "vscatter64.i64",
    }
    Binary Either Plain VectorAlu Pure {
        /// `b` in the lanes that the mask selects. Unless it zeroes them, the others come from `a`, and not from `dst`.
        Vpblendm "vblendmask",
        Vpminsq "vmin.i64",
        Vpminuq "vmin.u64",
        Vpmaxsq "vmax.i64",
        Vpmaxuq "vmax.u64",
        Vpsraq "vsar.i64",
        Vpsllvw "vshleach.i16",
        Vpsrlvw "vshreach.i16",
        Vpsravw "vsareach.i16",
        Vpsravq "vsareach.i64",
        Vprolvd "vroleach.i32",
        Vprolvq "vroleach.i64",
        Vprorvd "vroreach.i32",
        Vprorvq "vroreach.i64",
        Vpermb "vpermute.i8",
        Vpermw "vpermute.i16",
        /// `vpermq` and `vpermpd`, with the indices in `a`.
        PermuteEach64 "vpermuteeach.i64",
        Vpmultishiftqb "vmultishift.i8",
    }
    Shift Vector Plain VectorAlu Pure {
        ShiftRightSigned64 "vsari.i64",
        Vprold "vroli.i32",
        Vprolq "vroli.i64",
        Vprord "vrori.i32",
        Vprorq "vrori.i64",
    }
    Binary Either Immediate VectorAlu Pure {
        Vinsertf256 "vinsert.i256",
        Vshuff32x4 "vshuffle2.i128",
        Valignd "valign.i32",
        Valignq "valign.i64",
        Vpshldw "vshldi.i16",
        Vpshldd "vshldi.i32",
        Vpshldq "vshldi.i64",
        Vpshrdw "vshrdi.i16",
        Vpshrdd "vshrdi.i32",
        Vpshrdq "vshrdi.i64",
    }
    Fused Either Plain VectorAlu Pure {
        Vpshldvw "vshldeach.i16",
        Vpshldvd "vshldeach.i32",
        Vpshldvq "vshldeach.i64",
        Vpshrdvw "vshrdeach.i16",
        Vpshrdvd "vshrdeach.i32",
        Vpshrdvq "vshrdeach.i64",
        Vpermi2b "vpermi2.i8",
        Vpermi2w "vpermi2.i16",
        Vpermi2d "vpermi2.i32",
        Vpermi2q "vpermi2.i64",
        Vpermt2b "vpermt2.i8",
        Vpermt2w "vpermt2.i16",
        Vpermt2d "vpermt2.i32",
        Vpermt2q "vpermt2.i64",
    }
    Fused Either Immediate VectorAlu Pure {
        Vpternlog "vternlog",
    }
    ToMask Either Immediate VectorAlu Pure {
        Vpcmpb "kcmp.i8",
        Vpcmpw "kcmp.i16",
        Vpcmpd "kcmp.i32",
        Vpcmpq "kcmp.i64",
        Vpcmpub "kcmp.u8",
        Vpcmpuw "kcmp.u16",
        Vpcmpud "kcmp.u32",
        Vpcmpuq "kcmp.u64",
    }
    ToMask Either Plain VectorAlu Pure {
        Vptestmb "ktestm.i8",
        Vptestmw "ktestm.i16",
        Vptestmd "ktestm.i32",
        Vptestmq "ktestm.i64",
        Vptestnmb "ktestnm.i8",
        Vptestnmw "ktestnm.i16",
        Vptestnmd "ktestnm.i32",
        Vptestnmq "ktestnm.i64",
        Vpshufbitqmb "kshufflebits",
        /// The mask for `a` goes to `dst`, and that for `b` to `dst2`, which must be the next register after an even one.
        Vp2intersectd "kintersect.i32",
        Vp2intersectq "kintersect.i64",
    }
    Classify Vector Plain VectorAlu Pure {
        Vpmovb2m "ksigns.i8",
        Vpmovw2m "ksigns.i16",
        Vpmovd2m "ksigns.i32",
        Vpmovq2m "ksigns.i64",
    }
    Classify Either Immediate FloatAdd Floating {
        Vfpclassps "kclass.f32",
        Vfpclasspd "kclass.f64",
        Vfpclassss "kclass.f32x1",
        Vfpclasssd "kclass.f64x1",
    }
    ToMask Either Immediate FloatAdd Floating {
        Vcmpps "kcmp.f32",
        Vcmppd "kcmp.f64",
        Vcmpss "kcmp.f32x1",
        Vcmpsd "kcmp.f64x1",
    }
    Mask Mask Plain VectorAlu Pure {
        /// `b`. One of `dst` and `b` may be an integer register or memory.
        Kmov "kmov",
        /// `!b`.
        Knot "knot",
        /// These combine `a` and `b`.
        Kand "kand",
        Kandn "kandn",
        Kor "kor",
        Kxor "kxor",
        Kxnor "kxnor",
        Kadd "kadd",
        /// The low half of `a` above that of `b`, at 16 bits or more.
        Kunpck "kunpack",
    }
    Mask Mask Immediate VectorAlu Pure {
        /// `b`, shifted by `c`.
        Kshiftl "kshl",
        Kshiftr "kshr",
    }
    Compare Mask Plain VectorAlu Pure {
        Kortest "kortest",
        Ktest "ktest",
    }
    Binary Either Plain VectorMultiply Pure {
        Vpmullq "vmul.i64",
        Gf2p8mulb "vgfmul.i8",
        Vcvtne2ps2bf16 "vpack.bf16",
    }
    Unary Either Plain VectorMultiply Pure {
        Vcvtneps2bf16 "vtobf16.f32",
    }
    Binary Either Immediate VectorMultiply Pure {
        Vdbpsadbw "vblocksad.u8",
        Gf2p8affineqb "vgfaffine.i8",
        Gf2p8affineinvqb "vgfaffineinv.i8",
    }
    Fused Either Plain VectorMultiply Pure {
        Vpmadd52luq "vmuladdlow.u52",
        Vpmadd52huq "vmuladdhigh.u52",
        Vpdpbusd "vdotadd.u8",
        Vpdpbusds "vdotaddsat.u8",
        Vpdpwssd "vdotadd.i16",
        Vpdpwssds "vdotaddsat.i16",
        Vdpbf16ps "vdotadd.bf16",
    }
    Unary Either Plain FloatAdd Floating {
        Vgetexpps "vexponent.f32",
        Vgetexppd "vexponent.f64",
        Vcvtudq2ps "vtof32.u32",
        Vcvtudq2pd "vtof64.u32",
        Vcvtqq2ps "vtof32.i64",
        Vcvtqq2pd "vtof64.i64",
        Vcvtuqq2ps "vtof32.u64",
        Vcvtuqq2pd "vtof64.u64",
        Vcvtps2udq "vtou32.f32",
        Vcvtpd2udq "vtou32.f64",
        Vcvtps2qq "vtoi64.f32",
        Vcvtpd2qq "vtoi64.f64",
        Vcvtps2uqq "vtou64.f32",
        Vcvtpd2uqq "vtou64.f64",
        Vcvttps2udq "vtruncu32.f32",
        Vcvttpd2udq "vtruncu32.f64",
        Vcvttps2qq "vtrunc64.f32",
        Vcvttpd2qq "vtrunc64.f64",
        Vcvttps2uqq "vtruncu64.f32",
        Vcvttpd2uqq "vtruncu64.f64",
    }
    Binary Integer Plain FloatAdd Floating {
        Vcvtusi2ss "vtof32.u32x1",
        Vcvtusi2ss64 "vtof32.u64x1",
        Vcvtusi2sd "vtof64.u32x1",
        Vcvtusi2sd64 "vtof64.u64x1",
    }
    ToInteger Either Plain FloatAdd Floating {
        Vcvtss2usi "vtou32.f32x1",
        Vcvtss2usi64 "vtou64.f32x1",
        Vcvtsd2usi "vtou32.f64x1",
        Vcvtsd2usi64 "vtou64.f64x1",
        Vcvttss2usi "vtruncu32.f32x1",
        Vcvttss2usi64 "vtruncu64.f32x1",
        Vcvttsd2usi "vtruncu32.f64x1",
        Vcvttsd2usi64 "vtruncu64.f64x1",
    }
    Binary Either Plain FloatAdd Floating {
        Vgetexpss "vexponent.f32x1",
        Vgetexpsd "vexponent.f64x1",
    }
    Unary Either Immediate FloatAdd Floating {
        Vgetmantps "vmantissa.f32",
        Vgetmantpd "vmantissa.f64",
        Vrndscaleps "vroundscale.f32",
        Vrndscalepd "vroundscale.f64",
        Vreduceps "vreduce.f32",
        Vreducepd "vreduce.f64",
    }
    Binary Either Immediate FloatAdd Floating {
        Vgetmantss "vmantissa.f32x1",
        Vgetmantsd "vmantissa.f64x1",
        Vrndscaless "vroundscale.f32x1",
        Vrndscalesd "vroundscale.f64x1",
        Vreducess "vreduce.f32x1",
        Vreducesd "vreduce.f64x1",
        Vrangeps "vrange.f32",
        Vrangepd "vrange.f64",
        Vrangess "vrange.f32x1",
        Vrangesd "vrange.f64x1",
    }
    Fused Either Immediate FloatAdd Floating {
        Vfixupimmps "vfixup.f32",
        Vfixupimmpd "vfixup.f64",
        Vfixupimmss "vfixup.f32x1",
        Vfixupimmsd "vfixup.f64x1",
    }
    Unary Either Plain FloatMultiply Floating {
        Vrcp14ps "vrecip14.f32",
        Vrcp14pd "vrecip14.f64",
        Vrsqrt14ps "vrsqrt14.f32",
        Vrsqrt14pd "vrsqrt14.f64",
    }
    Binary Either Plain FloatMultiply Floating {
        Vrcp14ss "vrecip14.f32x1",
        Vrcp14sd "vrecip14.f64x1",
        Vrsqrt14ss "vrsqrt14.f32x1",
        Vrsqrt14sd "vrsqrt14.f64x1",
        Vscalefps "vscale.f32",
        Vscalefpd "vscale.f64",
        Vscalefss "vscale.f32x1",
        Vscalefsd "vscale.f64x1",
    }
}
