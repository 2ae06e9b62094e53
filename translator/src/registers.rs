//! Sets and maps of registers that cost nothing to clear.

use plait_frontend::ir::Reg;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct RegSet([u64; Reg::COUNT / 64]);

impl RegSet {
    pub fn contains(&self, reg: Reg) -> bool {
        self.0[reg.index() / 64] >> (reg.index() % 64) & 1 == 1
    }

    pub fn insert(&mut self, reg: Reg) {
        self.0[reg.index() / 64] |= 1 << (reg.index() % 64);
    }

    /// Inserts `reg`, and says whether it was there already.
    pub fn replace(&mut self, reg: Reg) -> bool {
        let was_there = self.contains(reg);
        self.insert(reg);
        was_there
    }

    pub fn remove(&mut self, reg: Reg) {
        self.0[reg.index() / 64] &= !(1 << (reg.index() % 64));
    }

    pub fn iter(&self) -> impl Iterator<Item = Reg> {
        self.0.iter().enumerate().flat_map(|(word, &bits)| ones(bits).map(move |bit| Reg::from_index(word * 64 + bit)))
    }
}

impl Extend<Reg> for RegSet {
    fn extend<I: IntoIterator<Item = Reg>>(&mut self, registers: I) {
        for reg in registers {
            self.insert(reg);
        }
    }
}

/// The positions of the set bits, lowest first.
pub(crate) fn ones(bits: u64) -> impl Iterator<Item = usize> {
    let nonzero = |bits: u64| (bits != 0).then_some(bits);
    std::iter::successors(nonzero(bits), move |bits| nonzero(bits & (bits - 1)))
        .map(|bits| bits.trailing_zeros() as usize)
}

/// A value for every register, which is the default until it is set.
#[derive(Clone)]
pub(crate) struct RegMap<T> {
    /// An entry counts only if it was made in the current epoch.
    entries: Box<[(u32, T); Reg::COUNT]>,
    epoch: u32,
}

impl<T: Copy + Default> Default for RegMap<T> {
    fn default() -> RegMap<T> {
        RegMap { entries: Box::new([(0, T::default()); Reg::COUNT]), epoch: 0 }
    }
}

impl<T: Copy + Default> RegMap<T> {
    pub fn clear(&mut self) {
        match self.epoch.checked_add(1) {
            Some(next) => self.epoch = next,
            None => *self = RegMap::default(),
        }
    }

    #[inline]
    pub fn get(&self, reg: Reg) -> T {
        let (epoch, value) = self.entries[reg.index()];
        if epoch == self.epoch { value } else { T::default() }
    }

    #[inline]
    pub fn at(&mut self, reg: Reg) -> &mut T {
        let entry = &mut self.entries[reg.index()];
        if entry.0 != self.epoch {
            *entry = (self.epoch, T::default());
        }
        &mut entry.1
    }
}
