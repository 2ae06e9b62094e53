//! The bytes of one access, for whatever holds a load or a store back and must compare it with others.

/// It may wrap around the end of the address space.
#[derive(Clone, Copy)]
pub(crate) struct Span {
    pub address: u64,
    pub bytes: u8,
}

impl Span {
    #[inline]
    fn position_of(self, address: u64) -> Option<usize> {
        let position = address.wrapping_sub(self.address);
        (position < self.bytes.into()).then_some(position as usize)
    }

    #[inline]
    pub fn overlaps(self, other: Span) -> bool {
        self.position_of(other.address).is_some() || other.position_of(self.address).is_some()
    }

    /// Gives `loaded`, the contents of `load`, those bytes that it shares with this store of `stored`.
    pub fn forward(self, stored: &[u8], load: Span, loaded: &mut [u8]) {
        for (offset, &byte) in (0..self.bytes.into()).zip(stored) {
            if let Some(position) = load.position_of(self.address.wrapping_add(offset)) {
                loaded[position] = byte;
            }
        }
    }
}
