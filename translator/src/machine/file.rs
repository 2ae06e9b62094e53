//! The TOML form of a description, and the checks that it describes a possible machine.

use std::collections::BTreeMap;
use std::ops::{Range, RangeInclusive};

use plait_frontend::ir::{Bank, Class};
use serde::Deserialize;
use toml::Spanned;

use super::demand::BESIDE_CLASSES;
use super::{
    CLASSES, ClassSet, CoreSizes, MAX_UNITS, Machine, MachineError, MemorySystem, Parts, Refinements, RegisterCounts,
    Retirement, Template, Unit,
};
use crate::Technique;

const VERSION: i64 = 1;
const MAX_CLUSTER: usize = 7;
const MAX_BUNDLES_PER_CYCLE: usize = 8;
const MAX_ALAT_ENTRIES: usize = 64;
const DEFAULT_ALAT_ENTRIES: usize = 32;
const MAX_TEMPLATES: usize = 64;
const MAX_SLOTS: usize = 8;
const LONGEST_LATENCY: usize = 1000;
/// What the lifter needs for one instruction, and the scheduler to make any progress.
const MIN_TEMPORARIES: usize = 8;
const DEFAULT_COMMON_REGISTERS: usize = 8;
const MAX_COMMON_REGISTERS: usize = 32;
const MAX_LITERALS: usize = 64;
const LONGEST_SEQUENCE: usize = 100;
/// The key of `[latency]` that is no class.
const FLOAT_LOAD: &str = "float-load";

type Number = Spanned<i64>;
type Text = Spanned<String>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct Description {
    version: Number,
    name: String,
    #[serde(default)]
    description: String,
    issue_width: Number,
    #[serde(default)]
    out_of_order: bool,
    #[serde(default)]
    memory_operands: bool,
    retires_in_order: Option<Spanned<bool>>,
    alat_entries: Option<Number>,
    crossing_latency: Option<Number>,
    literals: Option<Number>,
    #[serde(default)]
    techniques: Vec<Text>,
    units: Spanned<Vec<UnitEntry>>,
    bundles: Option<Bundles>,
    #[serde(default)]
    registers: Registers,
    latency: Spanned<BTreeMap<Text, Number>>,
    #[serde(default)]
    slots: BTreeMap<Text, Number>,
    #[serde(default)]
    parts: BTreeMap<String, BTreeMap<Text, Scalar>>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "a part's value must be a number, a string or a boolean")]
