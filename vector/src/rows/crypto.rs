//! The rows for AES, SHA and arithmetic on polynomials. Unlike a processor's, their time depends on their data.

use std::array;

use plait_frontend::ir::VectorOp::{self, *};

use crate::lanes::{Inputs, Value, bit, bits};

pub fn evaluate(operation: VectorOp, v: &Inputs) -> Option<Value> {
    let Inputs { a, b, c, immediate, .. } = v;
    Some(match operation {
        Aesenc => v.binary(|state, key: u128| mix_columns(substitute(state, &S_BOX, 1)) ^ key),
        Aesenclast => v.binary(|state, key: u128| substitute(state, &S_BOX, 1) ^ key),
        Aesdec => v.binary(|state, key: u128| unmix_columns(substitute(state, &INVERSE_S_BOX, 3)) ^ key),
        Aesdeclast => v.binary(|state, key: u128| substitute(state, &INVERSE_S_BOX, 3) ^ key),
        Aesimc => Value::of(unmix_columns(b.lane(0))),
        Aeskeygenassist => {
            let words = Value::of(substitute(b.lane(0), &S_BOX, 0));
            Value::from_fn(4, |i| match words.lane::<u32>(i | 1) {
                word if i % 2 == 0 => word,
                word => word.rotate_right(8) ^ u32::from(*immediate),
            })
        }

        Pclmulqdq => v.each(|i| carryless_product(a.lane(2 * i + v.field(1, 0)), b.lane(2 * i + v.field(1, 4)))),
        Gf2p8mulb => v.binary(multiply),
        Gf2p8affineqb => v.each(|i| transform(b.lane(i / 8), a.lane(i)) ^ immediate),
        Gf2p8affineinvqb => v.each(|i| transform(b.lane(i / 8), INVERSES[usize::from(a.lane::<u8>(i))]) ^ immediate),

        Sha1nexte => b.lowest_block().with(3, b.lane::<u32>(3).wrapping_add(a.lane::<u32>(3).rotate_left(30))),
        Sha1msg1 => Value::of(a.lane::<u128>(0) ^ (a.lane::<u128>(0) << 64 | b.lane::<u128>(0) >> 64)),
        Sha1msg2 => {
            let word = |i, earlier: u32| (a.lane::<u32>(i) ^ earlier).rotate_left(1);
            Value::from_fn(4, |i| word(i, if i == 0 { word(3, b.lane(2)) } else { b.lane(i - 1) }))
        }
        Sha1rnds4 => sha1_rounds(a, b, v.field(2, 0)),
        Sha256msg1 => Value::from_fn(4, |i| {
            let next: u32 = if i == 3 { b.lane(0) } else { a.lane(i + 1) };
            a.lane::<u32>(i).wrapping_add(next.rotate_right(7) ^ next.rotate_right(18) ^ next >> 3)
        }),
        Sha256msg2 => {
            let sigma = |x: u32| x.rotate_right(17) ^ x.rotate_right(19) ^ x >> 10;
            let word = |i, earlier| a.lane::<u32>(i).wrapping_add(sigma(earlier));
            Value::from_fn(4, |i| word(i, if i < 2 { b.lane(i + 2) } else { word(i - 2, b.lane(i)) }))
        }
        Sha256rnds2 => sha256_rounds(a, b, c),
        _ => return None,
    })
}

fn carryless_product(x: u64, y: u64) -> u128 {
    (0..64).filter(|&place| bit(y, place)).fold(0, |product, place| product ^ u128::from(x) << place)
}

/// Multiplies by x in AES's field, whose polynomial is x⁸ + x⁴ + x³ + x + 1.
const fn double(byte: u8) -> u8 {
    byte << 1 ^ if byte < 0x80 { 0 } else { 0x1b }
}

fn multiply(x: u8, y: u8) -> u8 {
    (0..8).rfold(0, |product, place| double(product) ^ if bit(y, place) { x } else { 0 })
}

/// Multiplies a matrix of bits, whose first row is its highest byte, by a vector of bits.
fn transform(matrix: u64, vector: u8) -> u8 {
    bits(8, |row| (matrix.to_be_bytes()[row] & vector).count_ones() % 2 == 1) as u8
}

