//! Machine descriptions: the data that drives the scheduler, the bundle checker and the cycle models.

mod classes;
mod file;
mod parts;
mod template;

use std::{fmt, fs, io};

pub use classes::{CLASSES, ClassSet, class_name};
pub use parts::{BadSetting, CoreSizes, Parts, Predictor, Setting};
use plait_frontend::ir::{Bank, Class};
pub use template::{Slot, Template};

use crate::read_source;

/// The descriptions that are built in, by name.
pub const BUILT_IN: &[(&str, &str)] = &[
    ("host", include_str!("../../machines/host.toml")),
    ("itanium", include_str!("../../machines/itanium.toml")),
    ("itanium2", include_str!("../../machines/itanium2.toml")),
    ("elbrus", include_str!("../../machines/elbrus.toml")),
    ("c62x", include_str!("../../machines/c62x.toml")),
    ("strands", include_str!("../../machines/strands.toml")),
    ("strand-tokens", include_str!("../../machines/strand-tokens.toml")),
];

/// So that a set of units is a `u32`.
pub(crate) const MAX_UNITS: usize = 32;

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

    /// Changes one of its [`Parts`] or [`CoreSizes`].
    pub fn set(&mut self, key: &str, value: &str) -> Result<(), BadSetting> {
        if CoreSizes::has(key) {
            return self.sizes.set(key, value);
        }
        self.parts.set(key, value)?;
        self.alat_entries = self.parts.alat_entries as usize;
        Ok(())
    }

    /// Every key that [`Machine::set`] takes.
    pub fn settings(&self) -> Vec<Setting> {
        [self.parts.settings(), self.sizes.settings()].concat()
    }

    /// The cycles from an operation's issue to that of one which uses its result.
    pub fn latency(&self, class: Class) -> u32 {
        self.latencies[class as usize]
    }

    /// The units that serve a class, as a mask over [`Machine::units`]. It is never empty.
    pub fn units_for(&self, class: Class) -> u32 {
        self.units_by_class[class as usize]
    }

    /// The units of a cluster, as such a mask.
    pub fn units_on(&self, cluster: usize) -> u32 {
        self.units.iter().enumerate().filter(|(_, unit)| unit.cluster == cluster).map(|(index, _)| 1 << index).sum()
    }

    /// The most operations in one bundle.
    pub fn bundle_size(&self) -> usize {
        self.templates.first().map_or(self.issue_width, |template| template.slots.len())
    }

    /// Whether operations of these classes can each have a unit in one cycle.
    pub fn issues_together(&self, classes: &[Class]) -> bool {
        let mut occupants = [None; MAX_UNITS];
        classes.len() <= self.issue_width && classes.iter().all(|&class| self.augment(class, &mut occupants, &mut 0))
    }

    /// One step of bipartite matching: finds `class` a unit along an augmenting path, which moves earlier occupants.
    fn augment(&self, class: Class, occupants: &mut [Option<Class>; MAX_UNITS], tried: &mut u32) -> bool {
        while self.units_for(class) & !*tried != 0 {
            let unit = (self.units_for(class) & !*tried).trailing_zeros() as usize;
            *tried |= 1 << unit;
            if occupants[unit].is_none_or(|occupant| self.augment(occupant, occupants, tried)) {
                occupants[unit] = Some(class);
                return true;
            }
        }
        false
    }
}

#[cfg(test)]
mod tests;
