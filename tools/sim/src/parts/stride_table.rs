//! A direct-mapped table of the distance between successive addresses of each access.

use crate::dispersal::SYLLABLE;

#[derive(Clone, Copy, Default)]
struct StrideEntry {
    code: u64,
    previous: u64,
    stride: u64,
    is_confident: bool,
}

pub struct StrideTable(Vec<StrideEntry>);

impl StrideTable {
    pub fn new(entries: u32) -> StrideTable {
        StrideTable(vec![StrideEntry::default(); entries as usize])
    }

    /// Learns that the step at `code` has accessed `address`. Gives the stride, if the table would have predicted that.
    #[inline]
    pub fn follow(&mut self, code: u64, address: u64) -> Option<i64> {
        let index = (code / SYLLABLE).checked_rem(self.0.len() as u64)?;
        let entry = &mut self.0[index as usize];
        if entry.code != code {
            *entry = StrideEntry { code, previous: address, stride: 0, is_confident: true };
            return None;
        }
        let stride = address.wrapping_sub(entry.previous);
        let is_right = entry.is_confident && stride == entry.stride;
        *entry = StrideEntry { code, previous: address, stride, is_confident: stride == entry.stride };
        is_right.then_some(stride as i64)
    }
}
