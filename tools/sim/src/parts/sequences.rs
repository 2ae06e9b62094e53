//! The units that are held by operations which take several slots, such as divisions.

use super::{Calendar, each_bit};

#[derive(Clone, Default)]
pub struct Sequences {
    /// One for each unit.
    calendars: [Calendar; u32::BITS as usize],
}

impl Sequences {
    /// The first cycle from `earliest` at which some of `units` have so many `slots` in a row, and which those are.
    pub fn first_free(&self, earliest: u64, units: u32, slots: u8) -> (u64, u32) {
        let mut best = (u64::MAX, 0);
        for unit in each_bit(units) {
            let cycle = self.calendars[unit].first_gap(earliest, slots.into());
            if cycle <= best.0 {
                best = (cycle, if cycle == best.0 { best.1 } else { 0 } | 1 << unit);
            }
        }
        best
    }

    pub fn clear(&mut self) {
        self.calendars.iter_mut().for_each(Calendar::clear);
    }

    /// Holds one of `units` from `cycle`.
    pub fn hold(&mut self, cycle: u64, units: u32, slots: u8) {
        let (_, free) = self.first_free(cycle, units, slots);
        self.calendars[free.trailing_zeros() as usize].reserve(cycle, slots.into());
    }
}
