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
        /// A load had passed a store to the same bytes.
        Replay "replay",
        /// A speculative thread had read a word before an older one wrote it.
        Violation "violation",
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
        /// The load's line had been written by another processor.
        OtherCache "other_cache",
        PrefetchBuffer "prefetch_buffer",
        /// The result of anything but a load.
        Operation "operation",
        /// A value from another cluster.
        Crossing "crossing",
        /// A destination whose old value has not been freed.
        SyncBit "sync_bit",
        Token "token",
        /// A store that the load is predicted to need.
        StoreSet "store_set",
        /// A value from an older speculative thread, or its end.
        OlderThread "older_thread",
    }
    RegisterStack "register_stack" {
        Spill "spill",
        Fill "fill",
    }
    FrontEnd "front_end" {
        InstructionCache "instruction_cache",
        InstructionTlb "instruction_tlb",
        UnpreparedBranch "unprepared_branch",
        /// A taken branch has fewer slots than its target needs cycles.
        BranchDelay "branch_delay",
        /// Operations are on their way into the scheduler.
        Launch "launch",
        FullHeads "full_heads",
        FullScheduler "full_scheduler",
    }
}

/// Cycles, by cause.
pub type Cycles = [u64; Cause::ALL.len()];

impl Bucket {
    pub fn share_of(self, cycles: &Cycles) -> u64 {
        self.causes().iter().map(|&cause| cycles[cause as usize]).sum()
    }
}
