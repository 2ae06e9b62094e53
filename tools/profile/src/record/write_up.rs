//! Multiplies a process's counters out into its part of a profile.

use plait_frontend::instrument::BlockId;
use plait_runtime::call_graph::{Dump, Place, ThreadTotal};
use plait_runtime::memory::access;
use plait_symbols::near_names;
use rustc_hash::FxHashMap;

use super::part::{Extra, Part, PartCall, PartFunction, PartOfDump, Run};
use super::{Counts, describe_ending};
use crate::schema::{Stack, Thread};

const NEAR_NAMES: usize = 5;

/// The functions that a part mentions, in the order that it first does.
#[derive(Default)]
pub(super) struct Mentioned {
    /// By number.
    indices: Vec<Option<u32>>,
    numbers: Vec<u32>,
}

impl Mentioned {
    pub fn index(&mut self, function: u32) -> usize {
        self.indices.resize(self.indices.len().max(function as usize + 1), None);
        *self.indices[function as usize].get_or_insert_with(|| {
            self.numbers.push(function);
            self.numbers.len() as u32 - 1
        }) as usize
    }
}

/// A part that is being written.
#[derive(Default)]
struct Draft {
    part: Part,
    mentioned: Mentioned,
    /// The instructions of each function, by number.
    own: Vec<u64>,
}

impl Draft {
    fn own(&mut self, function: u32) -> &mut u64 {
        self.own.resize(self.own.len().max(function as usize + 1), 0);
        &mut self.own[function as usize]
    }
}

