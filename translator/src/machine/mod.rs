//! Machine descriptions: the data that drives the scheduler, the bundle checker and the cycle models.

mod classes;
mod demand;
mod file;
mod parts;
mod setting;
mod template;

use std::{fmt, fs, io};

pub use classes::{CLASSES, ClassSet, class_name};
pub use demand::Demand;
pub use parts::{CoreSizes, MemorySystem, Parts, Predictor};
use plait_frontend::ir::{Bank, Class, Op};
pub use setting::{BadSetting, Setting};
pub use template::{Slot, Template};

use crate::bundle::has_units;
use crate::read_source;

/// The descriptions that are built in, by name.
pub const BUILT_IN: &[(&str, &str)] = &[
    ("host", include_str!("../../machines/host.toml")),
    ("zen5", include_str!("../../machines/zen5.toml")),
    ("itanium", include_str!("../../machines/itanium.toml")),
    ("itanium2", include_str!("../../machines/itanium2.toml")),
    ("elbrus", include_str!("../../machines/elbrus.toml")),
    ("c62x", include_str!("../../machines/c62x.toml")),
    ("strands", include_str!("../../machines/strands.toml")),
    ("strand-tokens", include_str!("../../machines/strand-tokens.toml")),
];

/// So that a set of units is a `u32`.
pub(crate) const MAX_UNITS: usize = 32;

/// How [`CoreSizes`] first stood in the [identity](Machine::identity) of a machine that retires in order.
const FIRST_SIZES: &str = ", sizes: CoreSizes { heads: 32, launches: 4, renames: 8, scheduler: 32, window: 128, \
    loads: 48, stores: 32, store_sets: 1024 }";

/// No description comes near this, so a longer file is something else.
const LARGEST_FILE: usize = 1 << 20;

#[derive(Clone, Debug, PartialEq)]
pub struct Machine {
    pub name: String,
    pub description: String,
    /// The most operations that start in one cycle.
    pub issue_width: usize,
    /// Whether the hardware reorders operations itself, so that a schedule should spare registers rather than cycles.
    pub out_of_order: bool,
    /// Whether arithmetic may have a memory operand. If not, only moves and atomic operations touch memory.
    pub memory_operands: bool,
    pub alat_entries: usize,
    pub clusters: usize,
    /// The cycles that a result takes to reach another cluster.
    pub crossing_latency: u32,
    pub registers: RegisterCounts,
    /// At most 32, so that a set of them is a `u32`.
    pub units: Vec<Unit>,
    /// The shapes that a bundle may have, all of one length. With none, a bundle is whatever issues in one cycle.
    pub templates: Vec<Template>,
    pub bundles_per_cycle: usize,
    /// The techniques that are on unless the user says otherwise.
    pub techniques: Vec<String>,
    pub parts: Parts,
    latencies: [u32; CLASSES.len()],
    units_by_class: [u32; CLASSES.len()],
    /// Present if the hardware restores program order, so that [strands](crate::strand) need not keep it.
    pub retirement: Option<Retirement>,
    pub sizes: CoreSizes,
    pub memory_system: MemorySystem,
    refinements: Refinements,
}

/// What a description may say beyond a unit and a latency for each class.
#[derive(Clone, Debug, Default, PartialEq)]
struct Refinements {
    /// The latency of a load of a vector or x87 register, if it is not that of other loads.
    float_load: Option<u32>,
    /// For each class, how many slots of its unit an operation takes after its first.
    later_slots: [u32; CLASSES.len()],
    /// Masks of units.
    predicate_logic: u32,
    buffer_reads: u32,
    /// How many a cycle has, if there is a limit.
    literals: Option<u32>,
}

/// What the translator must know of a machine that retires in program order.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Retirement {
    /// How many common registers of each bank a trace has to itself.
    pub common_registers: usize,
}

