//! Registers and memory that are full of the values at which arithmetic goes wrong.

use fastrand::Rng;
use plait_frontend::ir::{Op, Reg, flag};
use plait_frontend::state::Registers;
use plait_runtime::dispatcher::Standalone;
use plait_runtime::memory::{PAGE, access};

/// No page next to this one is mapped.
const PAGE_ADDRESS: u64 = 0x1234_5678_9000;
/// Operands lie in so many bytes at each end of it.
const END_BYTES: usize = 128;
const ENDS: [u64; 2] = [PAGE_ADDRESS, PAGE_ADDRESS + PAGE - END_BYTES as u64];

type Ends = [[u8; END_BYTES]; 2];

pub struct Page;

impl Page {
    pub fn map() -> Page {
        Standalone::map(PAGE_ADDRESS, &[0; PAGE as usize]).unwrap();
        Page
    }

    pub fn read(&self) -> Ends {
        let mut ends = [[0; END_BYTES]; 2];
        ENDS.iter().zip(&mut ends).for_each(|(&address, end)| access::read(address, end).unwrap());
        ends
    }

    pub fn write(&self, ends: &Ends) {
        // SAFETY: the page was mapped for this.
        ENDS.iter().zip(ends).for_each(|(&address, end)| unsafe { access::write_unchecked(address, end) }.unwrap());
    }
}

#[derive(Clone, PartialEq)]
pub struct State {
    pub regs: Registers,
    pub memory: Ends,
}

impl Default for State {
    fn default() -> State {
        State { regs: Registers::default(), memory: [[0; END_BYTES]; 2] }
    }
}

/// Bits with long runs, which make ties and carries.
fn pattern(random: &mut Rng) -> u64 {
    let bits = match random.u8(..5) {
        0 => 0,
        1 => 1 << random.u32(..64) | 1 << random.u32(..64),
        2 => u64::MAX >> random.u32(..64) << random.u32(..64),
        3 => random.u64(..) << random.u32(..64),
        _ => random.u64(..),
    };
    if random.u8(..3) == 0 { !bits } else { bits }
}

fn float(bits: u32, fraction_bits: u32, random: &mut Rng) -> u64 {
    let greatest = (1 << (bits - 1 - fraction_bits)) - 1;
    let bias = greatest / 2;
    // The limits of this format, of its squares, of narrower formats and of integers.
    let offsets =
        [0, 0, 0, -bias, -bias, bias + 1, bias, -bias / 2, bias / 2, -149, -126, 127, -24, -14, 15, 23, 31, 52, 63];
    let exponent = match random.u8(..8) {
        0 => random.i64(0..=greatest),
        1 => bias + random.i64(-60..60),
        _ => bias + offsets[random.usize(..offsets.len())] + random.i64(-2..=2) * i64::from(random.bool()),
    };
    let sign = u64::from(random.bool()) << (bits - 1);
    sign | (exponent.clamp(0, greatest) as u64) << fraction_bits | pattern(random) >> (64 - fraction_bits)
}

/// What the lanes of all of a case's operands are like.
#[derive(Clone, Copy)]
enum Lanes {
    Float {
        bits: u32,
        fraction_bits: u32,
    },
    Integer {
        bits: u32,
    },
    /// Counts, indices and characters.
    Small {
        bits: u32,
    },
}

impl Lanes {
    fn any(random: &mut Rng) -> Lanes {
        match random.u8(..12) {
            0 => Lanes::Float { bits: 16, fraction_bits: [7, 10][random.usize(..2)] },
            1..4 => Lanes::Float { bits: 32, fraction_bits: 23 },
            4..7 => Lanes::Float { bits: 64, fraction_bits: 52 },
            7..10 => Lanes::Integer { bits: 8 << random.u32(..4) },
            _ => Lanes::Small { bits: 8 << random.u32(..4) },
        }
    }

