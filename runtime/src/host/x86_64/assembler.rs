//! Encodes host instructions whose opcode comes from a table. Fixed sequences go through `dynasm!`, into the same buffer.

use dynasmrt::{AssemblyOffset, DynasmApi};
use plait_frontend::ir::Size;

/// A host general register.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gpr(pub u8);

pub const RAX: Gpr = Gpr(0);
pub const RCX: Gpr = Gpr(1);
pub const RDX: Gpr = Gpr(2);
pub const RBX: Gpr = Gpr(3);
pub const RSP: Gpr = Gpr(4);
pub const RSI: Gpr = Gpr(6);
pub const RDI: Gpr = Gpr(7);
pub const R11: Gpr = Gpr(11);

/// The operand that a ModRM byte describes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rm {
    /// A register of whichever kind the instruction takes.
    Reg(u8),
    Memory {
        base: Option<Gpr>,
        index: Option<u8>,
        shift: u8,
        displacement: i32,
    },
    /// An offset into the thread's `Cpu`, through GS.
    Context(i32),
    /// An address that [`Assembler::reaches`].
    Relative(u64),
}

impl Rm {
    pub fn at(base: Gpr, displacement: i32) -> Rm {
        Rm::Memory { base: Some(base), index: None, shift: 0, displacement }
    }

    pub fn indexed(base: Option<Gpr>, index: Gpr, shift: u8, displacement: i32) -> Rm {
        Rm::Memory { base, index: Some(index.0), shift, displacement }
    }

    /// The X and B bits of a REX prefix.
    fn extension(self) -> u8 {
        match self {
            Rm::Reg(reg) => reg >> 3,
            Rm::Memory { base, index, .. } => (index.unwrap_or(0) >> 3) << 1 | base.map_or(0, |base| base.0 >> 3),
            Rm::Context(_) | Rm::Relative(_) => 0,
        }
    }
}

impl From<Gpr> for Rm {
    fn from(reg: Gpr) -> Rm {
        Rm::Reg(reg.0)
    }
}

/// An opcode and the prefixes that belong to it.
#[derive(Clone, Copy, Debug)]
pub struct Encoding {
    /// 0, or the mandatory prefix 0x66, 0xf2 or 0xf3.
    pub prefix: u8,
    /// 0 for a one-byte opcode, then 0F, 0F 38 and 0F 3A.
    pub map: u8,
    pub opcode: u8,
    /// REX.W or VEX.W.
    pub wide: bool,
    /// Whether it takes the operand-size prefix.
    pub narrow: bool,
    /// Whether its registers are bytes, so that 4 to 7 need REX.
    pub bytes: bool,
    pub immediate: i32,
    pub immediate_bytes: u8,
}

impl Encoding {
    /// From the bytes as a manual lists them: `0xf3_0f_b8`.
    pub const fn new(listed: u32) -> Encoding {
        let (opcode, before) = (listed as u8, listed >> 8);
        let (map, prefix) = match before as u16 {
            0x0f38 => (2, before >> 16),
            0x0f3a => (3, before >> 16),
            _ if before as u8 == 0x0f => (1, before >> 8),
            _ => (0, before),
        };
        let prefix = prefix as u8;
        Encoding { prefix, map, opcode, wide: false, narrow: false, bytes: false, immediate: 0, immediate_bytes: 0 }
    }

    pub fn sized(listed: u32, size: Size) -> Encoding {
        Encoding {
            wide: size == Size::B64,
            narrow: size == Size::B16,
            bytes: size == Size::B8,
            ..Encoding::new(listed)
        }
    }

    /// For the many opcodes whose byte form is one less.
    pub fn paired(listed: u32, size: Size) -> Encoding {
        Encoding::sized(listed - u32::from(size == Size::B8), size)
    }

    pub fn with_byte(self, immediate: u8) -> Encoding {
        Encoding { immediate: immediate.into(), immediate_bytes: 1, ..self }
    }

    pub fn with_immediate(self, immediate: i32, size: Size) -> Encoding {
        Encoding { immediate, immediate_bytes: size.bytes().min(4), ..self }
    }
}

/// A short forward jump that has not landed yet.
#[must_use]
pub struct Skip(usize);

pub const JRCXZ: u8 = 0xe3;
pub const JMP_SHORT: u8 = 0xeb;

/// Code that will be placed at `origin`.
#[derive(Default)]
pub struct Assembler {
    pub bytes: Vec<u8>,
    origin: u64,
}

impl Assembler {
    pub fn restart(&mut self, origin: u64) {
        self.bytes.clear();
        self.origin = origin;
    }

