//! The frames that a debugger would show: one for each real function, and below it a tree of those inlined into it.

use std::ops::Index;

use rustc_hash::FxHashMap;

use crate::schema::{Call, Cost, Profile, Span};

/// A file and a line.
pub(crate) type Place<'a> = (&'a str, u32);

pub(crate) struct Frame<'a> {
    /// An earlier frame. A real function has none.
    pub parent: Option<usize>,
    /// Where in its parent it was inlined.
    pub place: Option<Place<'a>>,
    /// The index of the real function that has its code, which is also that of that function's frame.
    pub real: usize,
    /// An index into [`Frames::functions`].
    pub function: usize,
}

pub(crate) struct Frames<'a> {
    profile: &'a Profile,
    /// Those of the profile's `functions`, and then those of its `inlined`.
    pub all: Vec<Frame<'a>>,
    /// The name and object of each real function, and then of each that was only ever inlined.
    pub functions: Vec<(&'a str, &'a str)>,
}

/// What tells a function from its namesakes, if its name has no scope to do so: its file, and for a lambda its first line too.
fn definition<'a>(name: &str, first_line: Option<Place<'a>>) -> Option<Place<'a>> {
    let is_lambda = name.starts_with("operator()");
    first_line
        .filter(|_| is_lambda || !name.contains("::"))
        .map(|(file, line)| (file, if is_lambda { line } else { 0 }))
}

/// For each inlined function, the first of its own lines that has run.
fn first_lines(profile: &Profile) -> Vec<Option<Place<'_>>> {
    let spans = profile.functions.iter().flat_map(|function| &function.code);
    let of_code = spans.filter_map(|span| {
        let line = &profile.lines[span.line?];
        Some((span.inlined?, (line.file.as_str(), line.line)))
    });
    let of_inlining = profile.inlined.iter().filter_map(|it| it.parent.zip(it.file.as_deref().zip(it.line)));
    let mut first = vec![None; profile.inlined.len()];
    for (index, place) in of_code.chain(of_inlining) {
        first[index] = Some(first[index].map_or(place, |earlier: Place| earlier.min(place)));
    }
    first
}

impl<'a> Frames<'a> {
    /// An inlined function is the same as the real one of its name and object, unless there are several or it is defined
    /// elsewhere.
    pub fn new(profile: &'a Profile) -> Frames<'a> {
        let mut functions: Vec<_> = profile.functions.iter().map(|it| (it.name.as_str(), it.object.as_str())).collect();
        let mut indices: FxHashMap<_, Option<usize>> = FxHashMap::default();
        for (index, (&key, real)) in functions.iter().zip(&profile.functions).enumerate() {
            let key = (key, definition(&real.name, real.file.as_deref().zip(real.line)));
            indices.entry(key).and_modify(|ambiguous| *ambiguous = None).or_insert(Some(index));
        }
        let real_frame = |real| Frame { parent: None, place: None, real, function: real };
        let mut all: Vec<Frame> = (0..functions.len()).map(real_frame).collect();
        for (inlined, first_line) in profile.inlined.iter().zip(first_lines(profile)) {
            let key = (inlined.name.as_str(), profile.functions[inlined.function].object.as_str());
            let known = indices.entry((key, definition(&inlined.name, first_line))).or_default();
            let function = *known.get_or_insert_with(|| {
                functions.push(key);
                functions.len() - 1
            });
            let parent = inlined.parent.map_or(inlined.function, |parent| profile.functions.len() + parent);
            let place = inlined.file.as_deref().zip(inlined.line);
            all.push(Frame { parent: Some(parent), place, real: inlined.function, function });
        }
        Frames { profile, all, functions }
    }

    /// The innermost frame of one of a real function's spans.
    pub fn of_span(&self, real: usize, span: &Span) -> usize {
        span.inlined.map_or(real, |inlined| self.profile.functions.len() + inlined)
    }

    /// The same, for an instruction.
    pub fn at(&self, real: usize, address: u64) -> usize {
        self.profile.functions[real].span_at(address).map_or(real, |span| self.of_span(real, span))
    }

    /// The innermost frame, calls and instructions of each of a call's sites. An earlier plait saved only their sum.
    pub fn sites(&self, call: &Call) -> impl Iterator<Item = (usize, u64, u64)> {
        let sites = call.sites.iter().map(|site| (self.at(call.caller, site.address), site.calls, site.instructions));
        sites.chain(call.sites.is_empty().then_some((call.caller, call.calls, call.instructions)))
    }

    /// A frame and those around it, innermost first.
    pub fn chain(&self, innermost: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(innermost), |&frame| self[frame].parent)
    }

    /// Whether a frame, or one around it, is of `function`.
    pub fn is_within(&self, frame: usize, function: usize) -> bool {
        self.chain(frame).any(|frame| self[frame].function == function)
    }

    /// Whether its cost is already part of that of another frame of its function.
    pub fn is_nested(&self, frame: usize) -> bool {
        self[frame].parent.is_some_and(|parent| self.is_within(parent, self[frame].function))
    }

    pub fn name(&self, frame: usize) -> &'a str {
        self.functions[self[frame].function].0
    }

    /// Adds to the cost of each frame those of the frames within it.
    pub fn accumulate(&self, costs: &mut [Cost]) {
        for (index, frame) in self.all.iter().enumerate().rev() {
            if let Some(parent) = frame.parent {
                let (earlier, rest) = costs.split_at_mut(index);
                earlier[parent] += &rest[0];
            }
        }
    }
}

impl<'a> Index<usize> for Frames<'a> {
    type Output = Frame<'a>;

    fn index(&self, frame: usize) -> &Frame<'a> {
        &self.all[frame]
    }
}
