//! Reads a saved profile, and refuses one that a renderer could not trust.

use std::io::Read;
use std::path::Path;

use plait_tool::command_line::open_input;
use plait_translator::read_source;
use serde::Deserialize;

use super::stacks::DEEPEST_STACK;
use super::{Profile, VERSION};

const LARGEST_FILE: u64 = 1 << 30;
/// Enough to tell that a file is not JSON.
const PREFIX_BYTES: u64 = 4096;

#[derive(Deserialize)]
struct Versioned {
    version: u64,
}

impl Profile {
    /// Reads UTF-8 or UTF-16. `-` is standard input.
    pub fn read(path: &Path) -> Result<Profile, String> {
        let load = || {
            let mut file = open_input(path)?;
            let mut bytes = Vec::new();
            if file.metadata()?.len() > LARGEST_FILE {
                return Err(std::io::Error::other("a profile may be at most 1 GB"));
            }
            // Anything else is refused by its beginning, however long it goes on.
            file.by_ref().take(PREFIX_BYTES).read_to_end(&mut bytes)?;
            let prefix = read_source(&bytes[..], bytes.len())?;
            if !matches!(prefix.trim_ascii_start().chars().next(), Some('{') | None) {
                return Ok(prefix);
            }
            read_source(bytes.chain(file), LARGEST_FILE as usize)
        };
        let text = load().map_err(|error| format!("cannot read {path:?}: {error}"))?;
        Profile::from_json(text.as_bytes()).map_err(|problem| format!("{path:?} {problem}"))
    }

    /// An error completes a sentence about the file.
    pub fn from_json(bytes: &[u8]) -> Result<Profile, String> {
        let bytes = without_bom(bytes);
        if !bytes.trim_ascii_start().starts_with(b"{") {
            return Err("is not a profile saved with --format json".into());
        }
        let corrupt = |error: serde_json::Error| format!("is not a valid profile: {error}");
        let Versioned { version } = serde_json::from_slice(bytes).map_err(corrupt)?;
        if version != u64::from(VERSION) {
            let hint = if version > u64::from(VERSION) { ", so it needs a newer plait" } else { "" };
            return Err(format!("has format version {version}, and this plait reads version {VERSION}{hint}"));
        }
        let profile: Profile = serde_json::from_slice(bytes).map_err(corrupt)?;
        match profile.problem() {
            Some(problem) => Err(format!("is not a valid profile: {problem}")),
            None => Ok(profile),
        }
    }

    fn problem(&self) -> Option<&'static str> {
        let mut mentioned = (self.lines.iter().map(|line| line.function))
            .chain(self.calls.iter().flat_map(|call| [call.caller, call.callee]))
            .chain(self.stacks.iter().filter_map(|stack| stack.function))
            .chain(self.inlined.iter().map(|inlined| inlined.function))
            .chain(self.processes.iter().flat_map(|process| &process.hottest).map(|share| share.function))
            .chain(self.regions.iter().map(|region| region.function));
        let spans = || self.functions.iter().flat_map(|function| &function.code);
        let has_stray_source =
            spans().any(|span| span.line >= Some(self.lines.len()) || span.inlined >= Some(self.inlined.len()));

        let exceed =
            |counts: &mut dyn Iterator<Item = u64>| counts.map(u128::from).sum::<u128>() > u128::from(u64::MAX);
        let overflows = exceed(&mut self.functions.iter().map(|function| function.own.instructions))
            || exceed(&mut self.lines.iter().map(|line| line.own.instructions))
            || exceed(&mut spans().map(|span| span.cost().instructions))
            || exceed(&mut self.stacks.iter().map(|stack| stack.instructions));
        let has_stray_operation = self.regions.iter().flat_map(|region| &region.traces).any(|trace| {
            let slots = trace.bundles.iter().flat_map(|bundle| bundle.slots.iter().flatten().copied());
            slots.chain(trace.waits.iter().flat_map(|wait| [wait.from, wait.to])).any(|op| op >= trace.operations.len())
        });
        let problems = [
            (
                mentioned.any(|function| function >= self.functions.len()),
                "it refers to a function that it does not list",
            ),
            (has_stray_source, "it refers to a line or an inlined function that it does not list"),
            (!is_tree(self.stacks.iter().map(|stack| stack.parent)), "a stack comes before its parent, or is too deep"),
            (
                !is_tree(self.inlined.iter().map(|inlined| inlined.parent)),
                "an inlined function comes before its parent, or is too deep",
            ),
            (overflows, "its counts add up to more than 64 bits hold"),
            (has_stray_operation, "a region refers to an operation that it does not list"),
        ];
        problems.into_iter().find_map(|(applies, problem)| applies.then_some(problem))
    }
}

fn is_tree(parents: impl Iterator<Item = Option<usize>>) -> bool {
    let mut depths: Vec<usize> = Vec::new();
    for parent in parents {
        match parent.map(|parent| depths.get(parent)) {
            None => depths.push(0),
            Some(Some(&depth)) if depth < DEEPEST_STACK => depths.push(depth + 1),
            Some(_) => return false,
        }
    }
    true
}

/// Some editors put a byte-order mark on what they save.
fn without_bom(bytes: &[u8]) -> &[u8] {
    bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes)
}
