//! The table of x87 and MMX operations.
//!
//! Their registers are one piece of state with the status and control words, which no [`Reg`](super::Reg) names. So all
//! are [`Effect::Floating`], and name registers by constants: `b` is the `i` of ST(i), and arithmetic between two
//! registers has its destination's in `a`. The operation's size is that of a number in memory, or tells the 16-bit
//! layout of an environment from the 32-bit one. Each means what the x86 instruction of its name does, and
//! keeps [`Reg::X87_POINTER`](super::Reg::X87_POINTER) as that does, without naming it.

use super::{Class, Effect, FlagUse, Properties, VectorOp};

macro_rules! x87_ops {
    ($($class:ident $flags:ident { $($(#[$doc:meta])* $operation:ident $name:literal,)* })*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum X87Op {
            $($($(#[$doc])* $operation,)*)*
            /// A vector operation on MMX registers. One that is written is the constant `a`, with no `dst`.
            Mmx(VectorOp),
        }

        impl X87Op {
            const OWN: &[X87Op] = &[$($(X87Op::$operation,)*)*];

            pub fn properties(self) -> Properties {
                let (name, class, flags) = match self {
                    $($(X87Op::$operation => ($name, Class::$class, FlagUse::$flags),)*)*
                    X87Op::Mmx(operation) => (operation.mmx_name(), operation.properties().class, FlagUse::Ignores),
                };
                Properties { name, class, flags, effect: Effect::Floating }
            }
        }
    };
}

x87_ops! {
    VectorAlu Ignores {
        Fld "fld", Fst "fst", Fstp "fstp", Fstpnce "fstpnce",
        /// These two move all 80 bits.
        FldExtended "fld80", FstpExtended "fstp80",
        Fld1 "fld1", Fldz "fldz", Fldpi "fldpi", Fldl2e "fldl2e", Fldl2t "fldl2t", Fldlg2 "fldlg2", Fldln2 "fldln2",
        Fxch "fxch", Fchs "fchs", Fabs "fabs", Fxam "fxam", Ffree "ffree", Ffreep "ffreep", Fincstp "fincstp",
        Fdecstp "fdecstp", Fnop "fnop",
    }
    VectorAlu Reads {
        Fcmovb "fcmovb", Fcmove "fcmove", Fcmovbe "fcmovbe", Fcmovu "fcmovu", Fcmovnb "fcmovnb", Fcmovne "fcmovne",
        Fcmovnbe "fcmovnbe", Fcmovnu "fcmovnu",
    }
    FloatAdd Ignores {
        Fild "fild", Fist "fist", Fistp "fistp", Fisttp "fisttp", Fadd "fadd", Faddp "faddp", Fiadd "fiadd",
        Fsub "fsub", Fsubp "fsubp", Fisub "fisub", Fsubr "fsubr", Fsubrp "fsubrp", Fisubr "fisubr", Fcom "fcom",
        Fcomp "fcomp", Fcompp "fcompp", Ficom "ficom", Ficomp "ficomp", Fucom "fucom", Fucomp "fucomp",
        Fucompp "fucompp", Ftst "ftst", Frndint "frndint",
    }
    FloatAdd Updates {
        /// These keep the flags if they raise an exception that is not masked.
        Fcomi "fcomi", Fcomip "fcomip", Fucomi "fucomi", Fucomip "fucomip",
    }
    FloatMultiply Ignores {
        Fmul "fmul", Fmulp "fmulp", Fimul "fimul", Fscale "fscale", Fxtract "fxtract",
    }
    FloatDivide Ignores {
        Fdiv "fdiv", Fdivp "fdivp", Fidiv "fidiv", Fdivr "fdivr", Fdivrp "fdivrp", Fidivr "fidivr", Fsqrt "fsqrt",
        Fprem "fprem", Fprem1 "fprem1", Fsin "fsin", Fcos "fcos", Fsincos "fsincos", Fptan "fptan", Fpatan "fpatan",
        F2xm1 "f2xm1", Fyl2x "fyl2x", Fyl2xp1 "fyl2xp1", Fbld "fbld", Fbstp "fbstp",
    }
    System Ignores {
        Fninit "fninit", Fnclex "fnclex", Fldcw "fldcw", Fnstcw "fnstcw", Fnstsw "fnstsw",
        Fldenv "fldenv", Fnstenv "fnstenv", Frstor "frstor", Fnsave "fnsave", Wait "fwait", Emms "emms",
    }
    FloatAdd Ignores {
        /// These go between MMX and vector registers, with operands as in [`X87Op::Mmx`].
        Movq2dq "movq2dq", Movdq2q "movdq2q", Cvtpi2ps "cvtpi2ps", Cvtpi2pd "cvtpi2pd", Cvtps2pi "cvtps2pi",
        Cvtpd2pi "cvtpd2pi", Cvttps2pi "cvttps2pi", Cvttpd2pi "cvttpd2pi",
    }
}

/// The vector operations that have an MMX form.
#[rustfmt::skip]
const MMX: &[VectorOp] = {
    use VectorOp::*;
    &[
        Move, Movntps, Maskmovdqu, From32, From64, To32, To64, Pextrw, Pinsrw, Pmovmskb, Pshuflw, Pshufb, Palignr,
        Pand, Pandn, Por, Pxor, Paddb, Paddw, Paddd, Paddq, Paddsb, Paddsw, Paddusb, Paddusw,
        Psubb, Psubw, Psubd, Psubq, Psubsb, Psubsw, Psubusb, Psubusw, Phaddw, Phaddd, Phaddsw, Phsubw, Phsubd, Phsubsw,
        Pavgb, Pavgw, Pminsw, Pminub, Pmaxsw, Pmaxub, Pabsb, Pabsw, Pabsd, Psignb, Psignw, Psignd,
        Pcmpeqb, Pcmpeqw, Pcmpeqd, Pcmpgtb, Pcmpgtw, Pcmpgtd, Psllw, Pslld, Psllq, Psrlw, Psrld, Psrlq, Psraw, Psrad,
        ShiftLeft16, ShiftLeft32, ShiftLeft64, ShiftRight16, ShiftRight32, ShiftRight64,
        ShiftRightSigned16, ShiftRightSigned32, Packsswb, Packssdw, Packuswb,
        Punpcklbw, Punpcklwd, Punpckldq, Punpckhbw, Punpckhwd, Punpckhdq,
        Pmullw, Pmulhw, Pmulhuw, Pmulhrsw, Pmuludq, Pmaddwd, Pmaddubsw, Psadbw,
    ]
};

impl X87Op {
    pub const ALL: &[X87Op] = &{
        let mut all = [X87Op::Fnop; X87Op::OWN.len() + MMX.len()];
        let mut at = 0;
        while at < all.len() {
            all[at] = if at < MMX.len() { X87Op::Mmx(MMX[at]) } else { X87Op::OWN[at - MMX.len()] };
            at += 1;
        }
        all
    };

    /// Whether it leaves its own address in the x87's instruction pointer.
    pub fn is_remembered(self) -> bool {
        use X87Op::*;
        let is_mmx = matches!(self, Mmx(_) | Movq2dq | Movdq2q)
            || matches!(self, Cvtpi2ps | Cvtpi2pd | Cvtps2pi | Cvtpd2pi | Cvttps2pi | Cvttpd2pi);
        !is_mmx && self.properties().class != Class::System
    }
}
