//! What the dispatcher asks of tools and tells them. The Linux layer passes it on to each `Tool` and the `Driver`.

use std::ops::Range;
use std::sync::Arc;

use plait_frontend::form::InstructionMap;
use plait_frontend::instrument::Block;
use plait_frontend::ir::Region;
use plait_translator::{Hints, Pass, Technique, Techniques, Translation};

use super::{EngineKind, Options};
use crate::cpu::{Cpu, ExitReason, Locals, Log, Record};
use crate::interpreter::RegionRun;
use crate::tier::Tier;

bitflags::bitflags! {
    /// What a tool uses. Each has a cost, and so is provided only if some tool needs it.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Needs: u32 {
        /// [`Cpu::clock`] counts instructions. On the JIT that takes a register from the guest.
        const CLOCK = 1;
        /// The clock can also [stop a thread](crate::cpu::Clock::stop_after), which costs a test in each block.
        const DEADLINES = 1 << 1 | Self::CLOCK.bits();
        /// [`Block::count`].
        const COUNTERS = 1 << 2;
        /// Each exit of a hot region can also be told from the counters.
        const EXIT_COUNTERS = 1 << 3 | Self::COUNTERS.bits();
        /// [`Block::record`] and its like. Only one tool can have the buffer.
        const RECORDS = 1 << 4 | Self::CLOCK.bits();
        /// [`Block::accesses`] also has those of repeated string instructions, which then run an element at a time.
        const ACCESSES = 1 << 5 | Self::RECORDS.bits();
        /// Calls into Rust before chosen instructions.
        const CALLS = 1 << 6;
        /// To be told of each translation.
        const TRANSLATIONS = 1 << 7;
        /// To see even the system calls that translated code could make by itself, such as `getpid`.
        const EVERY_SYSCALL = 1 << 8;
        /// For a driver: to stop before chosen instructions.
        const BREAKPOINTS = 1 << 9;
        /// For a driver: to write-protect guest memory.
        const PAGE_PROTECTION = 1 << 10;
        /// For a driver: [`Dispatcher::run_with_sink`](super::Dispatcher::run_with_sink). The clock then runs, at no cost
        /// in operations. The JIT has no operations to show.
        const OPERATIONS = 1 << 11;
        /// To be told of hot regions alone, and not of their bundles. That costs far less than [`Needs::TRANSLATIONS`].
        const HOT_REGIONS = 1 << 12;
        /// [`Block::record_repetitions`].
        const REPETITIONS = 1 << 13 | Self::RECORDS.bits();
        /// Counters count only in a [scope](Block::open_scope), which the tool also keeps in [`Locals::set_scope`].
        const SCOPES = 1 << 14 | Self::COUNTERS.bits();
        /// [`Block::log`].
        const LOG = 1 << 15 | Self::RECORDS.bits();
        /// For a driver whose breakpoints depend on an instruction's bytes alone: to have code formed, kept and cached as
        /// it is without tools. With [`Needs::HOT_REGIONS`], the latest region for an address may then not be the one in use.
        const ORDINARY_CODE = 1 << 16;
    }
}

impl Needs {
    /// Whether blocks may have counters, records or the clock.
    pub(crate) fn instruments(self) -> bool {
        self.intersects(Needs::COUNTERS | Needs::CLOCK)
    }

    /// Whether the tool is told of translations in that tier.
    pub(crate) fn sees(self, tier: Tier) -> bool {
        self.contains(Needs::TRANSLATIONS) || self.contains(Needs::HOT_REGIONS) && tier == Tier::Hot
    }

    /// Whether translated code would be the same without the tool, apart from the breakpoints of ordinary code.
    pub(crate) fn leaves_code_alone(self) -> bool {
        let of_ordinary_code = Needs::ORDINARY_CODE | Needs::BREAKPOINTS | Needs::PAGE_PROTECTION | Needs::HOT_REGIONS;
        let harmless = if self.contains(Needs::ORDINARY_CODE) { of_ordinary_code } else { Needs::empty() };
        (self - harmless - Needs::EVERY_SYSCALL).is_empty()
    }

    /// Whether threads need counters and a buffer.
    pub(crate) fn has_counters(self) -> bool {
        self.contains(Needs::COUNTERS) || self.contains(Needs::RECORDS)
    }
}

/// What the guest has done to a range of addresses.
#[derive(Clone, Copy, Debug)]
pub enum Remap {
    Mapped {
        protection: i32,
        shared: bool,
    },
    Unmapped,
    Protected(i32),
    /// It now has the mapping that was at this address.
    MovedFrom(u64),
    /// Its contents were replaced.
    Changed,
}

/// A region that threads can now enter.
#[non_exhaustive]
pub struct TranslatedRegion<'a> {
    /// The guest address that it starts at.
    pub head: u64,
    pub tier: Tier,
    /// What the translator was given, with its instrumentation.
    pub lifted: &'a Region,
    pub hints: &'a Hints,
    pub translation: &'a Translation,
    /// Where the JIT has put it.
    pub host_code: Option<Range<u64>>,
}

/// `Tool` and `Driver` document the methods that they share with this.
#[allow(unused_variables)]
pub(crate) trait Hooks: Send + Sync {
    fn needs(&self) -> Needs;