enum Scalar {
    Number(i64),
    Text(String),
    Switch(bool),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct UnitEntry {
    name: Text,
    classes: Vec<Text>,
    cluster: Option<Number>,
    slot: Option<Spanned<char>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct Bundles {
    per_cycle: Number,
    templates: Spanned<Vec<Text>>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Registers {
    integer: Option<Number>,
    flags: Option<Number>,
    predicate: Option<Number>,
    accumulator: Option<Number>,
    vector: Option<Number>,
    common: Option<Number>,
    #[serde(default)]
    rotating: bool,
}

/// What is wrong, and at which bytes.
struct SpannedError {
    span: Option<Range<usize>>,
    message: String,
}

fn error_at<T>(value: &Spanned<T>, message: impl Into<String>) -> SpannedError {
    SpannedError { span: Some(value.span()), message: message.into() }
}

pub(super) fn parse(text: &str) -> Result<Machine, MachineError> {
    let text = text.strip_prefix('\u{feff}').unwrap_or(text);
    let description = toml::from_str(text).map_err(|error| explain_syntax(text, &error));
    description.and_then(build).map_err(|SpannedError { span, message }| {
        let line = span.map(|span| 1 + text.bytes().take(span.start).filter(|&byte| byte == b'\n').count());
        MachineError { file: None, line, message }
    })
}

/// A later version may have other keys, so its number is the better complaint.
fn explain_syntax(text: &str, error: &toml::de::Error) -> SpannedError {
    #[derive(Deserialize)]
    struct Versioned {
        version: Number,
    }
    let wrong_version = toml::from_str(text).ok().and_then(|Versioned { version }| check_version(&version).err());
    wrong_version
        .unwrap_or_else(|| SpannedError { span: error.span(), message: error.message().replace(" field ", " key ") })
}

fn check_version(version: &Number) -> Result<(), SpannedError> {
    match *version.get_ref() {
        VERSION => Ok(()),
        other => {
            Err(error_at(version, format!("this is version {other} of the format, and plait reads version {VERSION}")))
        }
    }
}

fn within(number: &Number, key: &str, range: RangeInclusive<usize>) -> Result<usize, SpannedError> {
    let value = usize::try_from(*number.get_ref()).ok().filter(|value| range.contains(value));
    value.ok_or_else(|| error_at(number, format!("`{key}` must be from {} to {}", range.start(), range.end())))
}

fn optional(
    number: &Option<Number>,
    key: &str,
    range: RangeInclusive<usize>,
    default: usize,
) -> Result<usize, SpannedError> {
    number.as_ref().map_or(Ok(default), |number| within(number, key, range))
}

fn class_named(name: &Text) -> Result<Class, SpannedError> {
    CLASSES.iter().find(|(_, known)| known.eq_ignore_ascii_case(name.get_ref())).map(|(class, _)| *class).ok_or_else(
        || {
            let known = CLASSES.map(|(_, name)| name).join(", ");
            error_at(name, format!("unknown class {:?}, expected one of {known}", name.get_ref()))
        },
    )
}

fn is_named(text: &Text, name: &str) -> bool {
    text.get_ref().eq_ignore_ascii_case(name)
}

fn is_beside_classes(text: &Text) -> bool {
    BESIDE_CLASSES.iter().any(|(_, name)| is_named(text, name))
}

fn technique(name: Text) -> Result<String, SpannedError> {
    let technique = name.get_ref().parse::<Technique>().map_err(|error| error_at(&name, error.to_string()))?;
    Ok(technique.name().into())
}

fn build(file: Description) -> Result<Machine, SpannedError> {
    check_version(&file.version)?;
    let units = units(&file.units, file.bundles.is_some())?;
    let mut units_by_class = [0; CLASSES.len()];
    for (class, name) in CLASSES {
        let serving = units.iter().enumerate().filter(|(_, unit)| unit.classes.contains(class));
        units_by_class[class as usize] = serving.map(|(index, _)| 1 << index).sum();
        if units_by_class[class as usize] == 0 {
            return Err(error_at(&file.units, format!("no unit serves the class `{name}`")));
        }
    }
    let (templates, bundles_per_cycle) = match &file.bundles {
        Some(bundles) => (
            templates(&bundles.templates, &units)?,
            within(&bundles.per_cycle, "per-cycle", 1..=MAX_BUNDLES_PER_CYCLE)?,
        ),
        None => (Vec::new(), 1),
    };
    let slots = templates.first().map_or(MAX_UNITS, |template| template.slots.len() * bundles_per_cycle);
    let mut machine = Machine {
        issue_width: within(&file.issue_width, "issue-width", 1..=units.len().min(slots))?,
        out_of_order: file.out_of_order,
        memory_operands: file.memory_operands,
        alat_entries: optional(&file.alat_entries, "alat-entries", 0..=MAX_ALAT_ENTRIES, DEFAULT_ALAT_ENTRIES)?,
        clusters: units.iter().map(|unit| unit.cluster + 1).max().unwrap_or(1),
        crossing_latency: optional(&file.crossing_latency, "crossing-latency", 0..=LONGEST_LATENCY, 0)? as u32,
        registers: registers(&file.registers)?,
        retirement: retirement(&file)?,
        latencies: latencies(&file.latency)?,
        refinements: refinements(&file)?,
        techniques: file.techniques.into_iter().map(technique).collect::<Result<_, _>>()?,
        name: file.name,
        description: file.description,
        units,
        units_by_class,
        templates,
        bundles_per_cycle,
        parts: Parts::default(),
        sizes: CoreSizes::default(),
        memory_system: MemorySystem::default(),
    };
    set_parts(&mut machine, file.parts)?;
    Ok(machine)
}

fn set_parts(machine: &mut Machine, parts: BTreeMap<String, BTreeMap<Text, Scalar>>) -> Result<(), SpannedError> {
    machine.parts.l1d_latency = machine.latency(Class::Load);
    machine.parts.alat_entries = machine.alat_entries as u32;
    let keys = || parts.iter().flat_map(|(part, keys)| keys.iter().map(move |(key, value)| (part, key, value)));
    for (part, key, value) in keys() {
        let value = match value {
            Scalar::Number(number) => number.to_string(),
            Scalar::Text(text) => text.clone(),
            Scalar::Switch(is_on) => is_on.to_string(),
        };
        machine.set(&format!("{part}.{}", key.get_ref()), &value).map_err(|error| error_at(key, error.0))?;
    }
    machine.parts.check().map_err(|error| {
        let blamed = keys().find(|(part, ..)| error.0.starts_with(&format!("`{part}.")));
        SpannedError { span: blamed.map(|(_, key, _)| key.span()), message: error.0 }
    })
}

fn units(entries: &Spanned<Vec<UnitEntry>>, has_templates: bool) -> Result<Vec<Unit>, SpannedError> {
    let mut units: Vec<Unit> = Vec::new();
    for entry in entries.get_ref() {
        let name = entry.name.get_ref();
        let problem = match &entry.slot {
            _ if units.len() == MAX_UNITS => Some("is one too many: a machine has at most 32 units"),
            _ if units.iter().any(|unit| unit.name == *name) => Some("is described twice"),
            _ if entry.classes.is_empty() => Some("serves no class"),
            _ if has_templates && entry.classes.iter().any(is_beside_classes) => {
                Some("lies beside the channels of a bundle, which a machine with templates does not have")
            }
            None if has_templates => Some("needs a `slot`, because the machine has templates"),
            Some(_) if !has_templates => Some("has a `slot`, but the machine has no [bundles]"),
            Some(slot) if !slot.get_ref().is_ascii_uppercase() => Some("needs a capital letter as its `slot`"),
            _ => None,
        };
        if let Some(problem) = problem {
            return Err(error_at(&entry.name, format!("unit {name:?} {problem}")));
        }
        units.push(Unit {
            name: name.clone(),
            classes: entry
                .classes
                .iter()
                .filter(|name| !is_beside_classes(name))
                .try_fold(ClassSet::default(), |set, name| Ok(set.with(class_named(name)?)))?,
            cluster: optional(&entry.cluster, "cluster", 0..=MAX_CLUSTER, 0)?,
            slot: entry.slot.as_ref().map(|slot| *slot.get_ref()),
        });
    }
    if !units.iter().any(|unit| unit.classes.contains(Class::Combined)) {
        let shifters = units.iter_mut().filter(|unit| unit.classes.contains(Class::Shift));
        for unit in shifters {
            unit.classes = unit.classes.with(Class::Combined);
        }
    }
    let follows_gap = |unit: &Unit| unit.cluster > 0 && units.iter().all(|other| other.cluster != unit.cluster - 1);
    match units.iter().position(follows_gap) {
        Some(index) => {
            Err(error_at(&entries.get_ref()[index].name, format!("cluster {} has no unit", units[index].cluster - 1)))
        }
        None => Ok(units),
    }
}

fn templates(entries: &Spanned<Vec<Text>>, units: &[Unit]) -> Result<Vec<Template>, SpannedError> {
    let mut templates: Vec<Template> = Vec::new();
    for entry in entries.get_ref() {
        let template = Template::parse(entry.get_ref(), units).map_err(|message| error_at(entry, message))?;
        if templates.len() == MAX_TEMPLATES || template.slots.len() > MAX_SLOTS {
            return Err(error_at(
                entry,
                format!("a machine has at most {MAX_TEMPLATES} templates of {MAX_SLOTS} slots"),
            ));
        }
        if templates.first().is_some_and(|first| first.slots.len() != template.slots.len()) {
            return Err(error_at(entry, format!("template \"{template}\" is not as long as \"{}\"", templates[0])));
        }
        templates.push(template);
    }
    let holds = |class| templates.iter().flat_map(|template| &template.slots).any(|slot| slot.classes.contains(class));
    match CLASSES.into_iter().find(|&(class, _)| !holds(class)) {
        Some((_, name)) => Err(error_at(entries, format!("no template has a slot for the class `{name}`"))),
        None => Ok(templates),
    }
}

fn registers(file: &Registers) -> Result<RegisterCounts, SpannedError> {
    let count = |number, key, bank: Bank| {
        optional(number, key, bank.first_temporary() + MIN_TEMPORARIES..=bank.count(), bank.count())
    };
    Ok(RegisterCounts {
        integer: count(&file.integer, "integer", Bank::Integer)?,
        flags: count(&file.flags, "flags", Bank::Flags)?,
        predicate: count(&file.predicate, "predicate", Bank::Predicate)?,
        accumulator: count(&file.accumulator, "accumulator", Bank::Accumulator)?,
        vector: count(&file.vector, "vector", Bank::Vector)?,
        rotating: file.rotating,
    })
}

fn retirement(file: &Description) -> Result<Option<Retirement>, SpannedError> {
    let common = &file.registers.common;
    match (file.retires_in_order.as_ref().filter(|retires| *retires.get_ref()), common) {
        (None, None) => Ok(None),
        (None, Some(common)) => Err(error_at(common, "`common` needs `retires-in-order = true`")),
        (Some(retires), _) if file.out_of_order => {
            Err(error_at(retires, "`retires-in-order` is for a strand machine, which cannot be `out-of-order` too"))
        }
        (Some(_), _) => {
            let common_registers = optional(common, "common", 0..=MAX_COMMON_REGISTERS, DEFAULT_COMMON_REGISTERS)?;
            Ok(Some(Retirement { common_registers }))
        }
    }
}

fn latencies(table: &Spanned<BTreeMap<Text, Number>>) -> Result<[u32; CLASSES.len()], SpannedError> {
    let mut latencies = [0; CLASSES.len()];
    for (name, cycles) in table.get_ref().iter().filter(|(name, _)| !is_named(name, FLOAT_LOAD)) {
        latencies[class_named(name)? as usize] = within(cycles, name.get_ref(), 1..=LONGEST_LATENCY)? as u32;
    }
    if latencies[Class::Combined as usize] == 0 {
        latencies[Class::Combined as usize] = latencies[Class::Shift as usize];
    }
    match latencies.iter().position(|&cycles| cycles == 0) {
        Some(class) => Err(error_at(table, format!("the class `{}` has no latency", CLASSES[class].1))),
        None => Ok(latencies),
    }
}

fn refinements(file: &Description) -> Result<Refinements, SpannedError> {
    let [predicate_logic, buffer_reads] = BESIDE_CLASSES.map(|(_, name)| {
        let units = file.units.get_ref().iter().enumerate();
        units
            .filter(|(_, unit)| unit.classes.iter().any(|text| is_named(text, name)))
            .map(|(index, _)| 1 << index)
            .sum()
    });
    let mut refinements = Refinements { predicate_logic, buffer_reads, ..Refinements::default() };
    if let Some((_, cycles)) = file.latency.get_ref().iter().find(|(name, _)| is_named(name, FLOAT_LOAD)) {
        refinements.float_load = Some(within(cycles, FLOAT_LOAD, 1..=LONGEST_LATENCY)? as u32);
    }
    if let Some(literals) = &file.literals {
        refinements.literals = Some(within(literals, "literals", 1..=MAX_LITERALS)? as u32);
    }
    for (name, slots) in &file.slots {
        let slots = within(slots, name.get_ref(), 1..=LONGEST_SEQUENCE)?;
        refinements.later_slots[class_named(name)? as usize] = slots as u32 - 1;
    }
    Ok(refinements)
}
