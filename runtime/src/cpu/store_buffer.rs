//! The EPIC machine's store buffer: speculative stores wait in it until they are confirmed.

use std::collections::VecDeque;

use crate::memory::Span;

#[derive(Clone, Copy)]
pub(crate) struct BufferedStore {
    pub address: u64,
    pub bytes: u8,
    pub value: u64,
}

impl BufferedStore {
    fn span(&self) -> Span {
        Span { address: self.address, bytes: self.bytes }
    }
}

#[derive(Default)]
pub(crate) struct StoreBuffer {
    /// Oldest first.
    pub entries: VecDeque<BufferedStore>,
}

impl StoreBuffer {
    /// Whether an entry has any of these bytes.
    #[inline]
    pub fn overlaps(&self, address: u64, bytes: u8) -> bool {
        self.entries.iter().any(|entry| entry.span().overlaps(Span { address, bytes }))
    }

    /// What a load would give after the entries, if memory now gives it `loaded`.
    pub fn forward(&self, address: u64, bytes: u8, loaded: u64) -> u64 {
        let mut loaded = loaded.to_le_bytes();
        for entry in &self.entries {
            entry.span().forward(&entry.value.to_le_bytes(), Span { address, bytes }, &mut loaded);
        }
        u64::from_le_bytes(loaded)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_load_gets_each_byte_from_the_youngest_store_that_has_it() {
        let store = |address, bytes, value| BufferedStore { address, bytes, value };
        let buffer = StoreBuffer { entries: [store(98, 4, 0x4433_2211), store(101, 2, 0x6655)].into() };
        assert_eq!(buffer.forward(100, 4, 0xaaaa_aaaa), 0xaa66_5533);
        assert_eq!([90, 91, 102, 103].map(|address| buffer.overlaps(address, 8)), [false, true, true, false]);
    }
}
