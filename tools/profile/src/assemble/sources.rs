//! Reads debug information to give a profile its code, lines, inlined functions and calls.

use std::cmp::Reverse;
use std::sync::Arc;

use plait_symbols::{ObjectSources, SourceFrame, is_own_source, is_system_object};
use rustc_hash::FxHashMap;

use super::code::{Executed, FunctionCode, add_extra, events_of};
use crate::record::part::Extra;
use crate::record::{Code, HeldObjects, ObjectVersion, Recording};
use crate::schema::{Call, CallSite, Cost, Inlined, Line, Measure, OwnLine, Profile, Span};

/// A summary has the code of so many functions by their own cost, and of as many by their inclusive cost.
const HOTTEST: usize = 200;
/// Inlined functions below this depth are left out.
const DEEPEST_INLINING: usize = 500;
/// Code is read a function at a time, unless that is longer than this.
const LONGEST_FUNCTION: u64 = 1 << 26;

/// Where an instruction comes from, as indices into the profile's lists.
#[derive(Clone, Copy, Default, PartialEq)]
struct Source {
    line: Option<usize>,
    inlined: Option<usize>,
    own_line: Option<usize>,
}

type FileLine = (Arc<str>, u32);
/// Its function, parent and name, and where it was inlined.
type InlinedKey = (usize, Option<usize>, Arc<str>, Option<FileLine>);

struct Sources<'a> {
    profile: &'a mut Profile,
    is_simulated: bool,
    /// By function.
    lines: FxHashMap<(usize, FileLine), usize>,
    inlined: FxHashMap<InlinedKey, usize>,
    own_lines: FxHashMap<FileLine, Option<usize>>,
    /// The own line, callee and instructions of each call that is made from such a line.
    own_calls: Vec<(usize, usize, u64)>,
}

fn file_line(frame: &SourceFrame) -> Option<FileLine> {
    frame.file.clone().filter(|_| frame.line != 0).zip(Some(frame.line))
}

pub fn add(
    profile: &mut Profile,
    code: Vec<FunctionCode>,
    versions: &[ObjectVersion],
    objects: &mut HeldObjects,
    recording: &Recording,
) {
    let mut inclusive: Vec<_> = profile.functions.iter().map(|function| Reverse(function.inclusive)).collect();
    inclusive.sort_unstable();
    let least_inclusive = inclusive.get(HOTTEST).map_or(0, |least| least.0);
    let (lines, inlined, own_lines, own_calls) = Default::default();
    let mut sources =
        Sources { profile, is_simulated: recording.simulation.is_on(), lines, inlined, own_lines, own_calls };
    for mut code in code {
        let function = &sources.profile.functions[code.function];
        let is_own = !is_system_object(function.object.as_ref());
        let is_hot = is_own && (code.function < HOTTEST || function.inclusive > least_inclusive);
        let is_wanted = recording.code == Code::All || recording.code == Code::Hottest && is_hot;
        let object = code.version.filter(|_| is_wanted).and_then(|version| objects.get(&versions[version]));
        if is_wanted || recording.code == Code::None {
            sources.add_function(&mut code, object, is_own);
        }
    }
    sources.finish();
}