/// An execution unit, or issue port. It starts one operation per cycle.
#[derive(Clone, Debug, PartialEq)]
pub struct Unit {
    pub name: String,
    pub classes: ClassSet,
    pub cluster: usize,
    /// The letter of the template slots that feed it.
    pub slot: Option<char>,
}

/// How many registers of each bank a translation may name, the guest's included.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RegisterCounts {
    pub integer: usize,
    pub flags: usize,
    pub predicate: usize,
    pub accumulator: usize,
    pub vector: usize,
    /// Whether loop branches rotate registers.
    pub rotating: bool,
}

impl RegisterCounts {
    pub fn of(&self, bank: Bank) -> usize {
        match bank {
            Bank::Integer => self.integer,
            Bank::Flags => self.flags,
            Bank::Predicate => self.predicate,
            Bank::Accumulator => self.accumulator,
            Bank::Vector => self.vector,
            Bank::Upper | Bank::Mask => bank.first_temporary(),
        }
    }
}

/// Why a description could not be had.
#[derive(Clone, Debug, PartialEq)]
pub struct MachineError {
    pub file: Option<String>,
    pub line: Option<usize>,
    pub message: String,
}

impl fmt::Display for MachineError {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match (&self.file, self.line) {
            (Some(file), Some(line)) => write!(out, "{file}:{line}: ")?,
            (Some(file), None) => write!(out, "{file}: ")?,
            (None, Some(line)) => write!(out, "line {line}: ")?,
            (None, None) => {}
        }
        out.write_str(&self.message)
    }
}

impl std::error::Error for MachineError {}

impl Machine {
    /// Whether it takes x86's operations as they are, in any order.
    pub(crate) fn reorders_for_itself(&self) -> bool {
        self.out_of_order && self.memory_operands
    }

    pub fn retires_in_order(&self) -> bool {
        self.retirement.is_some()
    }

    /// A built-in machine.
    pub fn named(name: &str) -> Option<Machine> {
        let (_, text) = BUILT_IN.iter().find(|(built_in, _)| *built_in == name)?;
        Some(Machine::parse(text).expect("the built-in descriptions are valid"))
    }

    pub fn parse(text: &str) -> Result<Machine, MachineError> {
        file::parse(text)
    }

    /// The built-in machine of that name, or else the one described by the file at that path.
    pub fn load(name_or_path: &str) -> Result<Machine, MachineError> {
        if let Some(machine) = Machine::named(name_or_path) {
            return Ok(machine);
        }
        let file = Some(name_or_path.to_owned());
        let text = fs::File::open(name_or_path).and_then(|file| read_source(file, LARGEST_FILE)).map_err(|error| {
            let message = if error.kind() == io::ErrorKind::NotFound {
                let names: Vec<&str> = BUILT_IN.iter().map(|(name, _)| *name).collect();
                format!("no such machine or file (the built-in machines are {})", names.join(", "))
            } else {
                error.to_string()
            };
            MachineError { file: file.clone(), line: None, message }
        })?;
        Machine::parse(&text).map_err(|error| MachineError { file, ..error })
    }

    /// Changes one of its [`Parts`], [`CoreSizes`] or [`MemorySystem`].
    pub fn set(&mut self, key: &str, value: &str) -> Result<(), BadSetting> {
        if CoreSizes::has(key) {
            return self.sizes.set(key, value);
        }
        if MemorySystem::has(key) {
            return self.memory_system.set(key, value);
        }
        self.parts.set(key, value)?;
        self.alat_entries = self.parts.alat_entries as usize;
        Ok(())
    }

    /// Every key that [`Machine::set`] takes.
    pub fn settings(&self) -> Vec<Setting> {
        [self.parts.settings(), self.sizes.settings(), self.memory_system.settings()].concat()
    }

