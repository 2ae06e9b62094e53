//! Encodes host instructions whose opcode comes from a table. Fixed sequences go through `dynasm!`, into the same buffer.

use dynasmrt::{AssemblyOffset, DynasmApi};
use plait_frontend::ir::Size;

use super::encodings::*;
use super::registers::{Gpr, HighByte, Mmx, Opmask, VectorWidth, Xmm};

/// The operand that the `mod` and `r/m` fields of ModRM describe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rm {
    Gpr(Gpr),
    HighByte(HighByte),
    Xmm(Xmm),
    Mmx(Mmx),
    Opmask(Opmask),
    Memory {
        base: Option<Gpr>,
        index: Option<Index>,
        shift: u8,
        displacement: i32,
    },
    /// An offset into the thread's `Cpu`, through GS.
    Context(i32),
    /// An address that [`Assembler::reaches`].
    Relative(u64),
}

/// The index register of an address. Only a gather takes a vector.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Index {
    Gpr(Gpr),
    Xmm(Xmm),
}

impl Index {
    #[inline]
    fn number(self) -> u8 {
        let (Index::Gpr(Gpr(number)) | Index::Xmm(Xmm(number))) = self;
        number
    }
}

impl Rm {
    pub fn at(base: Gpr, displacement: i32) -> Rm {
        Rm::Memory { base: Some(base), index: None, shift: 0, displacement }
    }

    pub fn indexed(base: Option<Gpr>, index: Gpr, shift: u8, displacement: i32) -> Rm {
        Rm::Memory { base, index: Some(Index::Gpr(index)), shift, displacement }
    }

    /// The memory that lies so many bytes on.
    pub fn plus(self, bytes: i32) -> Rm {
        match self {
            Rm::Memory { base, index, shift, displacement } => {
                Rm::Memory { base, index, shift, displacement: displacement + bytes }
            }
            Rm::Context(offset) => Rm::Context(offset + bytes),
            Rm::Relative(address) => Rm::Relative(address.wrapping_add_signed(bytes.into())),
            _ => unreachable!("{self:?} is not in memory"),
        }
    }

    /// Whether, as a byte operand, it can be named only with a REX prefix.
    #[inline]
    pub fn low_byte_needs_rex(self) -> bool {
        matches!(self, Rm::Gpr(reg) if reg.low_byte_needs_rex())
    }

    /// The X and B bits of a REX prefix.
    fn rex_bits(self) -> u8 {
        match self {
            Rm::Gpr(Gpr(number)) | Rm::Xmm(Xmm(number)) => number >> 3,
            Rm::Memory { base, index, .. } => {
                (index.map_or(0, Index::number) >> 3 & 1) << 1 | base.map_or(0, |base| base.0 >> 3)
            }
            Rm::HighByte(_) | Rm::Mmx(_) | Rm::Opmask(_) | Rm::Context(_) | Rm::Relative(_) => 0,
        }
    }
}

impl From<Gpr> for Rm {
    fn from(reg: Gpr) -> Rm {
        Rm::Gpr(reg)
    }
}

impl From<Xmm> for Rm {
    fn from(reg: Xmm) -> Rm {
        Rm::Xmm(reg)
    }
}

/// What goes in the `reg` field of ModRM, or in VEX.vvvv.
#[derive(Clone, Copy)]
pub struct RegField(u8);

impl RegField {
    /// For an instruction that has no operand in VEX.vvvv.
    pub const UNUSED: RegField = RegField(0);
}

macro_rules! into_reg_field {
    ($($kind:ident),*) => {$(
        impl From<$kind> for RegField {
            #[inline]
            fn from($kind(number): $kind) -> RegField {
                RegField(number)
            }
        }
    )*};
}
into_reg_field!(Gpr, HighByte, Xmm, Mmx, Opmask, Extension);

