//! Gives each instruction a slot: in the bundle that the author wrote, or in one that is found for it.

use std::ops::Range;

use plait_frontend::ir::Opcode;

use super::parser::{Braces, Source};
use super::{Instruction, SlotKind, TextError, quoted};
use crate::bundle::{MAX_SLOTS, inner_stops};
use crate::machine::{Machine, Slot, class_name};

/// A bundle of instructions.
pub(super) struct PlacedBundle {
    pub instructions: Range<usize>,
    pub template: usize,
    /// The slot of each instruction.
    pub slots: Vec<usize>,
    /// One bit per slot, set if a stop follows it.
    pub stops: u16,
    /// Whether it was written as [`LONG`].
    pub is_long: bool,
}

/// IA-64's template for a 64-bit constant. Any operation here may hold one, so it stands for that which takes the same units.
pub(super) const LONG: &str = "mlx";
const LIKE_LONG: &str = "mfi";

fn is_call(instruction: &Instruction) -> bool {
    instruction.ops.iter().any(|op| op.opcode == Opcode::CallFrame)
}

pub(super) fn bundle(source: &Source, machine: &Machine, errors: &mut Vec<TextError>) -> Vec<PlacedBundle> {
    let instructions = &source.instructions[..];
    let mut braces = source.braces.iter().peekable();
    let mut labelled = source.labels.iter().map(|&(_, index)| index).peekable();
    let mut bundles = Vec::new();
    let mut next = 0;
    while next < instructions.len() {
        if let Some(written) = braces.next_if(|braces| braces.instructions.start == next) {
            match fit_written(written, instructions, machine) {
                Ok(placed) => bundles.push(placed),
                Err(message) => errors.push(TextError { line: written.line, message }),
            }
            next = written.instructions.end;
            continue;
        }
        while labelled.next_if(|&index| index <= next).is_some() {}
        let ends = [
            braces.peek().map(|braces| braces.instructions.start),
            labelled.peek().copied(),
            instructions[next..].iter().take(machine.bundle_size()).position(is_call).map(|call| next + call + 1),
            Some(next + machine.bundle_size().min(MAX_SLOTS)),
        ];
        let end = ends.into_iter().flatten().fold(instructions.len(), usize::min);
        let Some(placed) = (next + 1..=end).rev().find_map(|end| fit(next..end, None, instructions, machine)) else {
            let Instruction { line, text, .. } = &instructions[next];
            errors.push(TextError { line: *line, message: format!("no bundle has a slot for {}", quoted(text)) });
            next += 1;
            continue;
        };
        next = placed.instructions.end;
        bundles.push(placed);
    }
    bundles
}

fn fit_written(braces: &Braces, instructions: &[Instruction], machine: &Machine) -> Result<PlacedBundle, String> {
    let contents = &instructions[braces.instructions.clone()];
    let letters = braces.template.map(str::to_ascii_lowercase);
    let mut known: Vec<String> = machine.templates.iter().map(|template| template.letters()).collect();
    if letters.as_deref() == Some(LONG)
        && !known.iter().any(|letters| letters == LONG)
        && let Some(template) = known.iter().position(|letters| letters == LIKE_LONG)
    {
        let placed = fit_long(braces.instructions.clone(), instructions, template, machine);
        return placed
            .ok_or("the template .mlx holds one M instruction and then a `movl`, with no stop between".into());
    }
    if let Some(letters) = letters.as_ref().filter(|letters| !known.contains(letters)) {
        known.dedup();
        let known = if known.is_empty() { "none".into() } else { format!(".{}", known.join(" .")) };
        return Err(format!("{} is not a template of {}, which has {known}", quoted(letters), quoted(&machine.name)));
    }
    if contents.iter().skip_while(|instruction| !is_call(instruction)).skip(1).any(|after| !after.ops.is_empty()) {
        return Err("a call comes back to the next bundle, so nothing may follow it in its own".into());
    }
    fit(braces.instructions.clone(), letters.as_deref(), instructions, machine).ok_or_else(|| {
        let describe = |instruction: &Instruction| {
            let kind = if let SlotKind::Unit(demand) = instruction.slot { class_name(demand.class()) } else { "nop" };
            format!("{kind}{}", if instruction.has_stop { " ;;" } else { "" })
        };
        let shown: Vec<String> = contents.iter().take(MAX_SLOTS + 1).map(describe).collect();
        let subject = letters.map_or("no bundle can".into(), |letters| format!("the template .{letters} cannot"));
        format!("{subject} hold {} on {}", shown.join(", "), quoted(&machine.name))
    })
}

