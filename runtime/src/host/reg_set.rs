//! Sets of registers.

use plait_frontend::ir::Reg;

#[derive(Clone, Copy, Default, PartialEq)]
pub struct RegSet([u64; Reg::COUNT / 64]);

impl RegSet {
    #[inline]
    pub fn contains(&self, reg: Reg) -> bool {
        self.0[reg.index() / 64] >> (reg.index() % 64) & 1 == 1
    }

    #[inline]
    pub fn insert(&mut self, reg: Reg) {
        self.0[reg.index() / 64] |= 1 << (reg.index() % 64);
    }

    #[inline]
    pub fn remove(&mut self, reg: Reg) {
        self.0[reg.index() / 64] &= !(1 << (reg.index() % 64));
    }

    /// An operation's registers come from flattened iterators, over which `for_each` is quicker than `for`.
    pub fn extend(&mut self, regs: impl IntoIterator<Item = Reg>) {
        regs.into_iter().for_each(|reg| self.insert(reg));
    }

    pub fn remove_all(&mut self, regs: impl Iterator<Item = Reg>) {
        regs.for_each(|reg| self.remove(reg));
    }

    pub fn union_with(&mut self, other: &RegSet) {
        for (word, more) in self.0.iter_mut().zip(&other.0) {
            *word |= more;
        }
    }

    pub fn iter(mut self) -> impl Iterator<Item = Reg> {
        let mut at = 0;
        std::iter::from_fn(move || {
            at += self.0[at..].iter().position(|&word| word != 0)?;
            let reg = Reg::from_index(at * 64 + self.0[at].trailing_zeros() as usize);
            self.remove(reg);
            Some(reg)
        })
    }
}
