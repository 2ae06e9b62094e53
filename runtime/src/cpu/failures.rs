//! Counts failed speculation, and notices the sites where it keeps failing.

use plait_frontend::ir::Site;

/// One thread's counts.
#[repr(C)]
pub struct Failures {
    /// How often `chk.s` went to recovery.
    pub nat_recoveries: u64,
    /// How often `chk.a` or `ld.c` found no entry.
    pub alat_misses: u64,
    /// How often `chk.v` went to recovery.
    pub value_mispredictions: u64,
    /// How often a packed pair was replayed at full width.
    pub width_replays: u64,
    /// The address of a guest instruction that keeps failing, or 0.
    pub(crate) failing: u64,
    /// Failures by a hash of their site. The one that makes a count wrap names its site as failing.
    pub(crate) by_site: [u8; 256],
}

impl Default for Failures {
    fn default() -> Failures {
        Failures {
            nat_recoveries: 0,
            alat_misses: 0,
            value_mispredictions: 0,
            width_replays: 0,
            failing: 0,
            by_site: [0; 256],
        }
    }
}

impl Failures {
    /// The address to blame, unless the site is no guest instruction and so cannot be translated again.
    fn blamed(site: &Site) -> Option<u64> {
        (site.length > 0).then_some(site.address)
    }

    fn bucket(site: u64) -> usize {
        usize::from((site ^ site >> 8) as u8)
    }

    /// Notes a wrong guess, which costs far more than a right one saves.
    pub(crate) fn blame(&mut self, site: &Site) {
        if let Some(site) = Failures::blamed(site) {
            self.blame_address(site);
        }
    }

    /// It wraps round, and other sites may share it.
    pub(crate) fn blames_of(&self, site: &Site) -> u8 {
        self.by_site[Failures::bucket(site.address)]
    }

    pub(crate) fn blame_address(&mut self, site: u64) {
        let count = &mut self.by_site[Failures::bucket(site)];
        *count = count.wrapping_add(1);
        if *count == 0 {
            self.failing = site;
        }
    }

    pub(crate) fn take_failing(&mut self) -> Option<u64> {
        Some(std::mem::take(&mut self.failing)).filter(|&site| site != 0)
    }
}