    /// All that it is apart from its name and its keys, as text that is the same in every release.
    pub fn identity(&self) -> String {
        let mut bare = self.clone();
        bare.name.clear();
        bare.description.clear();
        bare.parts = Parts::default();
        bare.alat_entries = 0;
        // Trace files hold a hash of this, so renaming a field would make them look like another machine's. The fields
        // that the first release lacks count only if they are used.
        let unused = [
            ", retirement: None".to_owned(),
            format!(", memory_system: {:?}", bare.memory_system),
            format!(", refinements: {:?}", Refinements::default()),
        ];
        let sizes = if self.retires_in_order() { FIRST_SIZES } else { "" };
        let text = format!("{bare:?}").replace(&format!(", sizes: {:?}", bare.sizes), sizes);
        unused.iter().fold(text, |text, field| text.replace(field, ""))
    }

    /// The cycles from an operation's issue to that of one which uses its result.
    pub fn latency(&self, class: Class) -> u32 {
        self.latencies[class as usize]
    }

    /// The units that serve a class, as a mask over [`Machine::units`]. It is never empty.
    pub fn units_for(&self, class: Class) -> u32 {
        self.units_by_class[class as usize]
    }

    /// The same for any demand.
    #[inline]
    pub fn units_meeting(&self, demand: Demand) -> u32 {
        let Refinements { predicate_logic, buffer_reads, .. } = self.refinements;
        match demand {
            Demand::Class(class) => self.units_for(class),
            Demand::PredicateLogic => predicate_logic | self.units_for(Class::Alu),
            Demand::BufferRead if buffer_reads == 0 => self.units_for(Class::Load),
            Demand::BufferRead => buffer_reads,
        }
    }

    /// Whether a stream's loads have units of their own.
    pub(crate) fn has_buffer_reads(&self) -> bool {
        self.refinements.buffer_reads != 0
    }

    /// How many slots of its unit an operation takes. It is more than one if the work is a sequence of simpler steps.
    pub fn slots(&self, class: Class) -> u32 {
        1 + self.refinements.later_slots[class as usize]
    }

    /// The latency of a load of a vector or x87 register.
    pub(crate) fn float_load_latency(&self) -> u32 {
        self.refinements.float_load.unwrap_or(self.latency(Class::Load))
    }

    /// How many halves of literals a cycle has room for.
    #[inline]
    pub fn literal_room(&self) -> u32 {
        self.refinements.literals.map_or(0, |literals| literals * demand::HALVES_IN_LITERAL)
    }

    /// How much of that room the operation takes. One operation always fits.
    #[inline]
    pub fn literal_halves(&self, op: &Op) -> u32 {
        if self.refinements.literals.is_none() { 0 } else { demand::literal_halves(op).min(self.literal_room()) }
    }

    /// The units of a cluster, as such a mask. Those that serve no class are near to all.
    pub fn units_on(&self, cluster: usize) -> u32 {
        let is_near = |unit: &Unit| unit.cluster == cluster || unit.classes == ClassSet::default();
        self.units.iter().enumerate().filter(|(_, unit)| is_near(unit)).map(|(index, _)| 1 << index).sum()
    }

    /// The most operations in one bundle.
    pub fn bundle_size(&self) -> usize {
        self.templates.first().map_or(self.issue_width, |template| template.slots.len())
    }

    /// Whether operations of these classes can each have a unit in one cycle.
    pub fn issues_together(&self, classes: &[Class]) -> bool {
        self.has_units_for(&classes.iter().map(|&class| self.units_for(class)).collect::<Vec<_>>())
    }

    /// The same for demands, of which any load's may be a stream's.
    pub(crate) fn may_meet(&self, demands: impl Iterator<Item = Demand>) -> bool {
        let units = |demand: Demand| self.units_meeting(demand) | self.units_meeting(demand.for_stream());
        self.has_units_for(&demands.map(units).collect::<Vec<_>>())
    }

    fn has_units_for(&self, unit_sets: &[u32]) -> bool {
        unit_sets.len() <= self.issue_width && has_units(unit_sets)
    }
}

#[cfg(test)]
mod tests;
