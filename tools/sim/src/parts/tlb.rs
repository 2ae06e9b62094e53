//! A translation lookaside buffer of two levels.

use plait_translator::machine::Parts;

use super::lru::Lru;

pub struct Tlb {
    page_shift: u32,
    /// None if it never misses.
    levels: Option<[Lru<()>; 2]>,
    penalties: [u64; 2],
}

impl Tlb {
    pub fn new(parts: &Parts) -> Tlb {
        let levels =
            (parts.tlb1_entries > 0).then(|| [parts.tlb1_entries, parts.tlb2_entries].map(Lru::fully_associative));
        Tlb {
            page_shift: parts.page.ilog2(),
            levels,
            penalties: [parts.tlb2_penalty, parts.walk_penalty].map(u64::from),
        }
    }

    /// The cycles lost, if the first level misses.
    #[inline]
    pub fn translate(&mut self, address: u64) -> Option<u64> {
        let [first, second] = self.levels.as_mut()?;
        let page = address >> self.page_shift;
        if first.get(page).is_some() {
            return None;
        }
        first.insert(page, ());
        Some(if walks(second, page) { self.penalties[1] } else { self.penalties[0] })
    }

    /// The same for an access that goes straight to the second level, and so loses only a walk.
    pub fn translate_in_second(&mut self, address: u64) -> Option<u64> {
        let [_, second] = self.levels.as_mut()?;
        walks(second, address >> self.page_shift).then_some(self.penalties[1])
    }
}

fn walks(second: &mut Lru<()>, page: u64) -> bool {
    let is_absent = second.get(page).is_none();
    if is_absent {
        second.insert(page, ());
    }
    is_absent
}
