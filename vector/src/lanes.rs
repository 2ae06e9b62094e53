//! Vectors as arrays of lanes, and the ways in which a function of lanes becomes a function of vectors.

use crate::selection::Selection;

/// The size of the widest vector.
pub const WIDEST: usize = 64;
/// Most operations that move lanes keep them within a *block* of so many bytes.
pub const BLOCK: usize = 16;

/// What a vector can be an array of.
pub trait Lane: Copy {
    const BYTES: usize = size_of::<Self>();
    const BITS: u32 = 8 * Self::BYTES as u32;
    const PER_BLOCK: usize = BLOCK / Self::BYTES;

    fn get(vector: &Value, index: usize) -> Self;
    fn set(self, vector: &mut Value, index: usize);
}

macro_rules! integer_lanes {
    ($($lane:ty)*) => {$(
        impl Lane for $lane {
            #[inline(always)]
            fn get(vector: &Value, index: usize) -> Self {
                Self::from_le_bytes(vector.0.as_chunks().0[index % (WIDEST / Self::BYTES)])
            }

            #[inline(always)]
            fn set(self, vector: &mut Value, index: usize) {
                vector.0.as_chunks_mut().0[index % (WIDEST / Self::BYTES)] = self.to_le_bytes();
            }
        }
    )*};
}

integer_lanes!(u8 u16 u32 u64 u128 i8 i16 i32 i64);

/// An operand or a result. One that is narrower than the widest vector, such as an integer, is padded with zeros.
#[derive(Clone, Copy)]
#[repr(align(16))]
pub struct Value(pub [u8; WIDEST]);

impl Value {
    pub const ZERO: Value = Value([0; WIDEST]);

    #[inline(always)]
    pub fn of<T: Lane>(lowest: T) -> Value {
        Value::ZERO.with(0, lowest)
    }

    #[inline(always)]
    pub fn from_fn<T: Lane>(count: usize, mut lane: impl FnMut(usize) -> T) -> Value {
        let mut value = Value::ZERO;
        for index in 0..count {
            lane(index).set(&mut value, index);
        }
        value
    }

    /// The index wraps around.
    #[inline(always)]
    pub fn lane<T: Lane>(&self, index: usize) -> T {
        T::get(self, index)
    }

    #[inline(always)]
    pub fn with<T: Lane>(mut self, index: usize, lane: T) -> Value {
        lane.set(&mut self, index);
        self
    }

    #[inline(always)]
    pub fn lowest_block(&self) -> Value {
        Value::of(self.lane::<u128>(0))
    }

    /// The sign bits of the first `count` lanes of so many bytes.
    pub fn signs(&self, lane_bytes: usize, count: usize) -> u64 {
        bits(count, |index| self.lane::<i8>((index + 1) * lane_bytes - 1) < 0)
    }
}

#[inline(always)]
pub fn bit(bits: impl Into<u64>, index: usize) -> bool {
    bits.into() >> index & 1 == 1
}

#[inline(always)]
pub fn bits(count: usize, mut is_set: impl FnMut(usize) -> bool) -> u64 {
    (0..count).fold(0, |bits, index| bits | u64::from(is_set(index)) << index)
}

/// The values of an operation's sources. Those that it lacks are zero.
pub struct Inputs {
    pub a: Value,
    pub b: Value,
    pub c: Value,
    pub immediate: u8,
    /// The operation's width.
    pub bytes: usize,
    /// The lanes that its mask selects. A row may compute the others too, unless that could raise an exception.
    pub selected: Selection,
}

impl Inputs {
    #[inline(always)]
    pub fn count<T: Lane>(&self) -> usize {
        self.bytes / T::BYTES
    }

    /// Makes each lane from its index.
    #[inline(always)]
    pub fn each<T: Lane>(&self, lane: impl Fn(usize) -> T) -> Value {
        // A block has a constant number of lanes, so the compiler can use the host's vectors for it.
        let mut value = Value::ZERO;
        for start in (0..self.bytes.min(WIDEST) / BLOCK).map(|block| block * T::PER_BLOCK) {
            for index in start..start + T::PER_BLOCK {
                lane(index).set(&mut value, index);
            }
        }
        value
    }

    /// `f(b)`, for as many lanes as there are of the wider type.
    #[inline(always)]
    pub fn unary<T: Lane, U: Lane>(&self, f: impl Fn(T) -> U) -> Value {
        Value::from_fn(self.count::<T>().min(self.count::<U>()), |index| f(self.b.lane(index)))
    }

    /// `f(a, b)`.
    #[inline(always)]
    pub fn binary<T: Lane>(&self, f: impl Fn(T, T) -> T) -> Value {
        self.each(|index| f(self.a.lane(index), self.b.lane(index)))
    }

    /// `f(a, b, c)`.
    #[inline(always)]
    pub fn ternary<T: Lane>(&self, f: impl Fn(T, T, T) -> T) -> Value {
        self.each(|index| f(self.a.lane(index), self.b.lane(index), self.c.lane(index)))
    }

    /// A field of the immediate, which is seen as an array of them that repeats.
    #[inline(always)]
    pub fn field(&self, width: usize, index: usize) -> usize {
        usize::from(self.immediate) >> (index * width % 8) & ((1 << width) - 1)
    }

    /// Where a lane of a result comes from, if each block takes its lower half from `a`'s and its upper from `b`'s: that
    /// source, the start of the block, and the lane's place in its half.
    #[inline(always)]
    pub fn half_of<T: Lane>(&self, index: usize) -> (&Value, usize, usize) {
        let (place, half) = (index % T::PER_BLOCK, T::PER_BLOCK / 2);
        (if place < half { &self.a } else { &self.b }, index - place, place % half)
    }

    /// The neighbours that a horizontal operation combines into this lane.
    #[inline(always)]
    pub fn neighbours<T: Lane>(&self, index: usize) -> (T, T) {
        let (source, start, place) = self.half_of::<T>(index);
        (source.lane(start + 2 * place), source.lane(start + 2 * place + 1))
    }
}
