//! The released ways to record a profile.

use plait_symbols::Pattern;
use plait_tool::Spool;

use super::Profile;
use crate::assemble::Assembler;
use crate::record::{Code, Counts, HeldObjects, Recorder, Recording};

#[deprecated = "use `Recording`"]
#[derive(Default)]
pub struct Wanted {
    pub only_in: Option<String>,
    pub stacks: bool,
}

impl Recorder {
    #[deprecated = "use `Recorder::of`"]
    pub fn new(spool: Spool, wanted: Wanted, write_up: impl Fn(Counts) -> Vec<u8> + Send + Sync + 'static) -> Recorder {
        let patterns = wanted.only_in.iter().map(|name| Pattern::source(name)).collect();
        Recorder::of(
            Recording { patterns, stacks: wanted.stacks, code: Code::All, ..Recording::default() },
            spool,
            write_up,
        )
    }
}

impl Counts<'_> {
    #[deprecated = "use `Counts::part`, and an `Assembler`"]
    pub fn profile(self, details: bool) -> Profile {
        let code = if details { Code::All } else { Code::None };
        let mut assembler =
            Assembler::new(Recording { patterns: self.patterns().to_vec(), code, ..Recording::default() });
        assembler.add(self.part());
        Profile::from(&assembler.finish(&mut HeldObjects::default()))
    }
}
