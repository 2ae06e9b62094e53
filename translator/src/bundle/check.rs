//! The bundle checker. It proves that
//!
//! - the bundles of each trace hold its operations, each once and in order, and end in a stop;
//! - every bundle has one of the machine's templates, with its stops, and each operation a slot that can serve it;
//! - no group has a dependence inside it, apart from those that [the rules](super) allow.

use std::fmt::{self, Display, Formatter};

use plait_frontend::ir::{Access, Effect, Op, Reg};

use super::layout::inner_stops;
use super::{Bundle, is_forwarded};
use crate::Translation;
use crate::machine::{Demand, Machine};

/// A broken rule. Operations and bundles are named by their indices in the translation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Violation {
    /// The trace's bundles do not hold exactly its operations, or do not end in a stop.
    Coverage {
        trace: usize,
    },
    /// The machine has no bundle with these slots and stops.
    Template {
        bundle: usize,
    },
    /// No unit behind the operation's slot serves its class.
    Slot {
        op: usize,
    },
    ReadAfterWrite {
        first: usize,
        second: usize,
        reg: Reg,
    },
    WriteAfterWrite {
        first: usize,
        second: usize,
        reg: Reg,
    },
    /// One of the two may use any register, so it needs a group to itself.
    Barrier {
        first: usize,
        second: usize,
    },
}

impl Display for Violation {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        match self {
            Violation::Coverage { trace } => write!(out, "the bundles of t{trace} do not match its operations"),
            Violation::Template { bundle } => write!(out, "bundle {bundle} has no legal template"),
            Violation::Slot { op } => write!(out, "operation {op} is in a slot that cannot serve it"),
            Violation::ReadAfterWrite { first, second, reg } => {
                write!(out, "operation {second} reads {reg}, which operation {first} writes in the same group")
            }
            Violation::WriteAfterWrite { first, second, reg } => {
                write!(out, "operations {first} and {second} both write {reg} in one group")
            }
            Violation::Barrier { first, second } => {
                write!(out, "operations {first} and {second} share a group, and one of them must be alone")
            }
        }
    }
}

/// Every violation in the translation's bundles.
pub fn check(translation: &Translation, machine: &Machine) -> Vec<Violation> {
    check_with(translation, machine, |_, _| false)
}

/// The same, given a test of whether two operations have guards that are never both 1.
pub fn check_with(
    translation: &Translation,
    machine: &Machine,
    are_exclusive: impl Fn(usize, usize) -> bool,
) -> Vec<Violation> {
    let ops = &translation.code.ops;
    let mut violations = Vec::new();
    for trace in 0..translation.code.traces.len() {
        if !is_covered(translation, trace) {
            violations.push(Violation::Coverage { trace });
            continue;
        }
        let mut group = Vec::new();
        for index in translation.schedules[trace].bundles.clone() {
            let bundle = &translation.bundles[index as usize];
            violations.extend(check_template(bundle, index as usize, ops, machine));
            for slot in bundle.slots() {
                if let Some(second) = slot.op {
                    let concurrent = group.iter().filter(|&&first| !are_exclusive(first, second));
                    violations.extend(concurrent.filter_map(|&first| conflict(ops, first, second)));
                    group.push(second);
                }
                if slot.has_stop {
                    group.clear();
                }
            }
        }
    }
    violations
}

fn is_covered(translation: &Translation, trace: usize) -> bool {
    if trace >= translation.schedules.len() {
        return false;
    }
    let bundles = translation.bundles_of(trace);
    let ops = &translation.code.traces[trace].ops;
    let ends_in_stop = bundles.last().is_none_or(|last| last.slots().last().is_some_and(|slot| slot.has_stop));
    ends_in_stop && bundles.iter().flat_map(Bundle::ops).eq(ops.start as usize..ops.end as usize)
}

fn check_template(bundle: &Bundle, index: usize, ops: &[Op], machine: &Machine) -> Option<Violation> {
    let illegal = Some(Violation::Template { bundle: index });
    if bundle.slots().count() > machine.bundle_size() {
        return illegal;
    }
    if machine.templates.is_empty() {
        return if machine.may_meet(ops[bundle.ops()].iter().map(Demand::of)) { None } else { illegal };
    }
    let Some(template) = machine.templates.get(usize::from(bundle.template)) else { return illegal };
    if bundle.stops & !(1 << (template.slots.len() - 1)) != inner_stops(&template.slots) {
        return illegal;
    }
    bundle.slots().zip(&template.slots).find_map(|(slot, kind)| {
        slot.op.filter(|&op| !kind.classes.contains(ops[op].class())).map(|op| Violation::Slot { op })
    })
}

pub(crate) fn conflict(ops: &[Op], first: usize, second: usize) -> Option<Violation> {
    let earlier = &ops[first];
    let later = &ops[second];
    if earlier.effect() == Effect::Barrier || later.effect() == Effect::Barrier {
        return Some(Violation::Barrier { first, second });
    }
    earlier.writes().find_map(|reg| {
        if later.reads().any(|read| read == reg) && !is_forwarded(reg, later) && earlier.access != Access::Check {
            return Some(Violation::ReadAfterWrite { first, second, reg });
        }
        later.writes().any(|written| written == reg).then_some(Violation::WriteAfterWrite { first, second, reg })
    })
}
