//! The edge values that registers and memory start with.

use fastrand::Rng;
use plait_frontend::features::{Feature, Features};
use plait_frontend::ir::{Bank, Reg, flag};
use plait_frontend::state::{FloatState, Registers};

use super::arena::{Arena, WRITABLE_BYTES};
use super::program::Roles;

/// GS starts here, and FS at the hot address.
pub const GS_BASE: u64 = 0x40;
const MEMORY_POOL_BYTES: usize = 1 << 20;

const MXCSR_MODES_AND_FLAGS: u32 = 0xe07f;
const MXCSR_MASKS: u32 = 0x1f80;

/// The masks in the x87's control word, and the flags in its status word.
const X87_EXCEPTIONS: u16 = 0x3f;
/// The rest of the control word.
const X87_ALWAYS_SET: u16 = 0x40;
const X87_SINGLE: u16 = 0;
const X87_DOUBLE: u16 = 0x200;
const X87_EXTENDED: u16 = 0x300;
const X87_ROUNDING_SHIFT: u32 = 10;
/// The rest of the status word.
const X87_CONDITION_CODES: u16 = 0x4700;
const X87_TOP_SHIFT: u32 = 11;

#[rustfmt::skip]
const SINGLES: [u32; 16] = [
    0, 1, 0x007f_ffff, 0x0080_0000, 0x3f00_0000, 0x3f80_0000, 0x3fc0_0000, 0x4020_0000,
    0x477f_e000, 0x4f00_0000, 0x5f00_0000, 0x7f7f_ffff, 0x7f80_0000, 0x7f80_0001, 0x7fc0_0000, 0x7fc1_2345,
];

/// Their top 16 bits and their lowest.
#[rustfmt::skip]
const DOUBLES: [(u64, u64); 16] = [
    (0, 0), (0, 1), (0x000f, !0), (0x0010, 0), (0x3690, 0), (0x3fe0, 0), (0x3ff0, 0), (0x3ff0, 1),
    (0x4004, 0), (0x41e0, 0), (0x43e0, 0), (0x7fef, !0), (0x7ff0, 0), (0x7ff0, 1), (0x7ff8, 0), (0x7ff8, 0x1234),
];

pub fn pick<Item: Copy>(rng: &mut Rng, items: &[Item]) -> Item {
    items[rng.usize(..items.len())]
}

pub fn percent(rng: &mut Rng, chance: u32) -> bool {
    rng.u32(..100) < chance
}

pub fn integer(rng: &mut Rng) -> u64 {
    match rng.u8(..8) {
        0 | 1 => rng.i64(-3..=3) as u64,
        2 => rng.u64(..70),
        3 | 4 => (1u64 << pick(rng, &[7, 8, 15, 16, 31, 32, 63])).wrapping_add_signed(rng.i64(-1..=1)),
        5 => (rng.i64(..) >> rng.u32(..64)) as u64,
        _ => rng.u64(..),
    }
}

fn single(rng: &mut Rng) -> u64 {
    let magnitude = if rng.bool() { pick(rng, &SINGLES) } else { (rng.f32() * 1000.0).to_bits() };
    u64::from(magnitude | u32::from(rng.bool()) << 31)
}

fn double(rng: &mut Rng) -> u64 {
    let (high, low) = pick(rng, &DOUBLES);
    let magnitude = if rng.bool() { high << 48 | low & !0 >> 16 } else { (rng.f64() * 1000.0).to_bits() };
    magnitude | u64::from(rng.bool()) << 63
}

/// An 80-bit number, which may have an encoding that the FPU does not support.
fn extended(rng: &mut Rng) -> [u8; 16] {
    let exponent = match rng.u8(..4) {
        0 => pick(rng, &[0, 1, 0x3c01, 0x3f81, 0x403e, 0x43fe, 0x7ffe, 0x7fff]),
        _ => rng.u16(0x3ff8..0x4010),
    };
    let significand = integer(rng).reverse_bits() >> 1 | u64::from((exponent != 0) != percent(rng, 3)) << 63;
    (u128::from(exponent | u16::from(rng.bool()) << 15) << 64 | u128::from(significand)).to_le_bytes()
}

/// Lanes of one type.
fn vector(rng: &mut Rng) -> [u8; 32] {
    let kind = rng.u8(..7);
    let mut word = || match kind {
        0 => single(rng) << 32 | single(rng),
        1 | 2 => double(rng),
        3 => integer(rng) << 32 | integer(rng) & 0xffff_ffff,
        4 => u64::from_le_bytes([(); 8].map(|()| pick(rng, b"\0\x01\x7f\x80\xff\xffaabz"))),
        _ => integer(rng),
    };
    let words = [(); 4].map(|()| word().to_le_bytes());
    std::array::from_fn(|at| words[at / 8][at % 8])
}

