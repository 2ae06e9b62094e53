//! The string comparisons of SSE4.2, whose immediate says what is compared and how.

use plait_frontend::ir::flag::{CARRY, OVERFLOW, SIGN, ZERO};

use crate::lanes::{Inputs, Value, bit, bits};

/// The places in `b` that match, in each of the forms that an instruction may want.
pub struct Matches {
    pub index: Value,
    pub mask: Value,
    pub flags: u64,
}

/// Without `lengths`, each string ends at its first zero.
pub fn compare(v: &Inputs, lengths: Option<[i64; 2]>) -> Matches {
    let count = if bit(v.immediate, 0) { 8 } else { 16 };
    let characters = [&v.a, &v.b].map(|string| {
        std::array::from_fn::<i32, 16, _>(|i| match v.field(2, 0) {
            0 => string.lane::<u8>(i).into(),
            1 => string.lane::<u16>(i).into(),
            2 => string.lane::<i8>(i).into(),
            _ => string.lane::<i16>(i).into(),
        })
    });
    let [pattern, text] = [0, 1].map(|which| {
        let string = &characters[which][..count];
        let length = match lengths {
            Some(lengths) => lengths[which].unsigned_abs().min(count as u64) as usize,
            None => string.iter().position(|&character| character == 0).unwrap_or(count),
        };
        &string[..length]
    });

    let found = bits(count, |i| match v.field(2, 1) {
        0 => text.get(i).is_some_and(|character| pattern.contains(character)),
        1 => text.get(i).is_some_and(|it| pattern.chunks_exact(2).any(|range| (range[0]..=range[1]).contains(it))),
        2 => text.get(i) == pattern.get(i),
        // The pattern may run off the end of the vector, but not off the end of a shorter text.
        _ => (i..count).zip(pattern).all(|(place, character)| text.get(place) == Some(character)),
    });
    let inverted = [0, count, 0, text.len()][v.field(2, 2)];
    let found = found ^ ((1 << inverted) - 1);

    let (index, mask) = if bit(v.immediate, 6) {
        (found.checked_ilog2(), Value::from_fn(16, |byte| -i8::from(bit(found, byte * count / 16))))
    } else {
        ((found != 0).then(|| found.trailing_zeros()), Value::of(found))
    };
    let conditions =
        [(CARRY, found != 0), (ZERO, text.len() < count), (SIGN, pattern.len() < count), (OVERFLOW, bit(found, 0))];
    let flags = conditions.into_iter().filter_map(|(flag, holds)| holds.then_some(flag)).sum();
    Matches { index: Value::of(index.unwrap_or(count as u32)), mask, flags }
}
