//! Callgrind's format, which `callgrind_annotate` and KCachegrind read.

use std::fmt::{self, Write};
use std::hash::Hash;

use plait_symbols::printable;
use rustc_hash::FxHashMap;

use super::columns::Columns;
use super::{file_of, lines_by_function, spelled};
use crate::render::instructions;
use crate::schema::{Call, CallSite, Cost, Function, Line, Measure, Profile, Setting};

const ORDER: &str = "Dr Dw I1mr D1mr D1mw ILmr DLmr DLmw Bc Bcm Bi Bim";

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Callgrind {
    /// Whole lines, such as `pid: 7`, to go between `cmd:` and `positions:`.
    pub header: Vec<String>,
    /// Whether names are numbered, and spelled out only once. Otherwise readers merge namesakes. On by default.
    pub compresses_names: bool,
    pub instruction_positions: bool,
    /// On by default, and as in Valgrind whenever there would be no position at all.
    pub line_positions: bool,
    /// Whether a function's own `Ir` includes repetitions. Those of calls are written as they are.
    pub adds_repetitions: bool,
}

impl Default for Callgrind {
    fn default() -> Callgrind {
        Callgrind {
            header: Vec::new(),
            compresses_names: true,
            instruction_positions: false,
            line_positions: true,
            adds_repetitions: false,
        }
    }
}

impl Callgrind {
    pub fn render(&self, profile: &Profile) -> String {
        let instructions = if self.adds_repetitions { Measure::Sum } else { Measure::Instructions };
        let mut writer = Writer {
            options: self,
            profile,
            columns: Columns::new(&profile.setting, instructions, ORDER),
            objects: Names::new(self),
            files: Names::new(self),
            functions: Names::new(self),
            file: "",
            out: String::new(),
        };
        writer.profile().expect("a string takes any text");
        writer.out
    }

    /// The names of the events, and their counts with repetitions.
    pub(crate) fn totals(setting: &Setting, total: &Cost) -> [String; 2] {
        let columns = Columns::new(setting, Measure::Sum, ORDER);
        [columns.names(), columns.of(total)]
    }

    /// Those of the two that a position has.
    fn position(&self, instruction: String, line: String) -> String {
        match (self.instruction_positions, self.line_positions) {
            (true, true) => format!("{instruction} {line}"),
            (true, false) => instruction,
            (false, _) => line,
        }
    }

    fn at(&self, address: u64, line: Option<u32>) -> String {
        self.position(format!("{address:#x}"), line.unwrap_or(0).to_string())
    }
}

/// The numbers of the things of one kind, if names are compressed.
struct Names<Key>(Option<FxHashMap<Key, usize>>);

impl<Key: Hash + Eq> Names<Key> {
    fn new(options: &Callgrind) -> Names<Key> {
        Names(options.compresses_names.then(FxHashMap::default))
    }

    fn mention(&mut self, key: Key, name: &str) -> String {
        let Some(numbers) = &mut self.0 else {
            let is_like_a_number = name.strip_prefix('(').is_some_and(|rest| rest.starts_with(char::is_numeric));
            return if is_like_a_number { format!("{name:?}") } else { spelled(name) };
        };
        let fresh = numbers.len() + 1;
        match *numbers.entry(key).or_insert(fresh) {
            number if number == fresh => format!("({number}) {}", spelled(name)),
            number => format!("({number})"),
        }
    }
}

struct Writer<'a> {
    options: &'a Callgrind,
    profile: &'a Profile,
    columns: Columns,
    objects: Names<&'a str>,
    files: Names<&'a str>,
    /// By index, so that namesakes stay apart.
    functions: Names<usize>,
    /// The one that line numbers now refer to.
    file: &'a str,
    out: String,
}

