//! Gathers the code and the calls of the functions that are to be annotated, wherever they were inlined.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use plait_symbols::Pattern;

use crate::inline::{Frames, Place};
use crate::schema::{Cost, Measure, Profile, Span};

/// A function, with all that was inlined into it.
#[derive(Default)]
pub(super) struct Subject<'a> {
    /// An index into the frames' `functions`.
    pub function: usize,
    pub cost: Cost,
    /// How many inlined frames it has.
    pub inlinings: u64,
    /// By real function, and then by address.
    pub code: Vec<Piece<'a>>,
    /// By the function's own lines.
    pub lines: BTreeMap<Option<Place<'a>>, Row>,
}

pub(super) struct Piece<'a> {
    pub real: usize,
    pub span: &'a Span,
    /// The function's own line, which is not the span's if that was inlined there.
    pub place: Option<Place<'a>>,
}

#[derive(Default)]
pub(super) struct Row {
    pub cost: Cost,
    /// By callee.
    pub calls: BTreeMap<usize, Calls>,
}

#[derive(Default)]
pub(super) struct Calls {
    pub count: u64,
    pub instructions: u64,
}

impl<'a> Subject<'a> {
    fn charge(&mut self, place: Option<Place<'a>>, cost: &Cost) {
        self.cost += cost;
        self.lines.entry(place).or_default().cost += cost;
    }

    fn add_calls(&mut self, place: Option<Place<'a>>, callee: usize, count: u64, instructions: u64) {
        let calls = self.lines.entry(place).or_default().calls.entry(callee).or_default();
        calls.count = calls.count.saturating_add(count);
        calls.instructions = calls.instructions.saturating_add(instructions);
    }
}

/// The hottest first.
pub(super) fn matching<'a>(pattern: &Pattern, profile: &'a Profile, frames: &Frames<'a>) -> Vec<Subject<'a>> {
    let subject = |(function, (name, _))| pattern.matches(name).then(|| Subject { function, ..Subject::default() });
    let mut subjects: Vec<Option<Subject>> = frames.functions.iter().copied().enumerate().map(subject).collect();
    for frame in frames.all.iter().filter(|frame| frame.parent.is_some()) {
        subjects[frame.function].iter_mut().for_each(|subject| subject.inlinings += 1);
    }
    for (real, function) in profile.functions.iter().enumerate() {
        for span in &function.code {
            let line = span.line.map(|line| (profile.lines[line].file.as_str(), profile.lines[line].line));
            for (function, place) in places(frames, frames.of_span(real, span), line) {
                let Some(subject) = &mut subjects[function] else { continue };
                subject.charge(place, &span.cost());
                subject.code.push(Piece { real, span, place });
            }
        }
    }
    for call in &profile.calls {
        for (frame, count, instructions) in frames.sites(call) {
            for (function, place) in places(frames, frame, call.file.as_deref().zip(call.line)) {
                subjects[function].iter_mut().for_each(|it| it.add_calls(place, call.callee, count, instructions));
            }
        }
    }
    add_those_without_code(profile, &mut subjects);
    let mut subjects: Vec<Subject> = subjects.into_iter().flatten().collect();
    subjects.sort_by_key(|subject| Reverse(subject.cost.get(Measure::Sum)));
    subjects
}

/// The line that each function is at, while its innermost frame is at `line`. Of a function's frames, the innermost.
fn places<'a>(frames: &Frames<'a>, innermost: usize, line: Option<Place<'a>>) -> BTreeMap<usize, Option<Place<'a>>> {
    let (mut places, mut place) = (BTreeMap::new(), line);
    for frame in frames.chain(innermost) {
        // Compilers give line 0 to code that they cannot place.
        places.entry(frames[frame].function).or_insert(place.filter(|&(_, line)| line > 0));
        place = frames[frame].place;
    }
    places
}

/// An earlier plait saved only lines.
fn add_those_without_code<'a>(profile: &'a Profile, subjects: &mut [Option<Subject<'a>>]) {
    for line in profile.lines.iter().filter(|line| profile.functions[line.function].code.is_empty()) {
        let place = (line.line > 0).then_some((line.file.as_str(), line.line));
        subjects[line.function].iter_mut().for_each(|subject| subject.charge(place, &line.own));
    }
    for (function, subject) in profile.functions.iter().zip(subjects).filter(|(function, _)| function.code.is_empty()) {
        let Some(subject) = subject else { continue };
        let unplaced = function.own.instructions.saturating_sub(subject.cost.instructions);
        if unplaced > 0 {
            subject.charge(None, &Cost::of_instructions(unplaced));
        }
    }
}
