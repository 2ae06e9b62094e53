//! Turns bundled instructions into a translation.

use std::fmt::Write;

use plait_frontend::ir::{
    Bank, Call, Exit, Op, Opcode, Reg, Region, Rotation, Site, Size, Target, Trace, TraceId, VectorOp,
};

use super::bundling::{LONG, PlacedBundle};
use super::names::SCRATCH_VALUE;
use super::parser::Source;
use crate::bundle::{Bundle, Schedule};
use crate::machine::Machine;
use crate::{Techniques, Translation, Translator};

/// The labels at which a program starts, if it has one. Otherwise it starts at the top.
const ENTRY_LABELS: [&str; 2] = ["main", "_start"];

/// Assembled text.
pub struct Assembly {
    /// Each label starts a trace, as the bundle after a call does. The address of an operation's site is its line.
    pub translation: Translation,
    pub entry: TraceId,
    /// The bytes that belong at [`DATA_ADDRESS`](super::DATA_ADDRESS).
    pub data: Vec<u8>,
    /// The instructions as they were written, in the bundles that they were given.
    pub listing: String,
    pub instructions: usize,
    pub bundles: usize,
    pub groups: usize,
}

/// The guest address at which [`Assembly::runnable`] is entered, and that it leaves for when the text ends.
pub const START_OF_TEXT: u64 = u64::MAX - 1;
pub const END_OF_TEXT: u64 = u64::MAX;
/// How many registers, from r0 on, are no part of a frame.
pub const STATIC_REGISTERS: usize = 32;

/// Where [`Assembly::runnable`] leaves the NaT bit of a static register, as 0 or 1.
pub fn final_nat_of(reg: Reg) -> Reg {
    Bank::Accumulator.reg(reg.number())
}

impl Assembly {
    pub(super) fn new(source: Source, bundles: &[PlacedBundle], machine: &Machine) -> Assembly {
        let mut translation = Translation { code: source.code.clone(), ..Translation::default() };
        let mut listing = String::new();
        let mut labels = source.labels.iter().peekable();
        let mut traces_of_labels = Vec::new();
        let mut must_start_trace = true;
        let float_set_up = source.uses_floats.then(|| start_trace(&mut translation, machine));
        for placed in bundles.iter().map(Some).chain([None]) {
            let next = placed.map_or(usize::MAX, |placed| placed.instructions.start);
            while let Some((name, _)) = labels.next_if(|&&(_, index)| index <= next) {
                traces_of_labels.push(start_trace(&mut translation, machine));
                listing += &format!("{name}:\n");
                must_start_trace = false;
            }
            if must_start_trace {
                start_trace(&mut translation, machine);
            }
            if let Some(placed) = placed {
                add_bundle(&mut translation, placed, &source);
                list(placed, &source, machine, &mut listing);
                must_start_trace = translation.code.ops.last().is_some_and(|op| op.opcode == Opcode::CallFrame)
                    && source.instructions[placed.instructions.clone()].iter().any(|it| !it.ops.is_empty());
            }
        }
        end_group(&mut translation, machine);
        resolve_labels(&mut translation.code, &traces_of_labels);
        let entry = ENTRY_LABELS.iter().find_map(|entry| source.labels.iter().position(|(name, _)| name == entry));
        let entry = entry.map_or(TraceId(source.uses_floats.into()), |label| traces_of_labels[label]);
        if source.uses_floats {
            set_up_floats(&mut translation.code, entry);
        }
        if source.uses_floats || source.instructions.iter().any(|instruction| instruction.ops.len() > 1) {
            trim_rotations(&mut translation.code);
            Translator::new(machine.clone(), Techniques::NONE).pack(&mut translation);
        }

        let is_unfinished = source.instructions.last().is_some_and(|last| !last.has_stop);
        Assembly {
            translation,
            entry: float_set_up.unwrap_or(entry),
            listing,
            instructions: source.instructions.iter().filter(|instruction| !instruction.ops.is_empty()).count(),
            bundles: bundles.len(),
            groups: source.instructions.iter().filter(|it| it.has_stop).count() + usize::from(is_unfinished),
            data: source.data,
        }
    }

    /// The translation with a way in, at [`START_OF_TEXT`], and a way out.
    pub fn runnable(&self, machine: &Machine) -> Translation {
        let mut whole = self.translation.clone();
        let code = &mut whole.code;
        let ending = TraceId(code.traces.len() as u32);
        for exit in code.exits.iter_mut().filter(|exit| exit.target == Target::Guest(END_OF_TEXT)) {
            exit.target = Target::Trace(ending);
        }
        let site = code.add_site(Site::new(0, 0));
        let statics = (0..STATIC_REGISTERS).map(|number| Bank::Integer.reg(number));
        let tests = statics.map(|reg| Op::new(Opcode::TestNat, Size::B64).to(final_nat_of(reg)).a(reg)).collect();
        for (ops, target, guest) in
            [(tests, Target::Guest(END_OF_TEXT), None), (Vec::new(), Target::Trace(self.entry), Some(START_OF_TEXT))]
        {
            let start = code.ops.len() as u32;
            let jump = Op { exit: Some(code.add_exit(Exit::to(target))), ..Op::new(Opcode::Jump, Size::B64) };
            code.ops.extend(ops.into_iter().chain([jump]).map(|op| Op { site, ..op }));
            code.add_trace(Trace { ops: start..code.ops.len() as u32, guest, is_entry: guest.is_some(), weight: 0 });
        }

        let mut packed = whole.clone();
        Translator::new(machine.clone(), Techniques::NONE).pack(&mut packed);
        for trace in ending.0 as usize..whole.code.traces.len() {
            let first = whole.bundles.len() as u32;
            whole.bundles.extend(packed.bundles_of(trace));
            whole.schedules.push(Schedule { bundles: first..whole.bundles.len() as u32, ..Schedule::default() });
        }
        whole
    }
}

