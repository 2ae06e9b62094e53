//! The cores. Each decides when an operation issues, and leaves the rest to the [`Pipeline`].
//!
//! They take operations in program order and work out a cycle for each, which is much faster than ticking a clock.

mod advance;
mod dependency_bits;
mod in_order;
mod multipass;
mod out_of_order;
mod runahead;
mod speculative_threads;
mod strand_tokens;
mod strands;
mod superscalar;
mod window;

use crate::design::Design;
use crate::parts::PredictedOp;
use crate::pipeline::Pipeline;
use crate::stream::Step;

pub(crate) trait Core: Send {
    /// Times `ops[0]`. The rest follow it, as far as a core may look ahead or to the end of the stream.
    fn time(&mut self, pipeline: &mut Pipeline, steps: &[Step], ops: &[PredictedOp]);

    /// The steps that follow are not those that came before.
    fn forget_code(&mut self, _pipeline: &mut Pipeline) {}

    /// Times the first `count` operations.
    fn run(&mut self, pipeline: &mut Pipeline, steps: &[Step], ops: &[PredictedOp], count: usize) {
        for first in 0..count {
            self.time(pipeline, steps, &ops[first..]);
        }
    }
}

/// A kind of core, as `--core` names it.
#[derive(Clone, Copy)]
pub struct CoreKind {
    pub name: &'static str,
    pub summary: &'static str,
    /// The built-in machine that suits it.
    machine: &'static str,
    pub(crate) build: fn(&Design, &mut Pipeline) -> Box<dyn Core>,
}

impl CoreKind {
    /// The first is the default.
    pub const ALL: &[CoreKind] = &[
        in_order::KIND,
        dependency_bits::KIND,
        runahead::KIND,
        multipass::KIND,
        strands::KIND,
        out_of_order::KIND,
        superscalar::KIND,
        speculative_threads::KIND,
    ];

    pub fn named(name: &str) -> Option<CoreKind> {
        CoreKind::ALL.iter().copied().find(|kind| kind.name == name)
    }

    /// The guest runs once, so cores side by side share a machine. One that asks for a special machine gets it.
    pub fn machine_for(cores: &[CoreKind]) -> &'static str {
        let usual = CoreKind::ALL[0].machine;
        cores.iter().map(|kind| kind.machine).find(|&machine| machine != usual).unwrap_or(usual)
    }
}
