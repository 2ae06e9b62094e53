//! Released names that have since been replaced. Nothing in plait uses them.
#![allow(deprecated)]

mod budget;
mod former;

pub mod form {
    pub use super::budget::{GREATEST_OVERDRAFT, charge_budget};
    pub use super::former::{Code, Former};
    #[deprecated = "renamed `BlockCounts`"]
    pub use crate::form::BlockCounts as Heat;
    #[deprecated = "renamed `MapEntry`"]
    pub use crate::form::MapEntry as Waypoint;

    #[deprecated = "renamed `InstructionMap`"]
    pub type Itinerary = crate::form::InstructionMap;

    #[deprecated = "use `instrument`"]
    pub mod counting {
        pub use crate::compat::former::Census;
        pub use crate::instrument::remove_instrumentation as remove_counting;
        use crate::ir::Op;

        pub fn run_of(op: &Op) -> Option<u32> {
            crate::call_events::block_begun_by(op).map(|block| block.0)
        }
    }

    #[deprecated = "use `call_events`"]
    pub mod notes {
        use std::ops::Range;

        pub use crate::call_events::{CallSite as Passage, EventKind as Kind, EventTag as Subject};
        use crate::ir::{Append, Op};

        impl Kind {
            #[allow(non_upper_case_globals)]
            pub const Run: Kind = Kind::Block;
        }

        impl Subject {
            pub fn of(note: &Op) -> Subject {
                Subject(note.b.constant().unwrap_or(0) as u32)
            }
        }

        pub fn unnoted_values(note: &Op) -> Option<Range<u64>> {
            Append::of(note)?.unless_within
        }
    }
}
