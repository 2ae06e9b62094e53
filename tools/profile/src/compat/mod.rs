//! Released names that have since been replaced. Nothing in plait uses them.
#![allow(deprecated)]

pub(crate) mod compare;
pub(crate) mod record;
mod render;
pub mod saved;
mod sum;

pub use saved::Profile;

#[deprecated = "use the crate `plait-symbols`"]
pub mod symbols {
    pub use plait_symbols::*;
}

#[deprecated = "use the crate `plait-tool`"]
pub use plait_tool::{Parts, Spool};

impl plait_runtime::linux::Observer for crate::record::Recorder {
    fn tools(&self) -> plait_runtime::linux::Tools {
        self.tools()
    }
}
