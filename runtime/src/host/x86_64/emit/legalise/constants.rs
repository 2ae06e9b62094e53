//! The vectors that split code reads from memory.

use plait_frontend::state::Vector;

use crate::host::x86_64::assembler::Rm;
use crate::host::x86_64::placement::field;

pub(super) const ONES: u64 = u64::MAX;
pub(super) const LOW_NIBBLES: u64 = 0x0f0f_0f0f_0f0f_0f0f;
pub(super) const LOW_BYTES: u64 = 0x00ff_00ff_00ff_00ff;
pub(super) const LOW_WORDS: u64 = 0x0000_ffff_0000_ffff;
pub(super) const BYTES_OF_ONE: u64 = 0x0101_0101_0101_0101;
pub(super) const WORDS_OF_ONE: u64 = 0x0001_0001_0001_0001;
pub(super) const HIGH_HALF_OF_ONE: u64 = 1 << 32;
/// For lanes of 1, 2, 4 and 8 bytes.
pub(super) const SIGNS: [u64; 4] = [0x8080_8080_8080_8080, 0x8000_8000_8000_8000, 0x8000_0000_8000_0000, 1 << 63];

/// The constants that repeat every 64 bits.
#[rustfmt::skip]
const REPEATED: [u64; 15] = [
    0, ONES, LOW_NIBBLES, LOW_BYTES, LOW_WORDS, BYTES_OF_ONE, WORDS_OF_ONE, HIGH_HALF_OF_ONE,
    SIGNS[0], SIGNS[1], SIGNS[2], SIGNS[3], 0xff, 0xffff, 0xffff_ffff,
];

// Where the others start. The two for masks have 64 bytes for each width of lane.
const NIBBLE_COUNTS: usize = REPEATED.len();
const MASK_BYTES: usize = 16;
const MASK_BITS: usize = 24;

pub static CONSTANTS: [Vector; 32] = {
    let mut constants = [[0; 32]; 32];
    let mut at = 0;
    while at < 32 * 32 {
        let (row, byte) = (at / 32, at % 32);
        let lane = (at % 64) >> (row % 8 / 2);
        constants[row][byte] = match row {
            ..NIBBLE_COUNTS => REPEATED[row].to_le_bytes()[byte % 8],
            NIBBLE_COUNTS..MASK_BYTES => (byte % 16).count_ones() as u8,
            MASK_BYTES..MASK_BITS => (lane / 8) as u8,
            _ => 1 << (lane % 8),
        };
        at += 1;
    }
    constants
};

fn row(number: usize) -> Rm {
    field!(jit.emulation.constants).plus(32 * number as i32)
}

pub(super) fn repeated(value: u64) -> Rm {
    row(REPEATED.iter().position(|&listed| listed == value).expect("the table has every constant that is used"))
}

/// For each value of a nibble, how many bits it has set.
pub(super) fn nibble_counts() -> Rm {
    row(NIBBLE_COUNTS)
}

/// For each byte of a vector from `offset` on, which byte of a mask selects its lane, and which bit of that.
pub(super) fn mask_positions(lane: u8, offset: u8) -> [Rm; 2] {
    [MASK_BYTES, MASK_BITS].map(|first| row(first + 2 * lane.ilog2() as usize).plus(offset.into()))
}
