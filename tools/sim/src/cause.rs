//! Why a cycle passed: Itanium 2's five causes of a stall, each divided further.

macro_rules! causes {
    ($($bucket:ident $bucket_name:literal { $($(#[$doc:meta])* $cause:ident $name:literal,)* })*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Bucket {
            $($bucket,)*
        }

        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Cause {
            $($($(#[$doc])* $cause,)*)*
        }

        impl Bucket {
            pub const ALL: &[Bucket] = &[$(Bucket::$bucket,)*];

            pub fn name(self) -> &'static str {
                [$($bucket_name,)*][self as usize]
            }

            pub fn causes(self) -> &'static [Cause] {
                match self {
                    $(Bucket::$bucket => &[$(Cause::$cause,)*],)*
                }
            }
        }

        impl Cause {
            pub const ALL: &[Cause] = &[$($(Cause::$cause,)*)*];

            pub fn name(self) -> &'static str {
                [$($($name,)*)*][self as usize]
            }
        }
    };
}

causes! {
    Issuing "issuing" {
        Issuing "issuing",
    }
    Flush "flush" {
        Mispredict "mispredict",
        /// A check of speculation failed.
        Recovery "recovery",
        /// A fault, a system call or a call on the runtime.
        Exception "exception",
    }
    MemoryPipeline "memory_pipeline" {
        DataTlb "data_tlb",
        MissLimit "miss_limit",
    }
    Scoreboard "scoreboard" {
        /// These four wait for a load that was served there.
        L1 "l1",
        L2 "l2",
        L3 "l3",
        Memory "memory",
        PrefetchBuffer "prefetch_buffer",
        /// The result of anything but a load.
        Operation "operation",
        /// A value or a token from another cluster.
        Crossing "crossing",
    }
    RegisterStack "register_stack" {
        Spill "spill",
        Fill "fill",
    }
    FrontEnd "front_end" {
        InstructionCache "instruction_cache",
        InstructionTlb "instruction_tlb",
        UnpreparedBranch "unprepared_branch",
    }
}

/// Cycles, by cause.
pub type Cycles = [u64; Cause::ALL.len()];

impl Bucket {
    pub fn share_of(self, cycles: &Cycles) -> u64 {
        self.causes().iter().map(|&cause| cycles[cause as usize]).sum()
    }
}

/// A cycle, with what to blame if something has to wait for it and the cluster where it happens. It orders by cycle.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(u64);

impl Moment {
    /// When a value that will not come is ready.
    pub const NEVER: Moment = Moment::new(1 << 55, Cause::Memory);

    #[inline]
    pub const fn new(cycle: u64, cause: Cause) -> Moment {
        Moment(cycle << 8 | (cause as u64) << 3)
    }

    /// A cycle that is no later than the first in which nothing has issued yet, so that nobody is blamed for it.
    #[inline]
    pub const fn at(cycle: u64) -> Moment {
        Moment::new(cycle, Cause::Operation)
    }

    #[inline]
    pub fn cycle(self) -> u64 {
        self.0 >> 8
    }

    #[inline]
    pub fn cause(self) -> Cause {
        Cause::ALL[usize::from(self.0 as u8 >> 3)]
    }

    /// Whether it is the return of a load that missed the first level.
    #[inline]
    pub fn is_miss(self) -> bool {
        matches!(self.cause(), Cause::L2 | Cause::L3 | Cause::Memory)
    }

    #[inline]
    pub fn plus(self, cycles: u64) -> Moment {
        Moment(self.0 + (cycles << 8))
    }

    #[inline]
    pub fn minus(self, cycles: u64) -> Moment {
        Moment(self.0.saturating_sub(cycles << 8))
    }

    #[inline]
    pub fn on(self, cluster: u8) -> Moment {
        Moment(self.0 & !7 | u64::from(cluster))
    }

    /// When it is known on `cluster`, if news takes `crossing` cycles to get there from another.
    #[inline]
    pub fn seen_from(self, cluster: u8, crossing: u64) -> Moment {
        if crossing == 0 || self.0 as u8 & 7 == cluster {
            self
        } else if self.is_miss() {
            self.plus(crossing)
        } else {
            Moment::new(self.cycle() + crossing, Cause::Crossing)
        }
    }
}
