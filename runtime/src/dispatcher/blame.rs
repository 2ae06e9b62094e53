//! Ends speculation that keeps failing.
//!
//! An instruction that is blamed is no longer speculated. But the JIT also deoptimises where it cannot keep track of a region's
//! speculation, and can then only guess which instruction to blame. So a second blame ends all speculation around that one.

use plait_frontend::ir::Region;
use plait_translator::Hints;
use rustc_hash::FxHashSet;

#[derive(Default)]
pub struct BlamedTwice(FxHashSet<u64>);

impl BlamedTwice {
    pub fn blame(&mut self, address: u64, hints: &mut Hints) {
        if hints.failed_sites.contains(&address) {
            self.0.insert(address);
        }
        hints.blame(address);
    }

    /// As [`Hints::for_region`].
    pub fn hints_for(&self, region: &Region, hints: &Hints) -> Hints {
        let mut hints = hints.for_region(region);
        if hints.failed_sites.iter().any(|address| self.0.contains(address)) {
            hints.failed_sites.extend(region.sites.iter().map(|site| site.address));
        }
        hints
    }
}

#[cfg(test)]
mod tests {
    use plait_frontend::ir::Site;

    use super::*;

    #[test]
    fn a_second_blame_covers_the_regions_that_have_the_instruction() {
        let region = |addresses: [u64; 2]| {
            let mut region = Region::default();
            region.sites.extend(addresses.map(|address| Site::new(address, 1)));
            region
        };
        let (mut twice, mut hints) = (BlamedTwice::default(), Hints::default());
        let mut failed_after_blame = || {
            twice.blame(1, &mut hints);
            [[1, 2], [2, 3]].map(|addresses| twice.hints_for(&region(addresses), &hints).failed_sites.len())
        };
        assert_eq!(failed_after_blame(), [1, 0]);
        assert_eq!(failed_after_blame(), [2, 0]);
    }
}