/// Any rounding and denormal modes and sticky flags; now and then an exception is not masked.
pub fn mxcsr(rng: &mut Rng) -> u32 {
    let masks = if percent(rng, 10) { rng.u32(..) | rng.u32(..) } else { !0 };
    rng.u32(..) & rng.u32(..) & MXCSR_MODES_AND_FLAGS | masks & MXCSR_MASKS
}

/// Any rounding and precision, with masks as for [`mxcsr`].
pub fn x87_control(rng: &mut Rng) -> u16 {
    let masks = if percent(rng, 10) { rng.u16(..) | rng.u16(..) } else { !0 };
    let rounding = rng.u16(..4) << X87_ROUNDING_SHIFT;
    let precision = pick(rng, &[X87_SINGLE, X87_DOUBLE, X87_EXTENDED, X87_EXTENDED]);
    rounding | precision | X87_ALWAYS_SET | masks & X87_EXCEPTIONS
}

fn float_state(rng: &mut Rng, pool: &ValuePool) -> FloatState {
    let mut state = FloatState::default();
    let top = rng.u16(..8);
    let depth = pick(rng, &[0, 3, 4, 5, 6, 7, 8]);
    state.control = x87_control(rng);
    state.mxcsr = mxcsr(rng);
    state.status =
        top << X87_TOP_SHIFT | rng.u16(..) & (X87_CONDITION_CODES | state.control & rng.u16(..) & X87_EXCEPTIONS);
    state.tags = (((1u16 << depth) - 1) as u8).rotate_left(top.into()).into();
    state.stack = [(); 8].map(|()| pick(rng, &pool.extendeds));
    state
}

fn pointer(rng: &mut Rng, arena: Arena) -> u64 {
    let near = |rng: &mut Rng, address: u64| address.wrapping_add_signed(32 * rng.i64(-2..=2));
    match rng.u8(..100) {
        0 => pick(rng, &[0, 0x4141_4141_0000_0000]),
        1 | 2 => near(rng, arena.data().start),
        3 | 4 => near(rng, arena.data().end),
        5..10 => near(rng, arena.hot_address()) + rng.u64(..32),
        _ => near(rng, arena.hot_address()),
    }
}

pub fn index(rng: &mut Rng) -> i64 {
    if percent(rng, 10) { rng.i64(-200..200) } else { pick(rng, &[0, 0, 0, 1, 2, 4, 4, 8, 16, 16, -1, -16]) }
}

/// Values that are drawn once, for all cases to choose from.
pub struct ValuePool {
    vectors: Vec<[u8; 32]>,
    extendeds: Vec<[u8; 16]>,
}

/// The state that one run starts in.
#[derive(Clone)]
pub struct Input {
    pub regs: Registers,
    /// Where the contents of memory start in the pool.
    memory: usize,
}

impl ValuePool {
    pub fn new(rng: &mut Rng) -> ValuePool {
        let extendeds: Vec<_> = (0..4096).map(|_| extended(rng)).collect();
        let mut vectors: Vec<_> = (0..MEMORY_POOL_BYTES / 32).map(|_| vector(rng)).collect();
        for vector in vectors.iter_mut().step_by(7) {
            vector[..16].copy_from_slice(&pick(rng, &extendeds));
        }
        ValuePool { vectors, extendeds }
    }

    pub fn memory(&self, input: &Input) -> &[u8] {
        &self.vectors.as_flattened()[input.memory..][..WRITABLE_BYTES]
    }

    pub fn input(&self, rng: &mut Rng, roles: &Roles, arena: Arena, features: Features) -> Input {
        let mut regs = Registers { float: float_state(rng, self), ..Registers::default() };
        let width = if features.has(Feature::Avx) { 32 } else { 16 };
        for number in 0..16 {
            regs.scalars[number] = integer(rng);
            regs.vectors[number][..width].copy_from_slice(&pick(rng, &self.vectors)[..width]);
        }
        if features.has(Feature::Avx512F) {
            regs.vectors[16..32].fill_with(|| pick(rng, &self.vectors));
            regs.upper_halves.0[..32].fill_with(|| pick(rng, &self.vectors));
            regs.masks[..8].fill_with(|| if rng.bool() { rng.u64(..) } else { integer(rng) });
        }
        for number in roles.pointers {
            regs[Bank::Integer.reg(number.into())] = pointer(rng, arena);
        }
        regs[Bank::Integer.reg(roles.index.into())] = index(rng) as u64;
        regs[Reg::RSP] = arena.stack_pointer();
        regs[Reg::FS_BASE] = arena.hot_address();
        regs[Reg::GS_BASE] = GS_BASE;
        regs.set_rflags(rng.u64(..) & flag::STATUS | if percent(rng, 15) { flag::DIRECTION } else { 0 });
        Input { regs, memory: 32 * rng.usize(..(MEMORY_POOL_BYTES - WRITABLE_BYTES) / 32) }
    }
}
