//! Sets of units or of dependency chains, held as a bit for each.

/// The members, lowest first.
pub fn each_bit(mask: u32) -> impl Iterator<Item = usize> {
    (mask.trailing_zeros()..u32::BITS - mask.leading_zeros())
        .filter(move |bit| mask >> bit & 1 == 1)
        .map(|bit| bit as usize)
}