fn fit_long(
    range: Range<usize>,
    instructions: &[Instruction],
    template: usize,
    machine: &Machine,
) -> Option<PlacedBundle> {
    let contents = &instructions[range.clone()];
    let fits_first = |first: &Instruction| suits(first, &machine.templates[template].slots[0]);
    let slots = match contents {
        [long] if long.may_be_long() => vec![2],
        [first] if fits_first(first) => vec![0],
        [first, long] if fits_first(first) && !first.has_stop && long.may_be_long() => vec![0, 2],
        _ => return None,
    };
    let stops = u16::from(contents.last()?.has_stop) << 2;
    Some(PlacedBundle { instructions: range, template, slots, stops, is_long: true })
}

fn suits(instruction: &Instruction, slot: &Slot) -> bool {
    match instruction.slot {
        SlotKind::Unit(demand) => slot.classes.contains(demand.class()),
        SlotKind::Nop(letter) => letter.is_none_or(|letter| letter == slot.letter),
    }
}

fn fit(
    range: Range<usize>,
    letters: Option<&str>,
    instructions: &[Instruction],
    machine: &Machine,
) -> Option<PlacedBundle> {
    let contents = &instructions[range.clone()];
    if contents.len() > machine.bundle_size().min(MAX_SLOTS) {
        return None;
    }
    let last = contents.last()?;
    if machine.templates.is_empty() {
        let kinds = contents.iter().map(|instruction| instruction.slot);
        let demands = kinds.filter_map(|kind| if let SlotKind::Unit(demand) = kind { Some(demand) } else { None });
        let stops =
            contents.iter().enumerate().map(|(slot, instruction)| u16::from(instruction.has_stop) << slot).sum();
        let placed = PlacedBundle {
            instructions: range,
            template: 0,
            slots: (0..contents.len()).collect(),
            stops,
            is_long: false,
        };
        return machine.may_meet(demands).then_some(placed);
    }
    for (index, template) in machine.templates.iter().enumerate() {
        let mut slots = Vec::new();
        let is_named = letters.is_none_or(|letters| letters == template.letters());
        if is_named && assign_slots(contents, &template.slots, 0, false, &mut slots) {
            let stops = inner_stops(&template.slots) | u16::from(last.has_stop) << (template.slots.len() - 1);
            return Some(PlacedBundle { instructions: range, template: index, slots, stops, is_long: false });
        }
    }
    None
}

/// Gives `contents` slots from `from` on. There must be a stop before the first exactly if it `follows_stop`.
fn assign_slots(
    contents: &[Instruction],
    slots: &[Slot],
    from: usize,
    follows_stop: bool,
    chosen: &mut Vec<usize>,
) -> bool {
    let stop_before = |at: usize| slots[from.saturating_sub(1)..at].iter().any(|slot| slot.stop);
    let [first, rest @ ..] = contents else { return follows_stop || !stop_before(slots.len()) };
    (from..slots.len()).any(|at| {
        chosen.push(at);
        let fits = suits(first, &slots[at])
            && stop_before(at) == follows_stop
            && assign_slots(rest, slots, at + 1, first.has_stop, chosen);
        if !fits {
            chosen.pop();
        }
        fits
    })
}
