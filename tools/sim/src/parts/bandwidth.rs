//! A stage that passes so many things in a cycle, in order.

pub struct Bandwidth {
    width: u32,
    /// The cycle of the latest, and how many have passed in it.
    cycle: u64,
    used: u32,
}

impl Bandwidth {
    pub fn new(width: u32) -> Bandwidth {
        Bandwidth { width, cycle: 0, used: 0 }
    }

    #[inline]
    pub fn cycle(&self) -> u64 {
        self.cycle
    }

    /// Passes `count` things, from `earliest` on. Gives the cycle of the last.
    #[inline]
    pub fn pass(&mut self, earliest: u64, count: u32) -> u64 {
        self.wait(earliest);
        self.used += count;
        while self.used > self.width {
            self.used -= self.width;
            self.cycle += 1;
        }
        self.cycle
    }

    /// Holds the latest thing until `cycle`, in which it takes a place again.
    #[inline]
    pub fn hold_latest(&mut self, cycle: u64) {
        if cycle > self.cycle {
            self.pass(cycle, 1);
        }
    }

    /// Passes nothing more in the cycle of the latest.
    #[inline]
    pub fn end_cycle(&mut self) {
        self.wait(self.cycle + u64::from(self.used > 0));
    }

    /// Passes nothing more before `cycle`.
    #[inline]
    pub fn wait(&mut self, cycle: u64) {
        if cycle > self.cycle {
            self.cycle = cycle;
            self.used = 0;
        }
    }
}