    pub fn here(&self) -> u64 {
        self.origin + self.bytes.len() as u64
    }

    /// Whether a 32-bit displacement gets from the next few instructions to `address`.
    pub fn reaches(&self, address: u64) -> bool {
        address.abs_diff(self.here()) < 0x7fff_0000
    }

    #[inline]
    pub fn legacy(&mut self, encoding: Encoding, reg: u8, rm: impl Into<Rm>) {
        let rm = rm.into();
        self.segment(rm);
        if encoding.narrow {
            self.push(0x66);
        }
        if encoding.prefix != 0 {
            self.push(encoding.prefix);
        }
        let rex = u8::from(encoding.wide) << 3 | (reg >> 3) << 2 | rm.extension();
        if rex != 0 || encoding.bytes && (reg >= 4 || matches!(rm, Rm::Reg(4..))) {
            self.push(0x40 | rex);
        }
        match encoding.map {
            0 => {}
            1 => self.push(0x0f),
            2 => self.extend([0x0f, 0x38]),
            _ => self.extend([0x0f, 0x3a]),
        }
        self.operands(encoding, reg, rm);
    }

    /// `second` is the register in VEX.vvvv, or 0 if there is none.
    pub fn vex(&mut self, encoding: Encoding, long: bool, reg: u8, second: u8, rm: impl Into<Rm>) {
        let rm = rm.into();
        self.segment(rm);
        let prefix =
            [0x66, 0xf3, 0xf2].iter().position(|&prefix| prefix == encoding.prefix).map_or(0, |at| at as u8 + 1);
        let tail = (!second & 15) << 3 | u8::from(long) << 2 | prefix;
        let inverted = !((reg >> 3) << 2 | rm.extension()) << 5;
        if encoding.map == 1 && !encoding.wide && rm.extension() == 0 {
            self.extend([0xc5, inverted & 0x80 | tail]);
        } else {
            self.extend([0xc4, inverted | encoding.map, u8::from(encoding.wide) << 7 | tail]);
        }
        self.operands(encoding, reg, rm);
    }

    fn segment(&mut self, rm: Rm) {
        if matches!(rm, Rm::Context(_)) {
            self.extend([0x65, 0x67]);
        }
    }

    #[inline]
    fn operands(&mut self, encoding: Encoding, reg: u8, rm: Rm) {
        const SIB: u8 = 4;
        const NO_INDEX: u8 = 4;
        const NO_BASE: u8 = 5;
        let fields = |high: u8, middle: u8, low: u8| high << 6 | (middle & 7) << 3 | low & 7;
        self.push(encoding.opcode);
        match rm {
            Rm::Reg(rm) => self.push(fields(3, reg, rm)),
            // An EIP-relative address wraps at 32 bits, so it can be any small offset from anywhere. It is as short as the
            // absolute form, and processors that rename memory forward a store to it in one cycle and not eight.
            Rm::Context(offset) => self.relative(fields(0, reg, NO_BASE), offset as u64, encoding),
            Rm::Relative(address) => self.relative(fields(0, reg, NO_BASE), address, encoding),
            Rm::Memory { base: None, index, shift, displacement } => {
                self.extend([fields(0, reg, SIB), fields(shift, index.unwrap_or(NO_INDEX), NO_BASE)]);
                self.push_i32(displacement);
            }
            Rm::Memory { base: Some(Gpr(base)), index, shift, displacement } => {
                let mode = match displacement {
                    0 if base & 7 != NO_BASE => 0,
                    -128..=127 => 1,
                    _ => 2,
                };
                if index.is_some() || base & 7 == SIB {
                    self.extend([fields(mode, reg, SIB), fields(shift, index.unwrap_or(NO_INDEX), base)]);
                } else {
                    self.push(fields(mode, reg, base));
                }
                self.little_endian(displacement, [0, 1, 4][usize::from(mode)]);
            }
        }
        self.little_endian(encoding.immediate, encoding.immediate_bytes);
    }

    fn relative(&mut self, modrm: u8, address: u64, encoding: Encoding) {
        self.push(modrm);
        let end = self.here() + 4 + u64::from(encoding.immediate_bytes);
        self.push_i32(address.wrapping_sub(end) as i32);
    }

    #[inline]
    fn little_endian(&mut self, value: i32, bytes: u8) {
        let end = self.bytes.len() + usize::from(bytes);
        self.bytes.extend_from_slice(&value.to_le_bytes());
        self.bytes.truncate(end);
    }

    pub fn load(&mut self, size: Size, dst: Gpr, source: impl Into<Rm>) {
        self.legacy(Encoding::paired(0x8b, size), dst.0, source);
    }