/// What an EVEX prefix says beyond a VEX one.
#[derive(Clone, Copy)]
pub struct Evex {
    pub width: VectorWidth,
    /// K0 selects every lane.
    pub mask: Opmask,
    pub zeroing: bool,
    pub broadcast: bool,
    /// As MXCSR numbers it. It also suppresses exceptions.
    pub rounding: Option<u8>,
    /// The unit of an 8-bit displacement, which is nearly always the size of the memory operand.
    pub scale: u8,
}

impl Evex {
    pub fn plain(width: VectorWidth) -> Evex {
        Evex { width, mask: Opmask(0), zeroing: false, broadcast: false, rounding: None, scale: width.bytes() }
    }
}

/// The target of one short forward jump, which has yet to be [bound](Assembler::bind).
#[must_use]
pub struct Label(usize);

/// Code that will be placed at `origin`.
///
/// A branch with a 32-bit displacement is known by its *fixup*: the address of that displacement.
#[derive(Default)]
pub struct Assembler {
    pub bytes: Vec<u8>,
    origin: u64,
    /// Whether it is to be fit to move, which makes slots slower to reach.
    pub is_movable: bool,
    /// If it is, all that it refers to by distance, and the addresses that were only just too far for that.
    pub references: Vec<Reference>,
}

/// A displacement that leads out of the code.
#[derive(Clone, Copy)]
pub struct Reference {
    pub fixup: u64,
    pub target: u64,
    pub kind: ReferenceKind,
}

#[derive(Clone, Copy)]
pub enum ReferenceKind {
    Branch,
    Operand,
    /// An immediate has the whole address.
    OutOfReach,
    /// No address, but the number of the region's block.
    BlockNumber,
    /// A constant, plus that number times the size of a counter.
    BlockOffset,
}

/// Of a cache line.
pub const LINE_BYTES: u32 = 64;

pub fn is_within_line(start: u32, bytes: u32) -> bool {
    start % LINE_BYTES + bytes <= LINE_BYTES
}

/// No instruction that is within reach of the code cache can name an address that is further from it.
pub const NEIGHBOURHOOD: u64 = 1 << 33;

impl Assembler {
    pub fn restart(&mut self, origin: u64) {
        self.bytes.clear();
        self.references.clear();
        self.origin = origin;
    }

    /// Says that what comes next refers to `target`.
    #[inline]
    fn refer_to(&mut self, target: u64, kind: ReferenceKind) {
        if self.is_movable {
            self.references.push(Reference { fixup: self.here(), target, kind });
        }
    }

    /// Says how the last four bytes depend on the block's number.
    pub fn note_field(&mut self, kind: ReferenceKind) {
        if self.is_movable {
            self.references.push(Reference { fixup: self.here() - 4, target: 0, kind });
        }
    }

    pub fn here(&self) -> u64 {
        self.origin + self.bytes.len() as u64
    }

    /// Whether a 32-bit displacement gets from the next few instructions to `address`.
    pub fn reaches(&self, address: u64) -> bool {
        address.abs_diff(self.here()) < 0x7fff_0000
    }

    /// An instruction with no VEX prefix.
    #[inline]
    pub fn legacy(&mut self, encoding: Encoding, reg: impl Into<RegField>, rm: impl Into<Rm>) {
        let (RegField(reg), rm) = (reg.into(), rm.into());
        self.segment(rm);
        self.legacy_prefixes(encoding);
        let rex = u8::from(encoding.wide) << 3 | (reg >> 3) << 2 | rm.rex_bits();
        if rex != 0 || encoding.bytes && (Gpr(reg).low_byte_needs_rex() || rm.low_byte_needs_rex()) {
            self.push(REX | rex);
        }
        match encoding.map {
            OpcodeMap::OneByte => {}
            OpcodeMap::X0F => self.push(ESCAPE),
            OpcodeMap::X0F38 => self.extend([ESCAPE, 0x38]),
            OpcodeMap::X0F3A => self.extend([ESCAPE, 0x3a]),
        }
        self.opcode_and_operands(encoding, reg, rm, 1);
    }

    /// The same, for an opcode that has an [`Extension`] in place of the register.
    #[inline]
    pub fn legacy_rm(&mut self, encoding: Encoding, rm: impl Into<Rm>) {
        self.legacy(encoding, encoding.extension, rm);
    }