/// The inverse of each element of that field, and 0 for 0.
static INVERSES: [u8; 256] = {
    // The powers of x + 1 are all the other elements.
    let (mut powers, mut inverses, mut n) = ([1; 256], [0; 256], 1);
    while n < 256 {
        powers[n] = powers[n - 1] ^ double(powers[n - 1]);
        n += 1;
    }
    while n > 0 {
        n -= 1;
        inverses[powers[n] as usize] = powers[255 - n];
    }
    inverses
};

static S_BOX: [u8; 256] = s_boxes()[0];
static INVERSE_S_BOX: [u8; 256] = s_boxes()[1];

const fn s_boxes() -> [[u8; 256]; 2] {
    let (mut boxes, mut byte) = ([[0; 256]; 2], 0);
    while byte < 256 {
        let x = INVERSES[byte];
        let image = x ^ x.rotate_left(1) ^ x.rotate_left(2) ^ x.rotate_left(3) ^ x.rotate_left(4) ^ 0x63;
        (boxes[0][byte], boxes[1][image as usize]) = (image, byte as u8);
        byte += 1;
    }
    boxes
}

/// SubBytes and ShiftRows: each row is rotated by `turn` columns more than the last.
fn substitute(state: u128, s_box: &[u8; 256], turn: usize) -> u128 {
    let state = state.to_le_bytes();
    u128::from_le_bytes(array::from_fn(|i| s_box[usize::from(state[(i + 4 * turn * (i % 4)) % 16])]))
}

/// Makes each byte from its column, which is given from that byte down.
#[inline(always)]
fn by_columns(state: u128, mix: impl Fn([u8; 4]) -> u8) -> u128 {
    let state = state.to_le_bytes();
    u128::from_le_bytes(array::from_fn(|i| mix(array::from_fn(|row| state[i & !3 | (i + row) & 3]))))
}

fn mix_columns(state: u128) -> u128 {
    by_columns(state, |[p, q, r, s]| double(p ^ q) ^ q ^ r ^ s)
}

/// The inverse's polynomial is MixColumns' times 4x² + 5.
fn unmix_columns(state: u128) -> u128 {
    mix_columns(by_columns(state, |[p, _, r, _]| p ^ double(double(p ^ r))))
}

fn choose(x: u32, y: u32, z: u32) -> u32 {
    x & y | !x & z
}

fn majority(x: u32, y: u32, z: u32) -> u32 {
    x & y | x & z | y & z
}

fn sum(terms: &[u32]) -> u32 {
    terms.iter().fold(0, |sum, &term| sum.wrapping_add(term))
}

/// Four rounds of one of SHA-1's four stages. The first word has had E added to it.
fn sha1_rounds(state: &Value, words: &Value, stage: usize) -> Value {
    const CONSTANTS: [u32; 4] = [0x5a82_7999, 0x6ed9_eba1, 0x8f1b_bcdc, 0xca62_c1d6];
    let ([mut d, mut c, mut b, mut a], mut e) = (array::from_fn(|i| state.lane::<u32>(i)), 0);
    for round in 0..4 {
        let mixed = [choose(b, c, d), b ^ c ^ d, majority(b, c, d), b ^ c ^ d][stage];
        let next = sum(&[a.rotate_left(5), mixed, e, words.lane(3 - round), CONSTANTS[stage]]);
        [a, b, c, d, e] = [next, a, b.rotate_left(30), c, d];
    }
    Value::from_fn(4, |i| [d, c, b, a][i])
}

/// Two rounds of SHA-256. The words have had their constants added.
fn sha256_rounds(cdgh: &Value, abef: &Value, words: &Value) -> Value {
    let [[mut h, mut g, mut d, mut c], [mut f, mut e, mut b, mut a]] =
        [cdgh, abef].map(|half| array::from_fn(|i| half.lane::<u32>(i)));
    let sigma = |x: u32, [p, q, r]: [u32; 3]| x.rotate_right(p) ^ x.rotate_right(q) ^ x.rotate_right(r);
    for round in 0..2 {
        let shared = sum(&[h, sigma(e, [6, 11, 25]), choose(e, f, g), words.lane(round)]);
        let next = sum(&[shared, sigma(a, [2, 13, 22]), majority(a, b, c)]);
        [a, b, c, d, e, f, g, h] = [next, a, b, c, d.wrapping_add(shared), e, f, g];
    }
    Value::from_fn(4, |i| [f, e, b, a][i])
}