    pub fn store(&mut self, size: Size, dst: impl Into<Rm>, source: Gpr) {
        self.legacy(Encoding::paired(0x89, size), source.0, dst);
    }

    /// Loads `size` bits and clears the rest.
    pub fn load_extended(&mut self, size: Size, dst: Gpr, source: impl Into<Rm>) {
        match size {
            Size::B8 => self.legacy(Encoding::sized(0x0fb6, size), dst.0, source),
            Size::B16 => self.legacy(Encoding::new(0x0fb7), dst.0, source),
            _ => self.load(size, dst, source),
        }
    }

    pub fn lea(&mut self, size: Size, dst: Gpr, address: Rm) {
        self.legacy(Encoding::sized(0x8d, size), dst.0, address);
    }

    /// Leaves the flags alone.
    pub fn constant(&mut self, dst: Gpr, value: u64) {
        if let Ok(value) = u32::try_from(value) {
            self.register_in_opcode(Encoding::new(0xb8), dst);
            self.push_u32(value);
        } else if let Ok(value) = i32::try_from(value as i64) {
            self.legacy(Encoding::sized(0xc7, Size::B64).with_immediate(value, Size::B64), 0, dst);
        } else if self.reaches(value) {
            self.lea(Size::B64, dst, Rm::Relative(value));
        } else {
            self.register_in_opcode(Encoding::sized(0xb8, Size::B64), dst);
            self.push_u64(value);
        }
    }

    pub fn register_in_opcode(&mut self, encoding: Encoding, reg: Gpr) {
        let rex = u8::from(encoding.wide) << 3 | reg.0 >> 3;
        if rex != 0 {
            self.push(0x40 | rex);
        }
        if encoding.map == 1 {
            self.push(0x0f);
        }
        self.push(encoding.opcode | reg.0 & 7);
    }

    pub fn skip(&mut self, opcode: u8) -> Skip {
        self.extend([opcode, 0]);
        Skip(self.bytes.len())
    }

    pub fn land(&mut self, Skip(from): Skip) {
        self.bytes[from - 1] = i8::try_from(self.bytes.len() - from).expect("a short jump skips little") as u8;
    }

    /// Emits a short jump back to `target`, if that is near enough.
    pub fn short_jump_back(&mut self, opcode: u8, target: u64) -> bool {
        let distance = i8::try_from(target as i64 - self.here() as i64 - 2);
        distance.map(|distance| self.extend([opcode, distance as u8])).is_ok()
    }

    /// A jump or call with a 32-bit displacement, whose address it returns.
    pub fn transfer(&mut self, opcode: &[u8], target: u64) -> u64 {
        self.extend(opcode);
        let field = self.here();
        self.push_i32(target.wrapping_sub(field + 4) as i32);
        field
    }

    /// The same, padded so that another thread sees a change of its displacement whole.
    pub fn patchable_transfer(&mut self, opcode: &[u8], target: u64) -> u64 {
        let into_window = (self.here() as usize + opcode.len()) % 64;
        if into_window > 60 {
            self.nops(64 - into_window);
        }
        self.transfer(opcode, target)
    }

    pub fn jump(&mut self, target: u64) {
        self.transfer(&[0xe9], target);
    }

    pub fn redirect(&mut self, field: u64, target: u64) {
        let at = (field - self.origin) as usize;
        self.bytes[at..at + 4].copy_from_slice(&(target.wrapping_sub(field + 4) as i32).to_le_bytes());
    }

    pub fn nops(&mut self, mut count: usize) {
        const NOPS: [&[u8]; 9] = [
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
        while count > 0 {
            self.extend(NOPS[count.min(8)]);
            count -= count.min(8);
        }
    }
}

impl Extend<u8> for Assembler {
    #[inline]
    fn extend<Bytes: IntoIterator<Item = u8>>(&mut self, bytes: Bytes) {
        self.bytes.extend(bytes);
    }
}

impl<'a> Extend<&'a u8> for Assembler {
    #[inline]
    fn extend<Bytes: IntoIterator<Item = &'a u8>>(&mut self, bytes: Bytes) {
        self.bytes.extend(bytes);
    }
}

impl DynasmApi for Assembler {
    fn offset(&self) -> AssemblyOffset {
        AssemblyOffset(self.bytes.len())
    }

    #[inline]
    fn push(&mut self, byte: u8) {
        self.bytes.push(byte);
    }

    fn align(&mut self, alignment: usize, with: u8) {
        let padding = self.here().next_multiple_of(alignment as u64) - self.here();
        self.bytes.resize(self.bytes.len() + padding as usize, with);
    }
}