impl Sources<'_> {
    fn add_function(&mut self, code: &mut FunctionCode, mut object: Option<&mut ObjectSources>, is_own: bool) {
        let (index, instructions) = (code.function, code.instructions());
        let extent = instructions.first().map_or(0, |first| first.address)
            ..instructions.iter().map(|it| it.address.saturating_add(it.length.into())).max().unwrap_or(0);
        let bytes = object
            .as_mut()
            .filter(|_| extent.end - extent.start < LONGEST_FUNCTION)
            .and_then(|it| it.read_code(extent.clone()));
        let mut sources = vec![Source::default(); instructions.len()];
        if let Some(object) = object.filter(|object| object.has_debug_info()) {
            self.locate_function(index, object);
            let mut latest: (Vec<SourceFrame>, Source) = Default::default();
            for (instruction, source) in instructions.iter().zip(&mut sources) {
                let frames = object.frames_at(instruction.address);
                if frames != latest.0 {
                    latest = (frames.clone(), self.source_of(index, &frames, is_own));
                }
                *source = latest.1;
            }
        }
        let bytes_of = |of: &[Executed]| {
            let start = (of[0].address - extent.start) as usize;
            let length: usize = of.iter().map(|it| usize::from(it.length)).sum();
            bytes.as_ref().and_then(|bytes| bytes.get(start..start + length)).map(hexadecimal)
        };
        let mut extras: Vec<_> =
            code.extras.iter().map(|&(address, extra)| (containing(&instructions, address), extra)).collect();
        extras.sort_by_key(|&(index, _)| index);
        let (mut extras, mut first) = (&extras[..], 0);
        for (last, instruction) in instructions.iter().enumerate() {
            let own =
                extras.split_off(..extras.iter().take_while(|&&(index, _)| index == last).count()).unwrap_or_default();
            let goes_on = |next: &Executed| {
                (next.address, next.count)
                    == (instruction.address.wrapping_add(instruction.length.into()), instruction.count)
                    && sources[last + 1] == sources[last]
            };
            if !own.is_empty() || !instructions.get(last + 1).is_some_and(goes_on) {
                let of = &instructions[std::mem::replace(&mut first, last + 1)..=last];
                let bytes = bytes_of(of).or_else(|| code.generated_bytes(of).as_deref().map(hexadecimal));
                self.add_span(index, of, bytes.unwrap_or_default(), own, sources[last]);
            }
        }
        self.add_calls(code, &instructions, &sources);
    }

    /// Finds the line at which it starts, and those of its regions' instructions.
    fn locate_function(&mut self, index: usize, object: &mut ObjectSources) {
        let function = &mut self.profile.functions[index];
        let start = object.frames_at(function.address).last().and_then(file_line);
        (function.file, function.line) = start.map(|(file, line)| (file.to_string(), line)).unzip();
        for instruction in self.profile.regions.iter_mut().filter(|it| it.function == index).flat_map(|it| &mut it.code)
        {
            let source = object.frames_at(instruction.address).first().and_then(file_line);
            instruction.source = source.map(|(file, line)| format!("{file}:{line}"));
        }
    }

    /// The `frames` are innermost first.
    fn source_of(&mut self, function: usize, frames: &[SourceFrame], is_own: bool) -> Source {
        let Profile { lines, inlined, own_lines, functions, .. } = &mut *self.profile;
        let line = frames.first().and_then(file_line).map(|(file, line)| {
            *self.lines.entry((function, (file.clone(), line))).or_insert_with(|| {
                lines.push(Line { function, file: file.to_string(), line, own: Cost::default() });
                lines.len() - 1
            })
        });
        let mut parent = None;
        for [inner, outer] in frames.windows(2).rev().take(DEEPEST_INLINING).filter_map(|pair| pair.first_chunk()) {
            let (name, at) = (inner.function.clone().unwrap_or_else(|| "[inlined]".into()), file_line(outer));
            parent = Some(*self.inlined.entry((function, parent, name.clone(), at.clone())).or_insert_with(|| {
                let (file, line) = at.map(|(file, line)| (file.to_string(), line)).unzip();
                inlined.push(Inlined { name: name.to_string(), function, parent, file, line, ..Inlined::default() });
                inlined.len() - 1
            }));
        }
        let own_line = frames.iter().enumerate().filter(|_| is_own).find_map(|(depth, frame)| {
            *self.own_lines.entry(file_line(frame)?).or_insert_with_key(|(file, line)| {
                let inlined_name = frame.function.as_deref().filter(|_| depth + 1 < frames.len());
                let name = inlined_name.unwrap_or(&functions[function].name);
                is_own_source(file).then(|| {
                    own_lines.push(OwnLine {
                        name: name.into(),
                        file: file.to_string(),
                        line: *line,
                        ..OwnLine::default()
                    });
                    own_lines.len() - 1
                })
            })
        });
        Source { line, inlined: parent, own_line }
    }

    fn add_span(&mut self, function: usize, of: &[Executed], bytes: String, extras: &[(usize, Extra)], source: Source) {
        let Source { line, inlined, own_line } = source;
        let mut cost = Cost::of_instructions(of[0].count * of.len() as u64);
        let mut in_stubs = 0;
        for &(_, extra) in extras {
            add_extra(&mut cost, extra);
            in_stubs += if let Extra::InStubs(instructions) = extra { instructions } else { 0 };
        }
        cost.instructions += in_stubs;
        let sum = cost.get(Measure::Sum);
        self.is_simulated.then(|| cost.events.get_or_insert_default().estimate_cycles(sum));
        let profile = &mut *self.profile;
        line.into_iter().for_each(|index| profile.lines[index].own += &cost);
        inlined.into_iter().for_each(|index| profile.inlined[index].own += &cost);
        own_line.into_iter().for_each(|index| profile.own_lines[index].own += &cost);
        let (Executed { address, count, .. }, Cost { repetitions, events, .. }) = (of[0], cost);
        let span =
            Span { address, length: of.len() as u32, count, bytes, line, inlined, repetitions, in_stubs, events };
        profile.functions[function].code.push(span);
    }

    fn add_calls(&mut self, code: &mut FunctionCode, instructions: &[Executed], sources: &[Source]) {
        let caller = code.function;
        let mut indices: FxHashMap<(usize, Option<usize>), usize> = FxHashMap::default();
        let Profile { calls, lines, .. } = &mut *self.profile;
        for call in code.calls() {
            let index = containing(instructions, call.from);
            let Source { line, own_line, .. } = sources.get(index).copied().unwrap_or_default();
            let merged = *indices.entry((call.callee, line)).or_insert_with(|| {
                let (file, line) = line.map(|index| (lines[index].file.clone(), lines[index].line)).unzip();
                calls.push(Call { caller, callee: call.callee, file, line, ..Call::default() });
                calls.len() - 1
            });
            let merged = &mut calls[merged];
            merged.calls += call.calls;
            merged.instructions += call.instructions;
            let events = call.events.as_deref().map(events_of).map(|mut events| {
                events.estimate_cycles(call.instructions);
                Box::new(events)
            });
            let address = instructions.get(index).map_or(call.from, |it| it.address);
            merged.sites.push(CallSite { address, calls: call.calls, instructions: call.instructions, events });
            self.own_calls.extend(own_line.map(|own_line| (own_line, call.callee, call.instructions)));
        }
    }

    fn finish(self) {
        let Profile { functions, lines, own_lines, inlined, calls, .. } = self.profile;
        for (own_line, callee, instructions) in self.own_calls {
            let callee = &functions[callee];
            let is_own = !is_system_object(callee.object.as_ref()) && callee.file.as_deref().is_some_and(is_own_source);
            own_lines[own_line].in_libraries += if is_own { 0 } else { instructions };
        }
        own_lines.sort_by_key(|line| Reverse(line.own.get(Measure::Sum).saturating_add(line.in_libraries)));
        calls.sort_by_key(|call| Reverse(call.instructions));
        for index in (0..inlined.len()).rev() {
            inlined[index].with_inlined += inlined[index].own.instructions;
            let Inlined { parent, with_inlined, .. } = inlined[index];
            parent.into_iter().for_each(|parent| inlined[parent].with_inlined += with_inlined);
        }
        let mut sorted: Vec<_> = lines.drain(..).enumerate().collect();
        sorted.sort_by_key(|(_, line)| Reverse(line.own.instructions));
        let mut new_indices = vec![0; sorted.len()];
        for (old, line) in sorted {
            new_indices[old] = lines.len();
            lines.push(line);
        }
        for function in functions {
            function.code.sort_by_key(|span| span.address);
            function.code.iter_mut().filter_map(|span| span.line.as_mut()).for_each(|line| *line = new_indices[*line]);
        }
    }
}

/// The index of the instruction that has the byte at `address`, or else of the nearest before it.
fn containing(instructions: &[Executed], address: u64) -> usize {
    instructions.partition_point(|it| it.address <= address).saturating_sub(1)
}

fn hexadecimal(bytes: &[u8]) -> String {
    let digit = |nibble: u8| char::from(b"0123456789abcdef"[usize::from(nibble)]);
    let mut text = String::with_capacity(2 * bytes.len());
    bytes.iter().for_each(|byte| text.extend([digit(byte >> 4), digit(byte & 15)]));
    text
}