impl<'a> Writer<'a> {
    fn profile(&mut self) -> fmt::Result {
        let (profile, total) = (self.profile, self.columns.of(&self.profile.total()));
        writeln!(self.out, "# callgrind format\nversion: 1\ncreator: plait {}", env!("CARGO_PKG_VERSION"))?;
        writeln!(self.out, "cmd: {}", printable(&profile.setting.command.join(" ")))?;
        self.options.header.iter().try_for_each(|line| writeln!(self.out, "{}", printable(line)))?;
        writeln!(self.out, "positions: {}", self.options.position("instr".into(), "line".into()))?;
        writeln!(self.out, "events: {}\nsummary: {total}", self.columns.names())?;

        let mut calls = vec![Vec::new(); profile.functions.len()];
        profile.calls.iter().for_each(|call| calls[call.caller].push(call));
        for (index, (function, lines)) in profile.functions.iter().zip(lines_by_function(profile)).enumerate() {
            self.file = file_of(function);
            writeln!(self.out, "\nob={}", self.objects.mention(&function.object, &function.object))?;
            writeln!(self.out, "fl={}", self.files.mention(self.file, self.file))?;
            writeln!(self.out, "fn={}", self.functions.mention(index, &function.name))?;
            if self.options.instruction_positions && !function.code.is_empty() {
                self.instructions(function)?;
            } else {
                self.lines(function, &lines)?;
            }
            calls[index].iter().try_for_each(|call| self.call(call))?;
        }
        writeln!(self.out, "\ntotals: {total}")
    }

    fn lines(&mut self, function: &Function, lines: &[&'a Line]) -> fmt::Result {
        if let Some(rest) = self.columns.rest(&function.own, lines.iter().map(|line| &line.own)) {
            writeln!(self.out, "{} {rest}", self.options.at(function.address, None))?;
        }
        for line in lines {
            self.enter(&line.file)?;
            self.cost(function.address, Some(line.line), &line.own)?;
        }
        Ok(())
    }

    fn instructions(&mut self, function: &'a Function) -> fmt::Result {
        for span in &function.code {
            let line = span.line.map(|line| &self.profile.lines[line]);
            self.enter(line.map_or(file_of(function), |line| &line.file))?;
            for instruction in instructions::of(span) {
                self.cost(instruction.address, line.map(|line| line.line), &instruction.cost)?;
            }
        }
        Ok(())
    }

    fn call(&mut self, call: &'a Call) -> fmt::Result {
        let (caller, callee) = (&self.profile.functions[call.caller], &self.profile.functions[call.callee]);
        self.enter(call.file.as_deref().unwrap_or(file_of(caller)))?;
        let mut events = Cost::default();
        call.sites.iter().for_each(|site| events += &Cost { events: site.events.clone(), ..Cost::default() });
        let whole = [CallSite {
            address: caller.address,
            calls: call.calls,
            instructions: call.instructions,
            events: events.events,
        }];
        for site in if self.options.instruction_positions && !call.sites.is_empty() { &call.sites[..] } else { &whole }
        {
            writeln!(self.out, "cob={}", self.objects.mention(&callee.object, &callee.object))?;
            writeln!(self.out, "cfi={}", self.files.mention(file_of(callee), file_of(callee)))?;
            writeln!(self.out, "cfn={}", self.functions.mention(call.callee, &callee.name))?;
            // Readers take the cost after a count of 0 to be the caller's own.
            writeln!(self.out, "calls={} {}", site.calls.max(1), self.options.at(callee.address, callee.line))?;
            let cost = Cost { events: site.events.clone(), ..Cost::of_instructions(site.instructions) };
            self.cost(site.address, call.line, &cost)?;
        }
        Ok(())
    }

    fn enter(&mut self, file: &'a str) -> fmt::Result {
        if std::mem::replace(&mut self.file, file) != file {
            writeln!(self.out, "fi={}", self.files.mention(file, file))?;
        }
        Ok(())
    }

    fn cost(&mut self, address: u64, line: Option<u32>, cost: &Cost) -> fmt::Result {
        writeln!(self.out, "{} {}", self.options.at(address, line), self.columns.of(cost))
    }
}