/// Fills the first trace, which is empty: it puts 1 in f1, and goes on to `entry`.
fn set_up_floats(code: &mut Region, entry: TraceId) {
    let site = code.add_site(Site::new(1, 0));
    let ops = [
        Op::new(Opcode::Move, Size::B64).to(SCRATCH_VALUE).b(1.0_f64.to_bits() as i64),
        Op::new(Opcode::Vector(VectorOp::From64), Size::V128).to(Bank::Vector.reg(1)).b(SCRATCH_VALUE),
        Op { exit: Some(code.add_exit(Exit::to(Target::Trace(entry)))), ..Op::new(Opcode::Jump, Size::B64) },
    ];
    code.ops.splice(..0, ops.map(|op| Op { site, ..op }));
    for trace in &mut code.traces {
        trace.ops = trace.ops.start + ops.len() as u32..trace.ops.end + ops.len() as u32;
    }
    code.traces[0].ops.start = 0;
}

/// A trace ends in a stop. Nothing depends on this one, or the text would have been refused.
fn end_group(translation: &mut Translation, machine: &Machine) {
    if let Some(last) = translation.bundles.last_mut() {
        let slots = if machine.templates.is_empty() { last.slots().count().max(1) } else { machine.bundle_size() };
        last.stops |= 1 << (slots - 1);
    }
}

fn start_trace(translation: &mut Translation, machine: &Machine) -> TraceId {
    end_group(translation, machine);
    let ops = translation.code.ops.len() as u32;
    let bundles = translation.bundles.len() as u32;
    translation.schedules.push(Schedule { bundles: bundles..bundles, ..Schedule::default() });
    translation.code.add_trace(Trace { ops: ops..ops, guest: None, is_entry: false, weight: 0 })
}

fn add_bundle(translation: &mut Translation, placed: &PlacedBundle, source: &Source) {
    let Translation { code, bundles, schedules, .. } = translation;
    let mut bundle =
        Bundle { first: code.ops.len() as u32, template: placed.template as u16, filled: 0, stops: placed.stops };
    for (instruction, slot) in source.instructions[placed.instructions.clone()].iter().zip(&placed.slots) {
        bundle.filled |= u16::from(!instruction.ops.is_empty()) << slot;
        code.ops.extend(&instruction.ops);
    }
    bundles.push(bundle);
    if let (Some(trace), Some(schedule)) = (code.traces.last_mut(), schedules.last_mut()) {
        trace.ops.end = code.ops.len() as u32;
        schedule.bundles.end += 1;
        schedule.cycles += placed.stops.count_ones();
    }
}

fn list(placed: &PlacedBundle, source: &Source, machine: &Machine, out: &mut String) {
    let template = machine.templates.get(placed.template);
    let letters = template.map(|template| if placed.is_long { LONG.into() } else { template.letters() });
    *out += &letters.as_ref().map_or("{\n".into(), |letters| format!("{{ .{letters}\n"));
    let slots = 0..template.map_or(placed.slots.len(), |template| template.slots.len());
    // A long instruction has the last two.
    for slot in slots.filter(|&slot| !placed.is_long || slot != 1) {
        let nop = letters.as_ref().map(|letters| format!("nop.{}", &letters[slot..=slot]));
        let position = placed.slots.iter().position(|&taken| taken == slot);
        let written = position.map(|position| &source.instructions[placed.instructions.start + position].text);
        let stop = if placed.stops >> slot & 1 == 1 { " ;;" } else { "" };
        let _ = writeln!(out, "    {}{stop}", written.or(nop.as_ref()).map_or("", String::as_str));
    }
    *out += "}\n";
}

fn resolve_labels(code: &mut Region, traces_of_labels: &[TraceId]) {
    for exit in &mut code.exits {
        if let Target::Trace(trace) = &mut exit.target {
            *trace = traces_of_labels[trace.0 as usize];
        }
        if let Some(Call { continuation: Some(trace), .. }) = &mut exit.call {
            *trace = traces_of_labels[trace.0 as usize];
        }
    }
}

/// IA-64 rotates 48 predicates, but those past the last that is ever read need not move.
fn trim_rotations(code: &mut Region) {
    let predicates = code.ops.iter().flat_map(Op::reads).filter(|reg| reg.bank() == Bank::Predicate);
    let end = predicates.map(|reg| reg.index() + 1).max().unwrap_or(0);
    for op in &mut code.ops {
        let Some(rotation) = Rotation::of(op) else { continue };
        if let Some(run) = rotation.runs().find(|run| Reg::from_index(run.start).bank() == Bank::Predicate) {
            op.c = rotation.with(Reg::from_index(run.start), run.end.min(end).saturating_sub(run.start)).into();
        }
    }
}
