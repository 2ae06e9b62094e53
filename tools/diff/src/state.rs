//! The registers that are compared, in a form that both sides can give.

use std::fmt::{self, Display, Formatter};

use plait_frontend::features::Feature;
use plait_frontend::ir::{Bank, Reg};
use plait_frontend::state::Registers;
use plait_runtime::assists::saved_state::{
    AVX, Avx512Image, IMAGE_BYTES, Image, LOWER_HALVES, MXCSR, SSE, STACK, UPPER_HALVES, X87,
};
use plait_runtime::host;

/// The numbers of RCX and R11, which are gone by the time that the tracee stops for a system call.
pub const OVERWRITTEN_BY_SYSCALL: [usize; 2] = [1, 11];

#[derive(Clone)]
pub struct State {
    /// In the order of their encodings.
    pub general: [u64; 16],
    pub rip: u64,
    pub rflags: u64,
    pub bases: [u64; 2],
    /// As `xsave` writes it.
    pub image: [u8; IMAGE_BYTES],
    pub avx512: Avx512Image,
}

/// One register of a [`State`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field {
    Rip,
    Flags,
    General(usize),
    Base(usize),
    Mxcsr,
    X87Control,
    X87Status,
    X87Tags,
    X87(usize),
    Vector(usize),
    Mask(usize),
    /// Bits 256 to 511 of one of the first sixteen vectors.
    UpperHalf(usize),
    /// One of the other sixteen.
    HighVector(usize),
}

/// Offsets in the image.
const STATUS: usize = 2;
const TAGS: usize = 4;

impl Field {
    /// The x87's last opcode and pointers are not among them: models differ on when they record those.
    pub fn all() -> impl Iterator<Item = Field> {
        use Field::*;
        let integers = [Rip, Flags].into_iter().chain((0..16).map(General)).chain((0..2).map(Base));
        integers.chain([Mxcsr, X87Control, X87Status, X87Tags]).chain((0..8).map(X87)).chain((0..16).map(Vector))
    }

    pub fn of_avx512() -> impl Iterator<Item = Field> {
        (0..8).map(Field::Mask).chain((0..16).map(Field::UpperHalf)).chain((16..32).map(Field::HighVector))
    }

    pub fn bytes(self) -> usize {
        match self {
            Field::Rip | Field::General(_) | Field::Base(_) | Field::Mask(_) => 8,
            Field::Flags | Field::Mxcsr => 4,
            Field::X87Control | Field::X87Status => 2,
            Field::X87Tags => 1,
            Field::X87(_) => 10,
            Field::Vector(_) | Field::UpperHalf(_) => 32,
            Field::HighVector(_) => 64,
        }
    }
}

impl Display for Field {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        match *self {
            Field::Rip => out.write_str("rip"),
            Field::Flags => out.write_str("rflags"),
            Field::General(number) => out.write_str(&Bank::Integer.reg(number).to_string()[1..]),
            Field::Base(number) => out.write_str(["fs base", "gs base"][number]),
            Field::Mxcsr => out.write_str("mxcsr"),
            Field::X87Control => out.write_str("x87 control"),
            Field::X87Status => out.write_str("x87 status"),
            Field::X87Tags => out.write_str("x87 tags"),
            Field::X87(number) => write!(out, "st{number}"),
            Field::Vector(number) => write!(out, "ymm{number}"),
            Field::Mask(number) => write!(out, "k{number}"),
            Field::UpperHalf(number) => write!(out, "zmm{number} upper"),
            Field::HighVector(number) => write!(out, "zmm{number}"),
        }
    }
}

pub fn general_of(regs: &Registers) -> [u64; 16] {
    std::array::from_fn(|number| regs[Bank::Integer.reg(number)])
}

impl State {
    /// It has zeros for the registers that the real CPU lacks, since no instruction that runs there can use them.
    pub fn of(regs: &Registers) -> State {
        let mut image = Image::of(regs, X87 | SSE | AVX).0;
        if !host::detected().has(Feature::Avx) {
            image[UPPER_HALVES].fill(0);
        }
        State {
            general: general_of(regs),
            rip: regs.rip,
            rflags: regs.rflags(),
            bases: [regs[Reg::FS_BASE], regs[Reg::GS_BASE]],
            image,
            avx512: if host::detected().has(Feature::Avx512F) { Avx512Image::of(regs) } else { Avx512Image::default() },
        }
    }

    /// The field's bytes, lowest first. An empty x87 register has none.
    pub fn value(&self, field: Field) -> [u8; 64] {
        let mut value = [0; 64];
        let mut put = |at: usize, bytes: &[u8]| value[at..at + bytes.len()].copy_from_slice(bytes);
        let image = |offset: usize| &self.image[offset..offset + field.bytes().min(16)];
        match field {
            Field::Rip => put(0, &self.rip.to_le_bytes()),
            Field::Flags => put(0, &self.rflags.to_le_bytes()),
            Field::General(number) => put(0, &self.general[number].to_le_bytes()),
            Field::Base(number) => put(0, &self.bases[number].to_le_bytes()),
            Field::Mxcsr => put(0, image(MXCSR.start)),
            Field::X87Control => put(0, image(0)),
            Field::X87Status => put(0, image(STATUS)),
            Field::X87Tags => put(0, image(TAGS)),
            Field::X87(number) => {
                let top = usize::from(self.image[STATUS + 1] >> 3 & 7);
                if self.image[TAGS] >> ((top + number) % 8) & 1 == 1 {
                    put(0, image(STACK.start + 16 * number));
                }
            }
            Field::Vector(number) => {
                put(0, image(LOWER_HALVES.start + 16 * number));
                put(16, image(UPPER_HALVES.start + 16 * number));
            }
            Field::Mask(_) | Field::UpperHalf(_) | Field::HighVector(_) => {
                let start: usize = Field::of_avx512().take_while(|&other| other != field).map(Field::bytes).sum();
                put(0, &self.avx512.0[start..][..field.bytes()]);
            }
        }
        value
    }

    pub fn differences(&self, other: &State, ignored_flags: u64) -> Vec<Field> {
        let differs = |&field: &Field| match field {
            Field::Flags => (self.rflags ^ other.rflags) & !ignored_flags != 0,
            _ => self.value(field) != other.value(field),
        };
        let of_avx512 = (self.avx512 != other.avx512).then(Field::of_avx512);
        Field::all().chain(of_avx512.into_iter().flatten()).filter(differs).collect()
    }
}