    /// An instruction with a VEX prefix. `second` goes in VEX.vvvv.
    #[inline]
    pub fn vex(
        &mut self,
        encoding: Encoding,
        width: VectorWidth,
        reg: impl Into<RegField>,
        second: impl Into<RegField>,
        rm: Rm,
    ) {
        self.vex_fields(encoding, width, reg.into(), second.into(), rm);
    }

    /// The same, for one that works on general registers.
    #[inline]
    pub fn vex_scalar(&mut self, encoding: Encoding, reg: impl Into<RegField>, second: impl Into<RegField>, rm: Rm) {
        self.vex(encoding, VectorWidth::Xmm, reg, second, rm);
    }

    fn vex_fields(&mut self, encoding: Encoding, width: VectorWidth, reg: RegField, second: RegField, rm: Rm) {
        self.segment(rm);
        let tail = (!second.0 & 15) << 3 | (width as u8) << 2 | encoding.prefix as u8;
        let inverted = !((reg.0 >> 3) << 2 | rm.rex_bits()) << 5;
        if encoding.map == OpcodeMap::X0F && !encoding.wide && rm.rex_bits() == 0 {
            self.extend([VEX2, inverted & 0x80 | tail]);
        } else {
            self.extend([VEX3, inverted | encoding.map as u8, u8::from(encoding.wide) << 7 | tail]);
        }
        self.opcode_and_operands(encoding, reg.0, rm, 1);
    }

    /// An instruction with an EVEX prefix, which can name all 32 vector registers.
    pub fn evex(
        &mut self,
        encoding: Encoding,
        evex: Evex,
        reg: impl Into<RegField>,
        second: impl Into<RegField>,
        rm: Rm,
    ) {
        let (RegField(reg), RegField(second)) = (reg.into(), second.into());
        // An instruction with a vector index has no second source, and lends the index that one's top bit.
        let top = if let Rm::Memory { index: Some(Index::Xmm(Xmm(index))), .. } = rm { index } else { second } >> 4;
        let extensions = (reg >> 3 & 1) << 3 | rm.rex_bits() << 1 | reg >> 4;
        let length = evex.rounding.unwrap_or(evex.width as u8);
        let is_modified = evex.broadcast || evex.rounding.is_some();
        self.segment(rm);
        self.extend([
            EVEX,
            !extensions << 4 | encoding.map as u8,
            u8::from(encoding.wide) << 7 | (!second & 15) << 3 | 4 | encoding.prefix as u8,
            u8::from(evex.zeroing) << 7 | length << 5 | u8::from(is_modified) << 4 | (top ^ 1) << 3 | evex.mask.0,
        ]);
        self.opcode_and_operands(encoding, reg, rm, evex.scale.into());
    }

    /// An instruction whose operands are all implied. Its opcode has one byte.
    pub fn no_operands(&mut self, encoding: Encoding) {
        self.legacy_prefixes(encoding);
        if encoding.wide {
            self.push(REX | 1 << 3);
        }
        self.push(encoding.opcode);
    }

    pub fn register_in_opcode(&mut self, encoding: Encoding, reg: Gpr) {
        let rex = u8::from(encoding.wide) << 3 | reg.0 >> 3;
        if rex != 0 {
            self.push(REX | rex);
        }
        if encoding.map == OpcodeMap::X0F {
            self.push(ESCAPE);
        }
        self.push(encoding.opcode | reg.0 & 7);
    }

    fn segment(&mut self, rm: Rm) {
        if matches!(rm, Rm::Context(_)) {
            self.push(SEGMENT_GS);
            self.extend((!self.is_movable).then_some(ADDRESS_SIZE));
        }
    }

    #[inline]
    fn legacy_prefixes(&mut self, encoding: Encoding) {
        if encoding.narrow {
            self.push(OPERAND_SIZE);
        }
        match encoding.prefix {
            Prefix::None => {}
            Prefix::X66 => self.push(OPERAND_SIZE),
            Prefix::XF3 => self.push(REP),
            Prefix::XF2 => self.push(REPNE),
        }
    }

