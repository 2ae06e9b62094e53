//! What the translator is given, and what it makes.

use plait_frontend::ir::Region;
use rustc_hash::FxHashSet;

use crate::bundle::{Bundle, Schedule};
use crate::strand::Strands;
use crate::{Counts, Samples, Stream};

/// A region in all its forms. Its vectors are reused from one translation to the next.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Translation {
    /// The operations. Once translated, they are in the order of the bundles' slots. Traces keep their indices, and
    /// those that the translator adds come after them.
    pub code: Region,
    pub bundles: Vec<Bundle>,
    /// One for each trace.
    pub schedules: Vec<Schedule>,
    /// After the hot route, the cycle in which each operation issues, counted from the start of its trace.
    pub issue_cycles: Vec<u32>,
    pub strands: Strands,
    /// Each with the index of its load, in order.
    pub streams: Vec<(usize, Stream)>,
    /// The part of [`Translation::counts`] that cannot be read off the code.
    pub motions: Counts,
}

/// What the runtime knows that bears on a hot translation.
#[derive(Clone, Debug, Default)]
pub struct Hints {
    /// Whether another thread or process may see the guest's memory, or one page may have two addresses.
    pub memory_is_shared: bool,
    /// The addresses of guest instructions whose speculation keeps failing.
    pub failed_sites: FxHashSet<u64>,
    pub samples: Samples,
    /// Leaves [`Translation::strands`] empty. The bundles mean the same, and come sooner.
    pub omit_sync_bits: bool,
    /// Lets a sink of operations follow the guest's path: a branch that is converted away leaves a `safepoint` whose
    /// address is the flags that decided it.
    pub shows_every_branch: bool,
}

impl Hints {
    /// A copy with only what bears on `region`.
    pub fn for_region(&self, region: &Region) -> Hints {
        let addresses = region.sites.iter().map(|site| site.address);
        let failed_sites = addresses.filter(|address| self.failed_sites.contains(address)).collect();
        Hints { failed_sites, samples: self.samples.of(region), ..*self }
    }

    /// Notes that speculation about the instruction at `address` keeps failing. Its sampled values are distrusted first.
    pub fn blame(&mut self, address: u64) {
        if !self.samples.distrust(address) {
            self.failed_sites.insert(address);
        }
    }
}

impl Translation {
    pub fn clear(&mut self) {
        self.code.clear();
        self.clear_forms();
    }

    /// Clears everything but the code.
    pub(crate) fn clear_forms(&mut self) {
        self.bundles.clear();
        self.schedules.clear();
        self.issue_cycles.clear();
        self.strands.clear();
        self.streams.clear();
        self.motions = Counts::default();
    }

    /// The bundles of the trace with this index.
    pub fn bundles_of(&self, trace: usize) -> &[Bundle] {
        let range = &self.schedules[trace].bundles;
        &self.bundles[range.start as usize..range.end as usize]
    }
}
