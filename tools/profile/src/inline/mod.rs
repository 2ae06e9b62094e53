//! Makes a profile in which inlined functions are functions, as if the compiler had called them at no cost.
//!
//! Own costs and the costs of calls are exact. Stacks are estimates, since they were recorded without inlined frames.

mod calls;
mod frames;
mod stacks;

use std::cmp::Reverse;
use std::collections::BTreeMap;

pub(crate) use frames::{Frames, Place};

use crate::schema::{Cost, Function, Line, Profile, Span, Stack};

/// The shares in `processes` and the `regions` stay with the real functions. An inlined function has no `calls`.
pub(crate) fn expand(profile: &Profile) -> Profile {
    if profile.inlined.is_empty() {
        return profile.clone();
    }
    let frames = Frames::new(profile);
    let (mut functions, mut lines) = move_code(profile, &frames);
    locate(&mut functions[profile.functions.len()..], profile.functions.len(), &lines, &frames);
    let (stacks, counted_twice) = stacks::expand(profile, &frames);
    let (calls, inclusive) = calls::expand(profile, &frames, &counted_twice);
    for (function, inclusive) in functions.iter_mut().zip(inclusive) {
        function.inclusive = inclusive.min(profile.instructions).max(function.own.instructions);
        // As in a recorded profile, even one with no code of its own has events.
        function.own += &Cost { events: profile.events.is_some().then(Box::default), ..Cost::default() };
    }

    let line_indices = sort_hottest_first(&mut lines, |line| &line.own);
    for line in functions.iter_mut().flat_map(|function| &mut function.code).filter_map(|span| span.line.as_mut()) {
        *line = line_indices[*line];
    }
    let indices = sort_hottest_first(&mut functions, |function| &function.own);
    let stacks = Stack::prune(&stacks);
    let mut expanded = Profile { functions, lines, inlined: Vec::new(), calls, stacks, ..profile.clone() };
    renumber(&mut expanded, &indices);
    expanded
}

/// Gives each span, and its line, to the function of its innermost frame.
fn move_code(profile: &Profile, frames: &Frames) -> (Vec<Function>, Vec<Line>) {
    let only_inlined = frames.functions[profile.functions.len()..].iter();
    let only_inlined = only_inlined.map(|&(name, object)| Function {
        name: name.into(),
        object: object.into(),
        ..Function::default()
    });
    let emptied = |function: &Function| match function.code[..] {
        [] => function.clone(),
        _ => Function { own: Cost::default(), code: Vec::new(), ..function.clone() },
    };
    let mut functions: Vec<Function> = profile.functions.iter().map(emptied).chain(only_inlined).collect();

    let has_no_code = |line: &&Line| profile.functions[line.function].code.is_empty();
    let mut lines: Vec<Line> = profile.lines.iter().filter(has_no_code).cloned().collect();
    let mut line_indices = BTreeMap::new();
    for (real, span) in spans(profile) {
        let (function, cost) = (frames[frames.of_span(real, span)].function, span.cost());
        let line = span.line.map(|line| {
            let Line { file, line, .. } = &profile.lines[line];
            *line_indices.entry((function, file, line)).or_insert_with(|| {
                lines.push(Line { function, file: file.clone(), line: *line, own: Cost::default() });
                lines.len() - 1
            })
        });
        line.inspect(|&line| lines[line].own += &cost);
        functions[function].own += &cost;
        functions[function].code.push(Span { line, inlined: None, ..span.clone() });
    }
    functions.iter_mut().for_each(|function| function.code.sort_by_key(|span| span.address));
    (functions, lines)
}

/// Puts each function that was only inlined at the first of its lines that is known. The first has the index `first`.
fn locate(functions: &mut [Function], first: usize, lines: &[Line], frames: &Frames) {
    let own = lines.iter().map(|line| (line.function, (line.file.as_str(), line.line)));
    let of_inlining = frames.all.iter().filter_map(|frame| Some((frames[frame.parent?].function, frame.place?)));
    for (index, (file, line)) in of_inlining.chain(own).filter(|&(index, (_, line))| index >= first && line > 0) {
        let function = &mut functions[index - first];
        if function.file.get_or_insert_with(|| file.into()) == file {
            function.line = Some(function.line.map_or(line, |least| least.min(line)));
        }
    }
    for function in functions {
        function.address = function.code.first().map_or(0, |span| span.address);
    }
}

/// Each with the index of its function.
fn spans(profile: &Profile) -> impl Iterator<Item = (usize, &Span)> {
    profile.functions.iter().enumerate().flat_map(|(real, function)| function.code.iter().map(move |span| (real, span)))
}

/// Returns where each has gone.
fn sort_hottest_first<T>(items: &mut Vec<T>, cost: impl Fn(&T) -> &Cost) -> Vec<usize> {
    let mut numbered: Vec<(usize, T)> = items.drain(..).enumerate().collect();
    numbered.sort_by_key(|(_, item)| Reverse(cost(item).instructions));
    let mut indices = vec![0; numbered.len()];
    for (old, item) in numbered {
        indices[old] = items.len();
        items.push(item);
    }
    indices
}

fn renumber(profile: &mut Profile, indices: &[usize]) {
    let mentions = (profile.lines.iter_mut().map(|line| &mut line.function))
        .chain(profile.calls.iter_mut().flat_map(|call| [&mut call.caller, &mut call.callee]))
        .chain(profile.stacks.iter_mut().filter_map(|stack| stack.function.as_mut()))
        .chain(profile.processes.iter_mut().flat_map(|process| &mut process.hottest).map(|share| &mut share.function))
        .chain(profile.regions.iter_mut().map(|region| &mut region.function));
    mentions.for_each(|function| *function = indices[*function]);
}
