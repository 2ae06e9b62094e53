//! Multiplies a process's counters out into a profile.

use std::collections::BTreeMap;

use plait_runtime::call_graph::ThreadTotal;
use rustc_hash::FxHashMap;

use super::Counts;
use crate::render::Format;
use crate::saved::{Call, Function, Line, Process, Profile, Setting, Stack, Thread};
use plait_symbols::{GENERATED, Object, SourceLine};

/// The functions that a profile mentions, in the order that it first does.
#[derive(Default)]
pub(super) struct Mentioned {
    indices: FxHashMap<u32, usize>,
    numbers: Vec<u32>,
}

impl Mentioned {
    pub fn index(&mut self, function: u32) -> usize {
        *self.indices.entry(function).or_insert_with(|| {
            self.numbers.push(function);
            self.numbers.len() - 1
        })
    }
}

impl Counts<'_> {
    /// Without `details` there are no source lines, which take long to read.
    pub fn profile(self, details: bool) -> Profile {
        Profile::sum(vec![self.assemble(details, true)])
    }

    /// As much as `format` shows, fit only to be [summed](Profile::sum).
    pub fn part(self, format: Format) -> Profile {
        self.assemble(format != Format::Text, format != Format::Text)
    }

    fn assemble(mut self, details: bool, lists_calls: bool) -> Profile {
        let mut part = Profile { setting: self.setting(), ..Profile::default() };
        let mut mentioned = Mentioned::default();
        self.add_threads(&mut part);
        let mut own = vec![0u64; self.functions.known.len()];
        self.completed().for_each(|(function, _, count)| own[function as usize] += count);
        part.regions = self.regions(&mut mentioned, &own, details);
        // Their exits may have named more functions.
        own.resize(self.functions.known.len(), 0);

        let source = |function, address| if details { self.functions.line_of(function, address) } else { None };
        let is_stub = |function: u32| self.functions.known[function as usize].is_stub;
        let (to_stubs, calls): (Vec<_>, Vec<_>) =
            self.totals.graph.edges.iter().partition(|(edge, _)| is_stub(edge.callee));
        for (edge, cost) in &to_stubs {
            own[edge.caller as usize] += cost.instructions;
        }
        for (edge, cost) in &to_stubs {
            own[edge.callee as usize] = own[edge.callee as usize].saturating_sub(cost.instructions);
        }

        if details {
            let in_stubs = to_stubs.iter().map(|(edge, cost)| (edge.caller, edge.from, cost.instructions));
            part.lines = self.lines(self.completed().chain(in_stubs), &mut mentioned);
        }
        for (edge, cost) in calls.into_iter().filter(|_| lists_calls) {
            let (file, line) = source(edge.caller, edge.from).map(|source| (source.file, source.line)).unzip();
            let (caller, callee) = (mentioned.index(edge.caller), mentioned.index(edge.callee));
            part.calls.push(Call { caller, callee, file, line, calls: cost.calls, instructions: cost.instructions });
        }
        part.stacks = self.stacks(&mut mentioned);
        let cost = |function: u32| self.totals.graph.functions.get(function as usize).copied().unwrap_or_default();
        for function in (0..own.len() as u32).filter(|&it| own[it as usize] > 0 || cost(it).instructions > 0) {
            mentioned.index(function);
        }
        part.functions.extend(mentioned.numbers.into_iter().map(|number| {
            let known = self.functions.known[number as usize];
            let start = source(number, known.start.wrapping_add(known.bias));
            let (file, line) = start.map(|source| (source.file, source.line)).unzip();
            Function {
                name: self.functions.name_of(number),
                object: self.functions.object_of(number).map_or(GENERATED.into(), |it| it.path().display().to_string()),
                address: known.start,
                instructions: own[number as usize],
                inclusive: cost(number).instructions.max(own[number as usize]),
                calls: cost(number).calls,
                file,
                line,
            }
        }));
        part
    }

    /// The function, address and count of each instruction of each block that has run.
    fn completed(&self) -> impl Iterator<Item = (u32, u64, u64)> {
        let counts = &self.totals.counts;
        counts.blocks().filter(|&block| counts.executions(block) > 0).flat_map(|block| {
            let function = self.totals.function_of(block);
            counts.instructions(block).map(move |(address, count)| (function, address, count))
        })
    }

    fn lines(&self, counts: impl Iterator<Item = (u32, u64, u64)>, mentioned: &mut Mentioned) -> Vec<Line> {
        let has_lines = |function: u32| {
            !self.functions.known[function as usize].is_stub
                && self.functions.object_of(function).is_some_and(Object::has_lines)
        };
        let mut totals: FxHashMap<_, u64> = FxHashMap::default();
        for (function, address, count) in counts.filter(|&(function, _, count)| count > 0 && has_lines(function)) {
            if let Some(SourceLine { file, line }) = self.functions.line_of(function, address) {
                *totals.entry((function, line, file)).or_default() += count;
            }
        }
        let line = |((function, line, file), instructions)| Line {
            function: mentioned.index(function),
            file,
            line,
            instructions,
        };
        totals.into_iter().map(line).collect()
    }

    fn setting(&self) -> Setting {
        let launch = &self.process.launch;
        Setting {
            command: launch.args.iter().map(|arg| arg.to_string_lossy().into_owned()).collect(),
            cpu: launch.engine.model.level().name().into(),
            machine: launch.engine.machine.name.clone(),
            only_in: self.functions.only_in.clone(),
            ending: String::new(),
        }
    }

    fn add_threads(&self, part: &mut Profile) {
        let mut processes = BTreeMap::new();
        for &ThreadTotal { pid, tid, instructions, .. } in self.totals.threads {
            part.threads.push(Thread { pid, tid, instructions });
            *processes.entry(pid).or_insert(0) += instructions;
        }
        let process = |(pid, instructions)| Process { pid, command: part.setting.command.clone(), instructions };
        part.processes = processes.into_iter().map(process).collect();
    }

    fn stacks(&self, mentioned: &mut Mentioned) -> Vec<Stack> {
        let stack = |(parent, function, instructions): (u32, u32, u64)| Stack {
            parent: (parent as usize).checked_sub(1),
            function: Some(function as usize),
            instructions,
        };
        let mut stacks = Stack::prune(&self.totals.graph.contexts.iter().map(stack).collect::<Vec<_>>());
        for stack in &mut stacks {
            stack.function = stack.function.map(|number| mentioned.index(number as u32));
        }
        stacks
    }
}
