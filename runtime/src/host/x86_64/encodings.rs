//! The host's opcodes, by mnemonic. Vector and x87 operations have tables of their own, beside their emitters.
//!
//! Where a mnemonic has several forms, the name lists the operands as Intel's manual does: `MOV_RM_R` is `mov r/m, r`.

use plait_frontend::ir::{Condition, Size};

/// An opcode, with the prefixes and the immediate that belong to it.
#[derive(Clone, Copy, Debug)]
pub struct Encoding {
    pub prefix: Prefix,
    pub map: OpcodeMap,
    pub opcode: u8,
    /// Unused if the instruction has a register in its place.
    pub extension: Extension,
    /// REX.W or VEX.W.
    pub wide: bool,
    /// Whether it takes the operand-size prefix.
    pub narrow: bool,
    /// Whether its registers are bytes, so that 4 to 7 need REX.
    pub bytes: bool,
    pub immediate: i32,
    pub immediate_bytes: u8,
}

/// A mandatory or repeat prefix. The value is that of VEX.pp.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Prefix {
    None = 0,
    X66 = 1,
    XF3 = 2,
    XF2 = 3,
}

impl Prefix {
    pub const fn from_byte(byte: u8) -> Prefix {
        match byte {
            0x66 => Prefix::X66,
            0xf3 => Prefix::XF3,
            0xf2 => Prefix::XF2,
            _ => Prefix::None,
        }
    }
}

/// The escape bytes before an opcode. The value is that of VEX.mmmmm.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OpcodeMap {
    OneByte = 0,
    X0F = 1,
    X0F38 = 2,
    X0F3A = 3,
}

/// The part of an opcode that is in the `reg` field of ModRM: the manual's `/digit`.
#[derive(Clone, Copy, Debug)]
pub struct Extension(pub u8);

impl Encoding {
    /// From the bytes as a manual lists them: `0xf3_0f_b8`.
    pub const fn new(listed: u32) -> Encoding {
        let before = listed >> 8;
        let (map, prefix) = match before as u16 {
            0x0f38 => (OpcodeMap::X0F38, before >> 16),
            0x0f3a => (OpcodeMap::X0F3A, before >> 16),
            _ if before as u8 == 0x0f => (OpcodeMap::X0F, before >> 8),
            _ => (OpcodeMap::OneByte, before),
        };
        Encoding::from_parts(Prefix::from_byte(prefix as u8), map, listed as u8)
    }

    pub const fn from_parts(prefix: Prefix, map: OpcodeMap, opcode: u8) -> Encoding {
        Encoding {
            prefix,
            map,
            opcode,
            extension: Extension(0),
            wide: false,
            narrow: false,
            bytes: false,
            immediate: 0,
            immediate_bytes: 0,
        }
    }

    /// From `listed /digit`.
    pub const fn extended(listed: u32, digit: u8) -> Encoding {
        Encoding { extension: Extension(digit), ..Encoding::new(listed) }
    }

    /// Sets the prefixes for an operand size, and leaves the opcode as it is.
    #[inline]
    pub fn sized(self, size: Size) -> Encoding {
        Encoding { wide: size == Size::B64, narrow: size == Size::B16, bytes: size == Size::B8, ..self }
    }

    /// The same, for the many opcodes whose byte form is one less.
    #[inline]
    pub fn sized_or_byte(self, size: Size) -> Encoding {
        Encoding { opcode: self.opcode - u8::from(size == Size::B8), ..self.sized(size) }
    }

    #[inline]
    pub fn with_byte(self, immediate: u8) -> Encoding {
        Encoding { immediate: immediate.into(), immediate_bytes: 1, ..self }
    }

    #[inline]
    pub fn with_immediate(self, immediate: i32, size: Size) -> Encoding {
        Encoding { immediate, immediate_bytes: size.bytes().min(4), ..self }
    }

    const fn plus(self, offset: u8) -> Encoding {
        Encoding { opcode: self.opcode + offset, ..self }
    }
}

// Prefixes.
pub const LOCK: u8 = 0xf0;
pub const REP: u8 = 0xf3;
pub const REPNE: u8 = 0xf2;
pub const SEGMENT_GS: u8 = 0x65;
pub const OPERAND_SIZE: u8 = 0x66;
pub const ADDRESS_SIZE: u8 = 0x67;
pub const ESCAPE: u8 = 0x0f;
pub const REX: u8 = 0x40;
pub const VEX2: u8 = 0xc5;
pub const VEX3: u8 = 0xc4;
pub const EVEX: u8 = 0x62;

