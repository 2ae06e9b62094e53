//! Estimates of reciprocals and of reciprocal square roots, none of which raises an exception.
//!
//! Those of 14 bits are the same on every processor. Each is a chain of 64 straight lines, which were fitted to a
//! processor's results and give all of them exactly.

use super::format::{F32, Float, Number};
use super::{Fpu, Rounding};

/// Each line's start, in units of 2⁻¹⁹ above ½, and how far it falls in each of its 1024 steps, in units of 2⁻²⁶.
type Lines = [(u32, u32); 64];

/// 1/x, from 1 to 2.
#[rustfmt::skip]
static RECIPROCAL: Lines = [
    (262130, 1009), (254060, 977), (246244, 949), (238656, 921), (231286, 893), (224142, 869), (217190, 843), (210444, 821),
    (203876, 797), (197496, 777), (191280, 755), (185236, 735), (179352, 717), (173622, 699), (168034, 681), (162584, 663),
    (157278, 647), (152098, 631), (147052, 617), (142118, 601), (137306, 587), (132606, 573), (128020, 561), (123530, 547),
    (119148, 535), (114864, 523), (110682, 513), (106580, 501), (102574, 491), (98650, 479), (94812, 469), (91054, 459),
    (87380, 451), (83774, 441), (80248, 433), (76784, 423), (73396, 415), (70074, 407), (66816, 399), (63622, 391),
    (60496, 385), (57418, 377), (54402, 369), (51446, 363), (48546, 357), (45690, 349), (42892, 343), (40144, 337),
    (37446, 331), (34794, 325), (32188, 319), (29636, 315), (27116, 309), (24642, 303), (22216, 299), (19822, 293),
    (17476, 289), (15166, 285), (12890, 279), (10662, 275), (8466, 271), (6302, 267), (4170, 263), (2070, 259),
];

/// 1/√x, from 1 to 2 in the first half and from 2 to 4 in the second.
#[rustfmt::skip]
static RECIPROCAL_ROOT: Lines = [
    (262121, 1001), (254113, 955), (246469, 915), (239154, 877), (232142, 841), (225415, 807), (218957, 775), (212753, 747),
    (206778, 719), (201025, 693), (195479, 669), (190132, 647), (184962, 625), (179962, 603), (175135, 585), (170459, 567),
    (165927, 549), (161539, 533), (157279, 517), (153144, 501), (149133, 487), (145235, 473), (141448, 461), (137763, 449),
    (134175, 437), (130683, 425), (127286, 415), (123966, 403), (120735, 393), (117590, 385), (114511, 375), (111514, 367),
    (108565, 707), (102905, 675), (97500, 647), (92324, 619), (87372, 595), (82615, 571), (78049, 549), (73657, 527),
    (69437, 509), (65371, 491), (61445, 473), (57661, 457), (54005, 441), (50474, 427), (47057, 413), (43755, 401),
    (40551, 389), (37443, 377), (34431, 365), (31513, 355), (28675, 345), (25918, 335), (23236, 325), (20632, 317),
    (18098, 309), (15629, 301), (13223, 293), (10878, 285), (8597, 279), (6365, 271), (4192, 265), (2070, 259),
];

/// The height of the lines at a position of 16 bits, in units of 2⁻¹⁷.
fn height(lines: &Lines, position: u64) -> u64 {
    let (start, slope) = lines[position as usize >> 10];
    (1 << 16) + u64::from(((start << 7) - slope * (position as u32 & 1023)) >> 9)
}

/// Powers of two have exact results.
const ONE: u64 = 1 << 17;

/// The bits after the leading one, at the top.
fn fraction(number: Number) -> u64 {
    number.normalised().significand << 1
}

impl Fpu {
    pub fn reciprocal_14<F: Float>(&mut self, x: F) -> F {
        let x = self.operand(x);
        let (number, is_negative) = (x.number(), x.is_negative());
        match () {
            _ if x.is_nan() => x.quieted(),
            _ if x.is_zero() => F::infinity(is_negative),
            _ if x.is_infinite() => F::zero(is_negative),
            _ => {
                let significand = if fraction(number) == 0 { ONE } else { height(&RECIPROCAL, fraction(number) >> 48) };
                let mut fpu = Fpu { rounding: Rounding::Nearest, unmasked: 0, ..*self };
                fpu.round(Number { is_negative, exponent: -17 - number.scale(), significand })
            }
        }
    }

    pub fn reciprocal_root_14<F: Float>(&mut self, x: F) -> F {
        let (x, mut fpu) = (self.operand(x), Fpu::detached());
        match () {
            _ if x.is_nan() => x.quieted(),
            _ if x.is_zero() => F::infinity(x.is_negative()),
            _ if x.is_negative() => fpu.invalid(),
            _ if x.is_infinite() => F::zero(false),
            _ => {
                let (fraction, scale) = (fraction(x.number()), x.number().scale());
                let position = (scale as u64 & 1) << 15 | fraction >> 49;
                let significand = if position == 0 && fraction == 0 { ONE } else { height(&RECIPROCAL_ROOT, position) };
                fpu.round(Number { is_negative: false, exponent: -17 - (scale >> 1), significand })
            }
        }
    }
}

/// Only 11 bits of this and the next are specified, so the correctly rounded result will do.
pub fn reciprocal(x: F32) -> F32 {
    Fpu::detached().divide(F32::from_bits(F32::ONE), x)
}

pub fn reciprocal_root(x: F32) -> F32 {
    reciprocal(Fpu::detached().square_root(x))
}
