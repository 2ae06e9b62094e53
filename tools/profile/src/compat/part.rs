//! The form in which one process hands its profile to the one that adds them up. JSON would take several times as long.

use serde::{Deserialize, Serialize};

use super::saved::{Call, Function, Line, Profile, Stack};

type Source = (Option<String>, Option<u32>);

/// Functions and calls are tuples, since their JSON leaves out fields.
#[derive(Serialize, Deserialize)]
struct Part {
    functions: Vec<(String, String, [u64; 4], Source)>,
    calls: Vec<([usize; 2], [u64; 2], Source)>,
    lines: Vec<Line>,
    stacks: Vec<Stack>,
    rest_as_json: String,
}

impl Profile {
    /// Only this build of plait can read it.
    pub fn into_part(mut self) -> Vec<u8> {
        let function = |Function { name, object, address, instructions, inclusive, calls, file, line }| {
            (name, object, [address, instructions, inclusive, calls], (file, line))
        };
        let call = |Call { caller, callee, file, line, calls, instructions }| {
            ([caller, callee], [calls, instructions], (file, line))
        };
        let part = Part {
            functions: self.functions.drain(..).map(function).collect(),
            calls: self.calls.drain(..).map(call).collect(),
            lines: std::mem::take(&mut self.lines),
            stacks: std::mem::take(&mut self.stacks),
            rest_as_json: self.to_json(),
        };
        postcard::to_stdvec(&part).expect("a part has only strings, numbers and lists")
    }

    /// None if it is damaged.
    pub fn from_part(bytes: &[u8]) -> Option<Profile> {
        let Part { functions, calls, lines, stacks, rest_as_json } = postcard::from_bytes(bytes).ok()?;
        let function = |(name, object, [address, instructions, inclusive, calls], (file, line)): (_, _, [_; 4], _)| {
            Function { name, object, address, instructions, inclusive, calls, file, line }
        };
        let call = |([caller, callee], [calls, instructions], (file, line)): ([_; 2], [_; 2], _)| Call {
            caller,
            callee,
            file,
            line,
            calls,
            instructions,
        };
        let (functions, calls) = (functions.into_iter().map(function).collect(), calls.into_iter().map(call).collect());
        let profile = Profile { functions, calls, lines, stacks, ..serde_json::from_str(&rest_as_json).ok()? };
        Some(profile)
    }
}