// Moves.
pub const MOV_R_RM: Encoding = Encoding::new(0x8b);
pub const MOV_R8_RM8: Encoding = Encoding::new(0x8a);
pub const MOV_RM_R: Encoding = Encoding::new(0x89);
pub const MOV_R_IMM: Encoding = Encoding::new(0xb8);
pub const MOV_RM_IMM: Encoding = Encoding::extended(0xc7, 0);
pub const MOVZX_R_RM8: Encoding = Encoding::new(0x0fb6);
pub const MOVZX_R_RM16: Encoding = Encoding::new(0x0fb7);
pub const MOVSX_R_RM8: Encoding = Encoding::new(0x0fbe);
pub const MOVSX_R_RM16: Encoding = Encoding::new(0x0fbf);
pub const MOVSXD: Encoding = Encoding::new(0x63);
pub const LEA: Encoding = Encoding::new(0x8d);
pub const BSWAP: Encoding = Encoding::new(0x0fc8);
pub const XCHG: Encoding = Encoding::new(0x87);
pub const XADD: Encoding = Encoding::new(0x0fc1);
pub const CMPXCHG: Encoding = Encoding::new(0x0fb1);
/// With REX.W it is `cmpxchg16b`.
pub const CMPXCHG8B: Encoding = Encoding::extended(0x0fc7, 1);

pub const fn cmovcc(condition: Condition) -> Encoding {
    const CMOVO: Encoding = Encoding::new(0x0f40);
    CMOVO.plus(condition as u8)
}

pub const fn setcc(condition: Condition) -> Encoding {
    const SETO: Encoding = Encoding::extended(0x0f90, 0);
    SETO.plus(condition as u8)
}

// Arithmetic.
pub const TEST_RM_R: Encoding = Encoding::new(0x85);
pub const TEST_RM_IMM: Encoding = Encoding::extended(0xf7, 0);
pub const INC: Encoding = Encoding::extended(0xff, 0);
pub const DEC: Encoding = Encoding::extended(0xff, 1);
pub const NOT: Encoding = Encoding::extended(0xf7, 2);
pub const NEG: Encoding = Encoding::extended(0xf7, 3);
pub const MUL: Encoding = Encoding::extended(0xf7, 4);
pub const IMUL_RM: Encoding = Encoding::extended(0xf7, 5);
pub const DIV: Encoding = Encoding::extended(0xf7, 6);
pub const IDIV: Encoding = Encoding::extended(0xf7, 7);
pub const IMUL_R_RM: Encoding = Encoding::new(0x0faf);
pub const IMUL_R_RM_IMM: Encoding = Encoding::new(0x69);
pub const IMUL_R_RM_IMM8: Encoding = Encoding::new(0x6b);
pub const ADCX: Encoding = Encoding::new(0x660f_38f6);
pub const ADOX: Encoding = Encoding::new(0xf30f_38f6);
pub const CRC32_R_RM: Encoding = Encoding::new(0xf20f_38f1);
pub const CRC32_R_RM8: Encoding = Encoding::new(0xf20f_38f0);

/// The eight operations that are encoded alike.
#[derive(Clone, Copy)]
pub enum AluOp {
    Add = 0,
    Or = 1,
    Adc = 2,
    Sbb = 3,
    And = 4,
    Sub = 5,
    Xor = 6,
    Cmp = 7,
}

impl AluOp {
    pub const fn rm_r(self) -> Encoding {
        const ADD_RM_R: Encoding = Encoding::new(0x01);
        ADD_RM_R.plus(8 * self as u8)
    }

    pub const fn r_rm(self) -> Encoding {
        const ADD_R_RM: Encoding = Encoding::new(0x03);
        ADD_R_RM.plus(8 * self as u8)
    }

    pub const fn rm_imm(self) -> Encoding {
        Encoding::extended(0x81, self as u8)
    }

    pub const fn rm_imm8(self) -> Encoding {
        Encoding::extended(0x83, self as u8)
    }
}

// Shifts and bits.
pub const SHLD_IMM8: Encoding = Encoding::new(0x0fa4);
pub const SHLD_CL: Encoding = Encoding::new(0x0fa5);
pub const SHRD_IMM8: Encoding = Encoding::new(0x0fac);
pub const SHRD_CL: Encoding = Encoding::new(0x0fad);
pub const BSF: Encoding = Encoding::new(0x0fbc);
pub const BSR: Encoding = Encoding::new(0x0fbd);
pub const TZCNT: Encoding = Encoding::new(0xf3_0fbc);
pub const LZCNT: Encoding = Encoding::new(0xf3_0fbd);
pub const POPCNT: Encoding = Encoding::new(0xf3_0fb8);

