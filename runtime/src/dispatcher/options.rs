//! What the dispatcher can be told.

use std::ops::RangeInclusive;
use std::sync::Arc;

use plait_translator::Techniques;
use plait_translator::machine::Machine;

use crate::assists::Model;
use crate::host::CodeCache;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum EngineKind {
    /// Compiles bundles to host code.
    #[default]
    Jit,
    /// Interprets bundles.
    Epic,
    /// Interprets strands, in the order that the scoreboard allows.
    Strand,
}

impl EngineKind {
    pub const ALL: [EngineKind; 3] = [EngineKind::Jit, EngineKind::Epic, EngineKind::Strand];

    pub fn name(self) -> &'static str {
        ["jit", "epic", "strand"][self as usize]
    }
}

#[derive(Clone)]
pub struct Options {
    pub kind: EngineKind,
    pub machine: Machine,
    pub techniques: Techniques,
    /// The guest's CPU.
    pub model: Model,
    pub seed: u64,
    /// The cap on translated code, within [`Options::CACHE_SIZES`].
    pub cache_bytes: usize,
    /// How often a block runs before the region around it is optimised.
    pub hot_threshold: u32,
    /// Whether to count and time translations. A tool that sees translations then gets their synchronization bits too.
    pub measures: bool,
    #[deprecated = "a driver asks for `Needs::OPERATIONS`"]
    pub watched: bool,
    #[deprecated = "a tool asks for `Needs::DEADLINES`"]
    pub budgeted: bool,
    #[deprecated = "a tool asks for `Needs::COUNTERS`"]
    pub counted: bool,
    /// Whether one region may go straight on to the next.
    pub chaining: bool,
    /// System calls that translated code may make by itself. None of them waits, touches memory or has four arguments.
    pub direct_syscalls: &'static [i64],
    #[deprecated = "use a `Tool` or a `Driver`"]
    #[allow(deprecated)]
    pub monitors: Vec<Arc<dyn crate::compat::Monitor>>,
}

impl Options {
    pub const CACHE_SIZES: RangeInclusive<usize> = CodeCache::SIZES;
    pub const DEFAULT_CACHE_BYTES: usize = 256 << 20;
    pub const DEFAULT_HOT_THRESHOLD: u32 = 1500;

    /// The defaults, with the machine's own choice of techniques.
    #[allow(deprecated)]
    pub fn new(kind: EngineKind, machine: Machine, model: Model) -> Options {
        let known = machine.techniques.iter().filter_map(|name| name.parse().ok());
        Options {
            kind,
            techniques: Techniques::default_for(&machine).unwrap_or_else(|_| known.collect()),
            machine,
            model,
            seed: 0,
            cache_bytes: Options::DEFAULT_CACHE_BYTES,
            hot_threshold: Options::DEFAULT_HOT_THRESHOLD,
            measures: false,
            watched: false,
            budgeted: false,
            counted: false,
            chaining: true,
            direct_syscalls: &[],
            monitors: Vec::new(),
        }
    }
}
