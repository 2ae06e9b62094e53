//! When something happens, and why it is no sooner.

use crate::cause::Cause;

/// The fields of a timestamp, from the lowest: the cluster, the cause and the cycle.
const CLUSTER_MASK: u64 = 7;
const CAUSE_SHIFT: u32 = 3;
const CYCLE_SHIFT: u32 = 8;

const _: () = assert!(Cause::ALL.len() <= 1 << (CYCLE_SHIFT - CAUSE_SHIFT));

pub const MAX_CLUSTERS: u8 = CLUSTER_MASK as u8 + 1;

/// A cycle, with what to blame if something has to wait for it and the cluster where it happens. It orders by cycle.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp(u64);

impl Timestamp {
    /// When a value that will not come is ready.
    pub const NEVER: Timestamp = Timestamp::new(1 << 55, Cause::Memory);

    #[inline]
    pub const fn new(cycle: u64, cause: Cause) -> Timestamp {
        Timestamp(cycle << CYCLE_SHIFT | (cause as u64) << CAUSE_SHIFT)
    }

    /// A cycle that is no later than the first in which nothing has issued yet, so that nobody is blamed for it.
    #[inline]
    pub const fn at(cycle: u64) -> Timestamp {
        Timestamp::new(cycle, Cause::Operation)
    }

    #[inline]
    pub fn cycle(self) -> u64 {
        self.0 >> CYCLE_SHIFT
    }

    #[inline]
    pub fn cause(self) -> Cause {
        Cause::ALL[usize::from(self.0 as u8 >> CAUSE_SHIFT)]
    }

    /// Whether it is the return of a load that missed the first level.
    #[inline]
    pub fn is_miss(self) -> bool {
        matches!(self.cause(), Cause::L2 | Cause::L3 | Cause::Memory | Cause::OtherCache)
    }

    #[inline]
    pub fn plus(self, cycles: u64) -> Timestamp {
        Timestamp(self.0 + (cycles << CYCLE_SHIFT))
    }

    #[inline]
    pub fn minus(self, cycles: u64) -> Timestamp {
        Timestamp(self.0.saturating_sub(cycles << CYCLE_SHIFT))
    }

    #[inline]
    pub fn on(self, cluster: u8) -> Timestamp {
        Timestamp(self.0 & !CLUSTER_MASK | u64::from(cluster))
    }

    #[inline]
    pub fn cluster(self) -> u8 {
        (self.0 & CLUSTER_MASK) as u8
    }

    /// When it is known on `cluster`, if a signal takes `crossing` cycles to get there from another.
    #[inline]
    pub fn seen_from(self, cluster: u8, crossing: u64) -> Timestamp {
        if crossing == 0 || self.cluster() == cluster {
            self
        } else if self.is_miss() {
            self.plus(crossing)
        } else {
            Timestamp::new(self.cycle() + crossing, Cause::Crossing)
        }
    }
}