#[derive(Clone, Copy)]
pub enum ShiftOp {
    Rol = 0,
    Ror = 1,
    Rcl = 2,
    Rcr = 3,
    Shl = 4,
    Shr = 5,
    Sar = 7,
}

impl ShiftOp {
    pub const fn by_one(self) -> Encoding {
        Encoding::extended(0xd1, self as u8)
    }

    pub const fn by_imm8(self) -> Encoding {
        Encoding::extended(0xc1, self as u8)
    }

    pub const fn by_cl(self) -> Encoding {
        Encoding::extended(0xd3, self as u8)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum BitOp {
    Bt = 0,
    Bts = 1,
    Btr = 2,
    Btc = 3,
}

impl BitOp {
    pub const fn rm_r(self) -> Encoding {
        const BT_RM_R: Encoding = Encoding::new(0x0fa3);
        BT_RM_R.plus(8 * self as u8)
    }

    pub const fn rm_imm8(self) -> Encoding {
        Encoding::extended(0x0fba, 4 + self as u8)
    }
}

// BMI1 and BMI2, which take a VEX prefix.
pub const ANDN: Encoding = Encoding::new(0x0f_38f2);
pub const BEXTR: Encoding = Encoding::new(0x0f_38f7);
pub const BLSR: Encoding = Encoding::extended(0x0f_38f3, 1);
pub const BLSMSK: Encoding = Encoding::extended(0x0f_38f3, 2);
pub const BLSI: Encoding = Encoding::extended(0x0f_38f3, 3);
pub const BZHI: Encoding = Encoding::new(0x0f_38f5);
pub const PDEP: Encoding = Encoding::new(0xf20f_38f5);
pub const PEXT: Encoding = Encoding::new(0xf30f_38f5);
pub const MULX: Encoding = Encoding::new(0xf20f_38f6);
pub const RORX: Encoding = Encoding::new(0xf20f_3af0);
pub const SHLX: Encoding = Encoding::new(0x660f_38f7);
pub const SHRX: Encoding = Encoding::new(0xf20f_38f7);
pub const SARX: Encoding = Encoding::new(0xf30f_38f7);

// Strings.
pub const REP_MOVS: Encoding = Encoding::new(0xf3_a5);
pub const REP_STOS: Encoding = Encoding::new(0xf3_ab);
pub const REPE_CMPS: Encoding = Encoding::new(0xf3_a7);
pub const REPNE_CMPS: Encoding = Encoding::new(0xf2_a7);
pub const REPE_SCAS: Encoding = Encoding::new(0xf3_af);
pub const REPNE_SCAS: Encoding = Encoding::new(0xf2_af);

// Branches.
pub const CALL_RM: Encoding = Encoding::extended(0xff, 2);
pub const JMP_RM: Encoding = Encoding::extended(0xff, 4);

/// A jump or call with a 32-bit displacement.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Branch {
    Jmp,
    Jcc(Condition),
    Call,
    /// A `jrcxz` over a jump.
    UnlessRcxIsZero,
    /// A `loop` into the middle of a `nop`, whose last five bytes are a jump. So no branch is taken if RCX is 1.
    UnlessRcxIsOne,
    /// The same with `jrcxz`.
    IfRcxIsZero,
    /// That `nop` alone. Only a signal handler sends a thread to its jump.
    Hidden,
}

/// The start of that `nop`. Its SIB byte is the jump's opcode.
pub const NOP_WITH_JUMP: [u8; 4] = [ESCAPE, 0x1f, 0x84, JMP_REL32];
const JMP_REL32: u8 = 0xe9;

impl Branch {
    /// What comes before the displacement, and how many of those bytes there are.
    #[inline]
    pub fn opcode(self) -> ([u8; 6], usize) {
        let [escape, nop, modrm, jump] = NOP_WITH_JUMP;
        match self {
            Branch::Jmp => ([jump, 0, 0, 0, 0, 0], 1),
            Branch::Jcc(condition) => ([escape, 0x80 + condition as u8, 0, 0, 0, 0], 2),
            Branch::Call => ([0xe8, 0, 0, 0, 0, 0], 1),
            Branch::UnlessRcxIsZero => ([ShortBranch::Jrcxz.opcode(), 5, jump, 0, 0, 0], 3),
            Branch::UnlessRcxIsOne => ([ShortBranch::Loop.opcode(), 3, escape, nop, modrm, jump], 6),
            Branch::Hidden => ([escape, nop, modrm, jump, 0, 0], 4),
            Branch::IfRcxIsZero => ([ShortBranch::Jrcxz.opcode(), 3, escape, nop, modrm, jump], 6),
        }
    }