    /// An 8-bit displacement counts in units of `scale`, a power of two.
    #[inline]
    fn opcode_and_operands(&mut self, encoding: Encoding, reg: u8, rm: Rm, scale: i32) {
        // The values of `mod`.
        const INDIRECT: u8 = 0;
        const DISPLACEMENT_8: u8 = 1;
        const DISPLACEMENT_32: u8 = 2;
        const REGISTER: u8 = 3;
        // The numbers that stand for no register.
        const SIB: u8 = 4;
        const NO_INDEX: u8 = 4;
        const NO_BASE: u8 = 5;
        let fields = |high: u8, middle: u8, low: u8| high << 6 | (middle & 7) << 3 | low & 7;
        let sib = |shift, index: Option<Index>, base| fields(shift, index.map_or(NO_INDEX, Index::number), base);
        self.push(encoding.opcode);
        match rm {
            Rm::Gpr(Gpr(number))
            | Rm::HighByte(HighByte(number))
            | Rm::Xmm(Xmm(number))
            | Rm::Mmx(Mmx(number))
            | Rm::Opmask(Opmask(number)) => self.push(fields(REGISTER, reg, number)),
            Rm::Context(offset) if self.is_movable => {
                self.extend([fields(INDIRECT, reg, SIB), sib(0, None, NO_BASE)]);
                self.push_i32(offset);
            }
            // An EIP-relative address wraps at 32 bits, so it can be any small offset from anywhere. It is as short as the
            // absolute form, and processors that rename memory forward a store to it in one cycle and not eight.
            Rm::Context(offset) => self.relative(fields(INDIRECT, reg, NO_BASE), offset as u64, encoding),
            Rm::Relative(address) => self.relative(fields(INDIRECT, reg, NO_BASE), address, encoding),
            Rm::Memory { base: None, index, shift, displacement } => {
                self.extend([fields(INDIRECT, reg, SIB), sib(shift, index, NO_BASE)]);
                self.push_i32(displacement);
            }
            Rm::Memory { base: Some(Gpr(base)), index, shift, displacement } => {
                let (mode, displacement, displacement_bytes) = match displacement >> scale.trailing_zeros() {
                    _ if displacement == 0 && base & 7 != NO_BASE => (INDIRECT, 0, 0),
                    units @ -128..=127 if units * scale == displacement => (DISPLACEMENT_8, units, 1),
                    _ => (DISPLACEMENT_32, displacement, 4),
                };
                if index.is_some() || base & 7 == SIB {
                    self.extend([fields(mode, reg, SIB), sib(shift, index, base)]);
                } else {
                    self.push(fields(mode, reg, base));
                }
                self.little_endian(displacement, displacement_bytes);
            }
        }
        self.little_endian(encoding.immediate, encoding.immediate_bytes);
    }

    fn relative(&mut self, modrm: u8, address: u64, encoding: Encoding) {
        self.push(modrm);
        self.refer_to(address, ReferenceKind::Operand);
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
        self.legacy(MOV_R_RM.sized_or_byte(size), dst, source);
    }

    pub fn store(&mut self, size: Size, dst: impl Into<Rm>, source: Gpr) {
        self.legacy(MOV_RM_R.sized_or_byte(size), source, dst);
    }

    pub fn store_immediate(&mut self, size: Size, dst: Rm, value: i32) {
        self.legacy_rm(MOV_RM_IMM.sized_or_byte(size).with_immediate(value, size), dst);
    }

    /// Loads `size` bits and clears the rest.
    pub fn load_extended(&mut self, size: Size, dst: Gpr, source: impl Into<Rm>) {
        match size {
            Size::B8 => self.legacy(MOVZX_R_RM8.sized(size), dst, source),
            Size::B16 => self.legacy(MOVZX_R_RM16, dst, source),
            _ => self.load(size, dst, source),
        }
    }

    pub fn load_vector(&mut self, width: VectorWidth, dst: Xmm, source: Rm) {
        self.move_vector(MOVUPS_R_RM, width, dst, source);
    }