    fn vector(self, other: &[u8; 64], random: &mut Rng) -> [u8; 64] {
        let mut vector = [0; 64];
        self.fill(&mut vector, other, random);
        vector
    }

    /// Some lanes are nearly those of `other`, so that they compare equal or cancel.
    fn fill(self, bytes: &mut [u8], other: &[u8; 64], random: &mut Rng) {
        let (Lanes::Float { bits, .. } | Lanes::Integer { bits } | Lanes::Small { bits }) = self;
        let (width, range) = (bits as usize / 8, [4, 20, 80][random.usize(..3)]);
        // With few kinds of lane, one's flag is not hidden by another's.
        let is_uniform = random.u8(..3) == 0;
        let mut value = 0;
        for (index, (lane, other)) in bytes.chunks_mut(width).zip(other.chunks(width).cycle()).enumerate() {
            value = match self {
                _ if is_uniform && index > 0 => value,
                _ if random.u8(..6) == 0 => {
                    let other = other.iter().rfold(0, |value, &byte| value << 8 | u64::from(byte));
                    other.wrapping_add_signed(random.i64(-1..=1)) ^ u64::from(random.bool()) << (bits - 1)
                }
                Lanes::Float { fraction_bits, .. } => float(bits, fraction_bits, random),
                Lanes::Integer { .. } => pattern(random) >> (64 - bits),
                Lanes::Small { .. } => random.i64(-1..range) as u64,
            };
            lane.copy_from_slice(&value.to_le_bytes()[..width]);
        }
    }
}

fn pointer(random: &mut Rng) -> u64 {
    const END_OF_LOWER_HALF: u64 = 1 << 47;
    match random.u8(..32) {
        0 => PAGE_ADDRESS - random.u64(..64),
        1 | 2 => PAGE_ADDRESS + PAGE - random.u64(..64),
        3 => END_OF_LOWER_HALF - random.u64(..64),
        4..8 => PAGE_ADDRESS + random.u64(..64),
        _ => PAGE_ADDRESS + 64 * random.u64(..2),
    }
}

impl State {
    pub fn randomise(&mut self, op: &Op, random: &mut Rng) {
        let State { regs, memory } = self;
        let lanes = Lanes::any(random);
        let shared = lanes.vector(&[0; 64], random);
        if op.accesses_memory() {
            lanes.fill(memory.as_flattened_mut(), &shared, random);
        }
        for reg in op.reads().chain(op.writes()).chain([Reg::RAX, Reg::RDX]) {
            match reg.is_vector() {
                true => regs.set_wide_vector(reg, &lanes.vector(&shared, random)),
                false => regs[reg] = if random.bool() { pattern(random) } else { random.i64(-20..20) as u64 },
            }
        }
        regs[Reg::FLAGS] = random.u64(..) & flag::STATUS;
        op.address.base.into_iter().for_each(|base| regs[base] = pointer(random));
        match op.address.index {
            Some(index) if index.is_vector() => {
                regs.set_wide_vector(index, &Lanes::Small { bits: 32 << random.u32(..2) }.vector(&[0; 64], random));
            }
            Some(index) => regs[index] = 0,
            None => {}
        }
        // Any modes, and now and then some flags, or exceptions that are not masked.
        let mut sometimes = |bits: u32| if random.u8(..4) == 0 { random.u32(..) & bits } else { 0 };
        regs.float.mxcsr = sometimes(0x3f) | 0x1f80 & !sometimes(0x1f80) | random.u32(..) & 0xe040;
    }

    /// What is at the address in RDI.
    pub fn show_memory(&self, regs: &Registers) -> String {
        let end = usize::from(regs[Reg::RDI] >= ENDS[1]);
        let bytes = self.memory[end].iter().skip(regs[Reg::RDI].saturating_sub(ENDS[end]) as usize).take(64);
        format!("\n    memory {}", bytes.rev().map(|byte| format!("{byte:02x}")).collect::<String>())
    }
}
