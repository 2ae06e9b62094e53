//! BF16, which is the upper half of an `f32`. Its operations ignore MXCSR.

use super::Fpu;
use super::format::{F32, Float};

pub fn narrow(x: F32) -> u16 {
    let x = Fpu::detached().operand(x);
    // To nearest, and a tie to even. A carry goes into the exponent, as far as infinity.
    let rounded = if x.is_nan() { x.quieted().0 } else { x.0 + 0x7fff + (x.0 >> 16 & 1) };
    (rounded >> 16) as u16
}

/// Adds the products of two pairs to `sum`, the upper one first.
pub fn add_products(sum: F32, x: u32, y: u32) -> F32 {
    let mut fpu = Fpu::detached();
    let sum = fpu.multiply_add(F32(x & !0xffff), F32(y & !0xffff), sum);
    fpu.multiply_add(F32(x << 16), F32(y << 16), sum)
}
