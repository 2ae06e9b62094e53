//! Finds the dependences inside groups: errors where the author wrote the stops, and otherwise the places for them.

use plait_frontend::ir::{Bank, Condition, Op, Opcode, Operand, Reg, Rotation};

use super::names::is_scratch;
use super::{Instruction, MAX_ERRORS, TextError, quoted};
use crate::bundle::{Violation, conflict};

/// Every instruction is compared with all before it in its group.
const LONGEST_GROUP: usize = 256;
const PREDICATES: usize = Bank::Predicate.count();

/// For each predicate, the set of those that cannot be 1 when it is.
#[derive(Clone, Copy)]
struct Exclusions([u64; PREDICATES]);

impl Default for Exclusions {
    fn default() -> Exclusions {
        Exclusions([0; PREDICATES])
    }
}

impl Exclusions {
    fn add(&mut self, one: usize, other: usize) {
        if one != other {
            self.0[one] |= 1 << other;
            self.0[other] |= 1 << one;
        }
    }

    fn remove(&mut self, predicate: usize) {
        for others in &mut self.0 {
            *others &= !(1 << predicate);
        }
        self.0[predicate] = 0;
    }
}

/// What is known about the predicates, at a point in the text.
#[derive(Default)]
pub(super) struct Relations {
    /// From `.pred.rel`.
    stated: Exclusions,
    /// From the compares since the last label.
    inferred: Exclusions,
    /// Predicates that were set from flags which have not changed since.
    conditions: Vec<(Reg, Condition, Reg)>,
}

impl Relations {
    pub fn excluded_by(&self, guard: Reg) -> u64 {
        [self.stated, self.inferred]
            .iter()
            .filter_map(|known| known.0.get(guard.number()))
            .fold(0, |all, some| all | some)
    }

    /// For a label, where control may arrive from elsewhere.
    pub fn forget_inferred(&mut self) {
        *self = Relations { stated: self.stated, ..Relations::default() };
    }

    /// For an entry point.
    pub fn forget_all(&mut self) {
        *self = Relations::default();
    }

    pub fn state(&mut self, kind: &str, predicates: &[Reg]) -> Result<(), String> {
        match (kind, predicates) {
            ("mutex", [_, _, ..]) => {
                let set = predicates.iter().fold(0u64, |set, predicate| set | 1 << predicate.number());
                for one in predicates {
                    self.stated.0[one.number()] |= set & !(1 << one.number());
                }
            }
            ("imply", &[cause, effect]) => {
                let excluded = self.excluded_by(effect);
                for n in (0..PREDICATES).filter(|n| excluded >> n & 1 == 1) {
                    self.stated.add(cause.number(), n);
                }
            }
            ("clear", []) => self.forget_all(),
            ("clear", _) => {
                for &predicate in predicates {
                    self.overwritten(predicate);
                }
            }
            _ => return Err("`.pred.rel` takes \"mutex\" and some predicates, \"imply\" and two, or \"clear\"".into()),
        }
        Ok(())
    }

    fn overwritten(&mut self, reg: Reg) {
        self.conditions.retain(|&(predicate, _, flags)| predicate != reg && flags != reg);
        if reg.bank() == Bank::Predicate {
            self.stated.remove(reg.number());
            self.inferred.remove(reg.number());
        }
    }

    /// Goes past an instruction. If it `is_exclusive`, it leaves at most one of the predicates that it writes set.
    pub fn advance(&mut self, ops: &[Op], is_exclusive: bool) {
        let rotated = ops.iter().filter_map(Rotation::of).flat_map(Rotation::runs).flatten().map(Reg::from_index);
        for reg in ops.iter().flat_map(Op::writes).chain(rotated) {
            self.overwritten(reg);
        }
        let targets = || ops.iter().flat_map(Op::writes).filter(|reg| reg.bank() == Bank::Predicate);
        if is_exclusive && let Some(first) = targets().next() {
            for other in targets() {
                self.inferred.add(first.number(), other.number());
            }
        }
        if let [Op { opcode: Opcode::Set(condition), guard: None, dst: Operand::Reg(dst), flags_in: Some(flags), .. }] =
            *ops
            && dst.bank() == Bank::Predicate
        {
            let opposites = self.conditions.iter().filter(|known| (known.1, known.2) == (condition.opposite(), flags));
            for (other, ..) in opposites {
                self.inferred.add(dst.number(), other.number());
            }
            self.conditions.push((dst, condition, flags));
        }
    }
}

/// Why two instructions cannot be in one group, if they cannot.
fn clash(earlier: &Instruction, later: &Instruction) -> Option<String> {
    if earlier.guard.is_some_and(|guard| later.excluded.checked_shr(guard.number() as u32).unwrap_or(0) & 1 == 1) {
        return None;
    }
    let share_targets = earlier.parallel.is_some() && earlier.parallel == later.parallel;
    let is_alloc = later.ops.first().is_some_and(|op| op.opcode == Opcode::Allocate);
    let pairs = earlier.ops.iter().flat_map(|&first| later.ops.iter().map(move |&second| [first, second]));
    let violation = pairs.filter_map(|pair| conflict(&pair, 0, 1)).find(|violation| match *violation {
        Violation::WriteAfterWrite { reg, .. } => !is_scratch(reg) && !share_targets,
        Violation::ReadAfterWrite { reg, .. } => !is_scratch(reg),
        _ => true,
    });
    let is_late_alloc = is_alloc && !earlier.ops.is_empty();
    if violation.is_none() && !is_late_alloc {
        return None;
    }
    let this = quoted(&later.text);
    let that = format!("{} on line {}", quoted(&earlier.text), earlier.line);
    Some(match violation {
        Some(Violation::ReadAfterWrite { reg, .. }) => {
            format!("read after write (RAW): {this} reads {}, which {that} writes in the same group", name(reg))
        }
        Some(Violation::WriteAfterWrite { reg, .. }) => {
            format!("write after write (WAW): {this} writes {}, as {that} does in the same group", name(reg))
        }
        Some(_) => format!("{this} shares a group with {that}, and one of them needs a group to itself"),
        None => format!("{this} must open its group, but follows {that}"),
    })
}

/// A guest register has two names, and the author may have used either.
fn name(reg: Reg) -> String {
    let numbered = format!("{}{}", reg.bank().letter(), reg.number());
    if numbered == reg.to_string() { numbered } else { format!("{numbered} ({reg})") }
}

/// Reports what the written stops leave unseparated, and adds the stops of automatic code.
pub(super) fn separate(instructions: &mut [Instruction], errors: &mut Vec<TextError>) {
    let mut start = 0;
    for index in 0..instructions.len() {
        let (before, [later, ..]) = instructions.split_at_mut(index) else { return };
        let problem = if index - start == LONGEST_GROUP {
            Some(format!("a group may have at most {LONGEST_GROUP} instructions"))
        } else {
            before[start..].iter().rev().find_map(|earlier| clash(earlier, later))
        };
        if let (Some(message), Some(previous)) = (problem, before.last_mut()) {
            if previous.is_automatic || later.is_automatic {
                previous.has_stop = true;
            } else if errors.len() < MAX_ERRORS {
                errors.push(TextError { line: later.line, message });
            } else {
                return;
            }
            start = index;
        }
        later.has_stop |= later.is_automatic && later.always_leaves();
        if later.has_stop || later.always_leaves() {
            start = index + 1;
        }
    }
}