impl Counts<'_> {
    pub fn part(mut self) -> Part {
        let mut draft = Draft { part: self.heading(), ..Draft::default() };
        let counts = &self.totals.counts;
        for block in counts.blocks().filter(|&block| counts.executions(block) > 0 && counts.length(block) > 0) {
            self.add_block(block, &mut draft);
        }
        draft.own.resize(self.functions.known.len(), 0);
        draft.part.regions = self.regions(&mut draft.mentioned, &draft.own);
        self.add_extras(&mut draft);
        self.add_calls(&mut draft);
        draft.part.stacks = self.stacks(&mut draft.mentioned);
        self.add_functions(&mut draft);
        draft.part.near_names = self.near_names(&draft.part);
        draft.part
    }

    fn heading(&self) -> Part {
        let launch = &self.process.launch;
        let thread = |&ThreadTotal { pid, tid, instructions, .. }: &ThreadTotal| Thread { pid, tid, instructions };
        Part {
            pid: std::process::id().into(),
            parent_pid: self.parent_pid.into(),
            command: launch.args.iter().map(|arg| arg.to_string_lossy().into_owned()).collect(),
            cpu: launch.engine.model.name().to_string(),
            machine: launch.engine.machine.name.clone(),
            ending: self.ending.map(describe_ending),
            dump: self.dump.cloned().map(|Dump { number, thread, trigger, .. }| PartOfDump { number, thread, trigger }),
            threads: self.totals.threads.iter().map(thread).collect(),
            ..Part::default()
        }
    }

    /// The function that a guest address of `function` belongs to, and the address in its object. Java names its code only as
    /// it exits.
    fn locate(&mut self, mut function: u32, address: u64) -> (u32, u64) {
        if self.functions.known[function as usize].is_anonymous() {
            let later = self.functions.at(address).number;
            function = if self.functions.object_of(later).is_none() { later } else { function };
        }
        (function, address.wrapping_sub(self.functions.known[function as usize].bias))
    }

    fn add_block(&mut self, block: BlockId, draft: &mut Draft) {
        let counts = &self.totals.counts;
        let range = counts.range(block);
        let (number, mut address) = self.locate(self.totals.function_of(block), range.start);
        let function = self.functions.keeps_code(number).then(|| draft.mentioned.index(number));
        if let Some(function) = function.filter(|_| self.functions.object_of(number).is_none()) {
            let mut bytes = vec![0; (range.end - range.start) as usize];
            draft
                .part
                .generated
                .extend(access::read(range.start, &mut bytes).ok().map(|()| (function, address, bytes)));
        }
        for (lengths, count) in counts.runs(block).filter(|&(_, count)| count > 0) {
            *draft.own(number) += count * lengths.len() as u64;
            if let Some(function) = function {
                draft.part.runs.push(Run { function, address, instructions: lengths.len() as u8, count });
                draft.part.lengths.extend_from_slice(lengths);
                address += lengths.iter().map(|&length| u64::from(length)).sum::<u64>();
            }
        }
    }

    fn add_extra(&mut self, function: u32, address: u64, extra: Extra, draft: &mut Draft) {
        let (function, address) = self.locate(function, address);
        draft.part.extras.push((draft.mentioned.index(function), address, extra));
    }

    fn add_extras(&mut self, draft: &mut Draft) {
        let totals = self.totals;
        for (&(block, index), &times) in totals.repetitions.iter().filter(|&(_, &times)| times > 0) {
            let (address, _) = totals.counts.instructions(block).nth(index as usize).unwrap_or_default();
            self.add_extra(totals.function_of(block), address, Extra::Repetitions(times), draft);
        }
        for (&Place { function, address, activity, .. }, &outcomes) in totals.events {
            self.add_extra(function, address, Extra::Simulated(activity as usize, outcomes), draft);
        }
    }

    /// The instructions of stubs move to their callers.
    fn add_calls(&mut self, draft: &mut Draft) {
        let totals = self.totals;
        let mut in_stubs: FxHashMap<u32, u64> = FxHashMap::default();
        for (edge, cost) in &totals.graph.edges {
            let (caller, from) = self.locate(edge.caller, edge.from);
            let keeps_code = self.functions.keeps_code(caller);
            if self.functions.known[edge.callee as usize].is_stub {
                *draft.own(caller) += cost.instructions;
                *in_stubs.entry(edge.callee).or_default() += cost.instructions;
                if keeps_code {
                    self.add_extra(edge.caller, edge.from, Extra::InStubs(cost.instructions), draft);
                }
            } else if keeps_code || self.functions.code == super::Code::All {
                let [caller, callee] = [caller, edge.callee].map(|function| draft.mentioned.index(function));
                let events = totals.edge_events.get(edge).copied().map(Box::new);
                draft.part.calls.push(PartCall {
                    caller,
                    from,
                    callee,
                    calls: cost.calls,
                    instructions: cost.instructions,
                    events,
                });
            }
        }
        for (stub, instructions) in in_stubs {
            *draft.own(stub) = draft.own(stub).saturating_sub(instructions);
        }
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

    fn add_functions(&self, Draft { part, mentioned, own }: &mut Draft) {
        own.resize(self.functions.known.len(), 0);
        let cost = |function: u32| self.totals.graph.functions.get(function as usize).copied().unwrap_or_default();
        for function in (0..own.len() as u32).filter(|&it| own[it as usize] > 0 || cost(it).instructions > 0) {
            mentioned.index(function);
        }
        let mut objects: FxHashMap<usize, usize> = FxHashMap::default();
        for &number in &mentioned.numbers {
            let (known, instructions) = (&self.functions.known[number as usize], own[number as usize]);
            let object = known.object.map(|index| {
                *objects.entry(index).or_insert_with(|| {
                    part.objects.push(self.functions.objects[&index].version.clone());
                    part.objects.len() - 1
                })
            });
            part.functions.push(PartFunction {
                name: self.functions.name_of(number),
                object,
                address: known.start,
                instructions,
                inclusive: cost(number).instructions.max(instructions),
                calls: cost(number).calls,
                patterns: if instructions > 0 { known.patterns.clone() } else { Vec::new() },
            });
        }
    }

    fn near_names(&self, part: &Part) -> Vec<String> {
        let has_matched = |index: usize| part.functions.iter().any(|function| function.patterns.contains(&index));
        let patterns = self.functions.patterns.iter().enumerate();
        let unmatched: Vec<_> = patterns.filter(|&(index, _)| self.dump.is_none() && !has_matched(index)).collect();
        let known = if unmatched.is_empty() { 0 } else { self.functions.known.len() as u32 };
        let names: Vec<_> = (0..known).map(|function| self.functions.name_of(function)).collect();
        let near = unmatched
            .iter()
            .flat_map(|(_, pattern)| near_names(pattern.text(), names.iter().map(String::as_str), NEAR_NAMES));
        near.map(String::from).collect()
    }
}
