//! The optimiser's passes, which `--enable` and `--disable` name as they do techniques.

use std::ops::{AddAssign, Index, IndexMut};

use serde::ser::{Serialize, SerializeMap, Serializer};

macro_rules! passes {
    ($($pass:ident $name:literal $counter:literal $summary:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Pass {
            $(#[doc = $summary] $pass,)*
        }

        impl Pass {
            pub const ALL: &[Pass] = &[$(Pass::$pass,)*];

            pub fn name(self) -> &'static str {
                [$($name,)*][self as usize]
            }

            /// What it does, in one line.
            pub fn summary(self) -> &'static str {
                [$($summary,)*][self as usize]
            }

            /// What its count is called in statistics.
            fn counter(self) -> &'static str {
                [$($counter,)*][self as usize]
            }
        }
    };
}

passes! {
    Inlining "inlining" "inlined_calls" "Inlines callees that themselves call, and does not count stack traffic in their size",
    IndirectTargets "indirect-targets" "guarded_targets" "Makes indirect jumps and calls direct, behind a guard on their likely targets",
    Constants "constants" "folded_constants" "Computes operations and decides branches whose operands are known",
    Subexpressions "subexpressions" "reused_results" "Reuses the result of an earlier operation with the same operands",
    Forwarding "forwarding" "forwarded_accesses" "Serves loads from earlier stores and loads, and drops stores that change nothing",
    Sinking "sinking" "sunk_stores" "Puts off stores to the frames that a region pushes, until something could see them",
    Invariants "invariants" "peeled_loops" "Peels a loop's first iteration, so that the rest reuse its invariant results",
    DeadCode "dead-code" "dead_operations" "Drops operations whose results and flags nothing sees",
    RareExits "rare-exits" "rare_exits" "Leaves the state at exits that have never been taken in snapshots, with no code",
    CostModel "cost-model" "unchanged_regions" "Leaves a region as it came unless optimising makes it cheaper",
}

/// How often each pass has had an effect.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PassCounts([u64; Pass::ALL.len()]);

impl Index<Pass> for PassCounts {
    type Output = u64;

    fn index(&self, pass: Pass) -> &u64 {
        &self.0[pass as usize]
    }
}

impl IndexMut<Pass> for PassCounts {
    fn index_mut(&mut self, pass: Pass) -> &mut u64 {
        &mut self.0[pass as usize]
    }
}

impl AddAssign for PassCounts {
    fn add_assign(&mut self, more: PassCounts) {
        for &pass in Pass::ALL {
            self[pass] += more[pass];
        }
    }
}

impl Serialize for PassCounts {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(Some(Pass::ALL.len()))?;
        for &pass in Pass::ALL {
            map.serialize_entry(pass.counter(), &self[pass])?;
        }
        map.end()
    }
}