    fn block_limit(&self, start: u64) -> u64 {
        u64::MAX
    }

    fn may_inline(&self, callee: u64) -> bool {
        true
    }

    fn instrument(&self, block: &mut Block, tier: Tier) {}

    fn drain(&self, records: &[Record], locals: &mut Locals) {}

    fn drain_with_log(&self, records: &[Record], log: Log, locals: &mut Locals) {}

    fn interrupted(&self, records: &[Record], cpu: &Cpu) {}

    fn wants_call(&self, address: u64, bytes: &[u8]) -> bool {
        false
    }

    fn call(&self, cpu: &mut Cpu) {}

    fn stops_before(&self, address: u64, bytes: &[u8]) -> bool {
        false
    }

    /// May change a whole region before the translator sees it.
    fn formed(&self, region: &mut Region, instruction_map: &dyn Fn(&Region) -> InstructionMap) {}

    fn rewrite(&self, lifted: &Region, hints: &Hints, translation: &mut Translation, tier: Tier) {}

    fn translated(&self, region: &TranslatedRegion) {}

    /// May carry out the run through an observed region, when the caller has given no sink.
    fn run_observed(&self, run: &RegionRun, cpu: &mut Cpu) -> Option<ExitReason> {
        None
    }

    fn remapped(&self, range: Range<u64>, remap: Remap) {}

    fn release_for_write(&self, range: Range<u64>) -> bool {
        false
    }
}

/// How code is translated and run. It changes only when all translations are dropped.
pub(super) struct Configuration {
    pub options: Options,
    /// Each with its own needs.
    hooks: Vec<(Needs, Arc<dyn Hooks>)>,
    /// Those of all the hooks together.
    pub needs: Needs,
}

/// Whether cold code is made to sample the values that it sees.
pub(super) fn samples_values(techniques: Techniques) -> bool {
    techniques.has(Technique::ValuePrediction) || techniques.has(Technique::WidthPacking)
}

impl Configuration {
    pub fn new(options: Options, tools: &[Arc<dyn Hooks>]) -> Configuration {
        let all = tools.iter().cloned().chain(crate::compat::hooks_for_deprecated_fields(&options));
        let hooks: Vec<_> = all.map(|hooks| (hooks.needs(), hooks)).collect();
        let needs = hooks.iter().fold(Needs::empty(), |all, (needs, _)| all | *needs);
        Configuration { options, hooks, needs }
    }

    /// The JIT reads only operations, so bundles that leave those in order are made only for someone else's sake.
    pub fn reads_bundles(&self) -> bool {
        self.options.kind != EngineKind::Jit || self.needs.contains(Needs::TRANSLATIONS)
    }

    /// Whether hot regions get synchronization bits: for the strand engine, or for a tool that has asked to measure them.
    pub fn reads_sync_bits(&self) -> bool {
        let is_observed = self.needs.intersects(Needs::OPERATIONS | Needs::TRANSLATIONS);
        self.options.kind == EngineKind::Strand || self.options.measures && is_observed
    }

    pub fn is_interpreted(&self) -> bool {
        self.options.kind != EngineKind::Jit || self.needs.contains(Needs::OPERATIONS)
    }

    /// Whether a cold region may have several blocks. Tools, the interpreters and the sampling of values expect one.
    pub fn translates_ahead(&self) -> bool {
        let is_watched = !self.is_plain() || self.needs.contains(Needs::TRANSLATIONS);
        self.options.kind == EngineKind::Jit && self.options.chaining && !is_watched && !self.samples_values()
    }

    pub fn samples_values(&self) -> bool {
        samples_values(self.options.techniques)
    }

    /// Whether hot regions guard the likely targets of indirect jumps. Tools follow the jumps as the guest has them.
    pub fn guards_targets(&self) -> bool {
        let Options { techniques, machine, .. } = &self.options;
        self.is_plain() && techniques.optimise_for(machine) && techniques.runs(Pass::IndirectTargets)
    }

    /// Whether a thread has nothing to prepare before translated code, or to settle after it.
    pub fn is_plain(&self) -> bool {
        !self.needs.intersects(Needs::COUNTERS | Needs::CLOCK | Needs::OPERATIONS)
    }

    /// Whether rewritten code may get back an earlier translation. A tool that is told of translations takes the latest
    /// for an address to be the one that runs.
    pub fn keeps_versions(&self) -> bool {
        let is_followed = self.needs.sees(Tier::Hot) && !self.needs.leaves_code_alone();
        self.options.kind == EngineKind::Jit && self.options.chaining && !is_followed
    }

    /// The hooks that have asked for all of `wanted`.
    pub fn hooks_with(&self, wanted: Needs) -> impl Iterator<Item = &dyn Hooks> {
        self.hooks.iter().filter(move |(needs, _)| needs.contains(wanted)).map(|(_, hooks)| hooks.as_ref())
    }

    /// The hooks that are told of translations in that tier.
    pub fn hooks_that_see(&self, tier: Tier) -> impl Iterator<Item = &dyn Hooks> {
        self.hooks.iter().filter(move |(needs, _)| needs.sees(tier)).map(|(_, hooks)| hooks.as_ref())
    }

    pub fn hooks(&self) -> impl Iterator<Item = &dyn Hooks> {
        self.hooks_with(Needs::empty())
    }
}
