//! Lets a tool see the stream of operations that the EPIC core executes.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use plait_frontend::form::Itinerary;
use plait_frontend::ir::TraceId;
use plait_translator::{Samples, Translation};

use super::Leave;
use crate::cpu::Cpu;
use crate::interpret::{Observer, Program};

/// Takes over a thread's runs through regions, if it is [`Cpu::watcher`] and [`Options::watched`](super::Options) is set.
pub trait Watcher: Send {
    /// Must take the tour once.
    fn watch(&mut self, tour: &Tour, cpu: &mut Cpu) -> Leave;
}

/// What a watcher is told of a region.
pub struct Watched {
    /// No other region of the process has had it.
    pub number: u64,
    pub is_hot: bool,
    pub translation: Translation,
    pub itinerary: Itinerary,
    /// The operations that access plait's own samples, whose addresses differ from run to run.
    pub probes: Vec<usize>,
}

impl Watched {
    pub(super) fn new(translation: &Translation, itinerary: Itinerary, samples: &Samples, is_hot: bool) -> Watched {
        static NUMBERS: AtomicU64 = AtomicU64::new(0);
        let code = &translation.code;
        let is_probe = |&op: &usize| samples.are_accessed_by(&code.ops[op], code[code.ops[op].site].address);
        let probes = (0..code.ops.len()).filter(is_probe).collect();
        Watched {
            number: NUMBERS.fetch_add(1, Ordering::Relaxed),
            is_hot,
            translation: translation.clone(),
            itinerary,
            probes,
        }
    }
}

/// One run through a region, which has yet to begin.
pub struct Tour<'a> {
    pub region: &'a Watched,
    pub entry: TraceId,
    pub(super) program: &'a Program,
    pub(super) retired: &'a AtomicBool,
}

impl Tour<'_> {
    pub fn take(&self, cpu: &mut Cpu, observer: &mut impl Observer) -> Leave {
        let left = self.program.run_observed(self.entry, cpu, self.retired, observer);
        left.unwrap_or_else(|deadlock| panic!("{deadlock}"))
    }
}
