//! Callgrind's format, which `callgrind_annotate` and KCachegrind read.

use std::fmt::{self, Display, Formatter};

use rustc_hash::FxHashMap;

use crate::Profile;
use plait_symbols::printable;

const UNKNOWN_FILE: &str = "???";

pub struct Callgrind<'a>(pub &'a Profile);

/// Numbers the names of one kind. Each is spelled out only once, after its number, so none can be mistaken for one.
#[derive(Default)]
struct Names<'a>(FxHashMap<&'a str, usize>);

impl<'a> Names<'a> {
    fn mention(&mut self, name: &'a str) -> String {
        let fresh = self.0.len() + 1;
        match *self.0.entry(name).or_insert(fresh) {
            number if number != fresh => format!("({number})"),
            _ if name.trim().is_empty() => format!("({fresh}) {name:?}"),
            _ => format!("({fresh}) {}", printable(name)),
        }
    }
}

impl Display for Callgrind<'_> {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let Profile { instructions, setting, functions, .. } = self.0;
        writeln!(out, "# callgrind format\nversion: 1\ncreator: plait {}", env!("CARGO_PKG_VERSION"))?;
        writeln!(out, "cmd: {}", printable(&setting.command.join(" ")))?;
        writeln!(out, "positions: line\nevents: Ir\nsummary: {instructions}")?;

        let mut lines = vec![Vec::new(); functions.len()];
        let mut calls = vec![Vec::new(); functions.len()];
        for line in &self.0.lines {
            lines[line.function].push(line);
        }
        for call in &self.0.calls {
            calls[call.caller].push(call);
        }
        let [mut objects, mut files, mut names]: [Names; 3] = Default::default();
        let file_of = |function: usize| functions[function].file.as_deref().unwrap_or(UNKNOWN_FILE);
        for (index, function) in functions.iter().enumerate() {
            let mut current = file_of(index);
            writeln!(out, "\nob={}\nfl={}", objects.mention(&function.object), files.mention(current))?;
            writeln!(out, "fn={}", names.mention(&function.name))?;
            let placed = lines[index].iter().map(|line| line.instructions).sum();
            if function.instructions > placed {
                writeln!(out, "0 {}", function.instructions - placed)?;
            }
            lines[index].sort_by_key(|line| (line.file != current, &line.file, line.line));
            for line in &lines[index] {
                if line.file != current {
                    current = &line.file;
                    writeln!(out, "fi={}", files.mention(current))?;
                }
                writeln!(out, "{} {}", line.line, line.instructions)?;
            }
            for call in &calls[index] {
                let file = call.file.as_deref().unwrap_or(file_of(index));
                if file != current {
                    current = file;
                    writeln!(out, "fi={}", files.mention(current))?;
                }
                let callee = &functions[call.callee];
                writeln!(out, "cob={}\ncfi={}", objects.mention(&callee.object), files.mention(file_of(call.callee)))?;
                // Readers take the cost after a count of 0 to be the caller's own.
                writeln!(
                    out,
                    "cfn={}\ncalls={} {}",
                    names.mention(&callee.name),
                    call.calls.max(1),
                    callee.line.unwrap_or(0)
                )?;
                writeln!(out, "{} {}", call.line.unwrap_or(0), call.instructions)?;
            }
        }
        writeln!(out, "\ntotals: {instructions}")
    }
}