    pub fn store_vector(&mut self, width: VectorWidth, dst: Rm, source: Xmm) {
        self.move_vector(MOVUPS_RM_R, width, source, dst);
    }

    /// The narrow form is that of SSE, which every host has.
    fn move_vector(&mut self, encoding: Encoding, width: VectorWidth, reg: Xmm, rm: Rm) {
        match width {
            VectorWidth::Xmm => self.legacy(encoding, reg, rm),
            VectorWidth::Ymm if usize::from(reg.0) < Xmm::COUNT => self.vex(encoding, width, reg, RegField::UNUSED, rm),
            _ => self.evex(encoding, Evex::plain(width), reg, RegField::UNUSED, rm),
        }
    }

    pub fn lea(&mut self, size: Size, dst: Gpr, address: Rm) {
        self.legacy(LEA.sized(size), dst, address);
    }

    /// Leaves the flags alone.
    pub fn constant(&mut self, dst: Gpr, value: u64) {
        if let Ok(value) = u32::try_from(value) {
            self.register_in_opcode(MOV_R_IMM, dst);
            self.push_u32(value);
        } else if let Ok(value) = i32::try_from(value as i64) {
            self.store_immediate(Size::B64, dst.into(), value);
        } else if self.reaches(value) {
            self.lea(Size::B64, dst, Rm::Relative(value));
        } else {
            self.register_in_opcode(MOV_R_IMM.sized(Size::B64), dst);
            if value.abs_diff(self.here()) < NEIGHBOURHOOD {
                self.refer_to(value, ReferenceKind::OutOfReach);
            }
            self.push_u64(value);
        }
    }

    pub fn short_branch(&mut self, branch: ShortBranch) -> Label {
        self.extend([branch.opcode(), 0]);
        Label(self.bytes.len())
    }

    /// Makes the label's jump come here.
    pub fn bind(&mut self, Label(from): Label) {
        self.bytes[from - 1] = i8::try_from(self.bytes.len() - from).expect("a short jump skips little") as u8;
    }

    /// Jumps back to `target` if that is near enough, and says whether it was.
    pub fn short_branch_back(&mut self, branch: ShortBranch, target: u64) -> bool {
        let Ok(distance) = i8::try_from(target as i64 - self.here() as i64 - 2) else { return false };
        self.extend([branch.opcode(), distance as u8]);
        true
    }

    /// Returns its fixup.
    pub fn branch(&mut self, branch: Branch, target: u64) -> u64 {
        let (opcode, length) = branch.opcode();
        self.extend(&opcode[..length]);
        let fixup = self.here();
        if (1..self.origin).contains(&target) {
            self.refer_to(target, ReferenceKind::Branch);
        }
        self.push_i32(target.wrapping_sub(fixup + 4) as i32);
        fixup
    }

    /// The same, padded to keep the displacement within a cache line, so that another thread sees a change of it whole.
    pub fn patchable_branch(&mut self, branch: Branch, target: u64) -> u64 {
        self.keep_within_line(branch.opcode().1 as u32, 4);
        self.branch(branch, target)
    }

    /// Pads the code, if so many `bytes` would cross a cache line when they come after `skipped` more.
    #[inline]
    pub fn keep_within_line(&mut self, skipped: u32, bytes: u32) {
        let start = (self.here() as u32).wrapping_add(skipped);
        if !is_within_line(start, bytes) {
            self.nops((LINE_BYTES - start % LINE_BYTES) as usize);
        }
    }

    pub fn jump(&mut self, target: u64) {
        self.branch(Branch::Jmp, target);
    }

    pub fn patch_branch(&mut self, fixup: u64, target: u64) {
        let at = (fixup - self.origin) as usize;
        self.bytes[at..at + 4].copy_from_slice(&(target.wrapping_sub(fixup + 4) as i32).to_le_bytes());
    }

    pub fn nops(&mut self, mut count: usize) {
        while count > 0 {
            let length = count.min(NOPS.len() - 1);
            self.extend(NOPS[length]);
            count -= length;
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
