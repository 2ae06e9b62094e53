//! A queue of a fixed size, whose entries are taken and given back in order.

pub struct Ring<T> {
    entries: Vec<T>,
    oldest: usize,
}

impl<T: Copy + Default> Ring<T> {
    /// `size` is at least 1.
    pub fn new(size: u32) -> Ring<T> {
        Ring { entries: vec![T::default(); size as usize], oldest: 0 }
    }

    /// The entry that the next must replace.
    #[inline]
    pub fn oldest(&self) -> T {
        self.entries[self.oldest]
    }

    #[inline]
    pub fn push(&mut self, entry: T) {
        self.entries[self.oldest] = entry;
        self.oldest = if self.oldest + 1 == self.entries.len() { 0 } else { self.oldest + 1 };
    }

    pub fn youngest_first(&self) -> impl Iterator<Item = &T> {
        let (younger, older) = self.entries.split_at(self.oldest);
        older.iter().chain(younger).rev()
    }
}