    pub fn short_form(self) -> Option<ShortBranch> {
        match self {
            Branch::Jmp => Some(ShortBranch::Jmp),
            Branch::Jcc(condition) => Some(ShortBranch::Jcc(condition)),
            Branch::UnlessRcxIsOne => Some(ShortBranch::Loop),
            Branch::IfRcxIsZero => Some(ShortBranch::Jrcxz),
            Branch::Call | Branch::UnlessRcxIsZero | Branch::Hidden => None,
        }
    }
}

/// A jump with an 8-bit displacement.
#[derive(Clone, Copy)]
pub enum ShortBranch {
    Jmp,
    Jcc(Condition),
    Jrcxz,
    /// Decrements RCX, and jumps unless it was 1. Unlike `jrcxz`, it lets the expected case fall through.
    Loop,
}

impl ShortBranch {
    #[inline]
    pub fn opcode(self) -> u8 {
        match self {
            ShortBranch::Jmp => 0xeb,
            ShortBranch::Jcc(condition) => 0x70 + condition as u8,
            ShortBranch::Jrcxz => 0xe3,
            ShortBranch::Loop => 0xe2,
        }
    }
}

// Vector, MMX and x87 instructions that are no row of their tables.
pub const MOVUPS_R_RM: Encoding = Encoding::new(0x0f10);
pub const MOVUPS_RM_R: Encoding = Encoding::new(0x0f11);
pub const POR: Encoding = Encoding::new(0x66_0feb);
pub const PXOR: Encoding = Encoding::new(0x66_0fef);
/// The form of `pextrw` that is older than SSE4.1. It has its destination in the `reg` field.
pub const PEXTRW_R_RM: Encoding = Encoding::new(0x66_0fc5);
pub const VBLENDVPS: Encoding = Encoding::new(0x660f_3a4a);
pub const VBLENDVPD: Encoding = Encoding::new(0x660f_3a4b);
pub const VPBLENDVB: Encoding = Encoding::new(0x660f_3a4c);
pub const VINSERTF64X4: Encoding = Encoding { wide: true, ..Encoding::new(0x660f_3a1a) };
pub const VEXTRACTF64X4: Encoding = Encoding { wide: true, ..Encoding::new(0x660f_3a1b) };
pub const KMOVQ_K_RM: Encoding = Encoding { wide: true, ..Encoding::new(0x0f90) };
pub const KMOVQ_M_K: Encoding = Encoding { wide: true, ..Encoding::new(0x0f91) };
pub const MOVQ_MM_RM: Encoding = Encoding::new(0x0f6f);
pub const MOVQ_RM_MM: Encoding = Encoding::new(0x0f7f);
pub const MOVNTQ: Encoding = Encoding::new(0x0fe7);
pub const MOVQ2DQ: Encoding = Encoding::new(0xf3_0fd6);
pub const MOVDQ2Q: Encoding = Encoding::new(0xf2_0fd6);
pub const CVTPI2PS: Encoding = Encoding::new(0x0f2a);
pub const CVTPI2PD: Encoding = Encoding::new(0x66_0f2a);
pub const CVTPS2PI: Encoding = Encoding::new(0x0f2d);
pub const CVTPD2PI: Encoding = Encoding::new(0x66_0f2d);
pub const CVTTPS2PI: Encoding = Encoding::new(0x0f2c);
pub const CVTTPD2PI: Encoding = Encoding::new(0x66_0f2c);
pub const FWAIT: [u8; 1] = [0x9b];
pub const FNSTSW_AX: [u8; 2] = [0xdf, 0xe0];

// The rest.
pub const FXSAVE: Encoding = Encoding::extended(0x0fae, 0);
pub const FXRSTOR: Encoding = Encoding::extended(0x0fae, 1);
pub const LDMXCSR: Encoding = Encoding::extended(0x0fae, 2);
pub const STMXCSR: Encoding = Encoding::extended(0x0fae, 3);
pub const PREFETCHT0: Encoding = Encoding::extended(0x0f18, 1);
pub const RDRAND: Encoding = Encoding::extended(0x0fc7, 6);
pub const RDSEED: Encoding = Encoding::extended(0x0fc7, 7);
pub const INT3: u8 = 0xcc;

/// The recommended `nop` of each length.
pub const NOPS: [&[u8]; 9] = [
    &[],
    &[0x90],
    &[0x66, 0x90],
    &[0x0f, 0x1f, 0],
    &[0x0f, 0x1f, 0x40, 0],
    &[0x0f, 0x1f, 0x44, 0, 0],
    &[0x66, 0x0f, 0x1f, 0x44, 0, 0],
    &[0x0f, 0x1f, 0x80, 0, 0, 0, 0],
    &[0x0f, 0x1f, 0x84, 0, 0, 0, 0, 0],
];
