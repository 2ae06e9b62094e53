//! Adds up the parts that a guest's processes hand in, and puts the result in order.

mod code;
mod sources;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use plait_symbols::{GENERATED, near_names};
use rustc_hash::FxHashMap;

use self::code::{FunctionCode, add_extra};
use crate::record::part::{Part, PartFunction};
use crate::record::{HeldObjects, ObjectVersion, Recording};
use crate::schema::{
    Cost, Function, MAX_REGIONS, Match, Measure, Object, Process, Profile, Setting, Share, Stack, VERSION,
};

const HOTTEST_IN_PROCESS: usize = 10;
const NEAR_NAMES: usize = 5;

/// Until it is finished, its profile's functions are in the order that they came.
pub struct Assembler {
    recording: Recording,
    profile: Profile,
    /// By name, object and address.
    function_indices: FxHashMap<(String, String, u64), usize>,
    versions: Vec<ObjectVersion>,
    /// By function and version. A build may run several programs of one name.
    code_indices: FxHashMap<(usize, Option<usize>), usize>,
    code: Vec<FunctionCode>,
    stack_indices: FxHashMap<(Option<usize>, Option<usize>), usize>,
    /// For each pattern, the names of the functions that have matched.
    matched: Vec<BTreeSet<String>>,
    near_names: BTreeSet<String>,
}

impl Assembler {
    pub fn new(recording: Recording) -> Assembler {
        let matched = vec![BTreeSet::new(); recording.patterns.len()];
        let (profile, function_indices, versions, code_indices, code, stack_indices, near_names) = Default::default();
        Assembler {
            recording,
            profile,
            function_indices,
            versions,
            code_indices,
            code,
            stack_indices,
            matched,
            near_names,
        }
    }

    /// The setting is that of the first.
    pub fn add(&mut self, mut part: Part) {
        let versions: Vec<_> = part.objects.iter().map(|version| self.version_index(version)).collect();
        let own: Vec<_> = part.functions.iter().map(|function| function.instructions).collect();
        let code: Vec<_> = part.functions.drain(..).map(|function| self.add_function(function, &versions)).collect();
        let functions: Vec<_> = code.iter().map(|&index| self.code[index].function).collect();
        self.add_code(&mut part, &code, &functions);
        self.add_stacks(&part.stacks, &functions);
        self.add_processes(
            &part,
            functions.iter().zip(own).map(|(&function, instructions)| Share { function, instructions }),
        );
        for mut region in part.regions {
            region.function = functions[region.function];
            if !self.profile.regions.iter_mut().any(|same| same.merge(&region)) {
                self.profile.regions.push(region);
            }
        }
        self.profile.threads.extend(part.threads);
        self.near_names.extend(part.near_names);
        let setting = &mut self.profile.setting;
        if setting.cpu.is_empty() {
            (setting.command, setting.cpu, setting.machine) = (part.command, part.cpu, part.machine);
        }
    }

    fn version_index(&mut self, version: &ObjectVersion) -> usize {
        self.versions.iter().position(|known| known == version).unwrap_or_else(|| {
            self.versions.push(version.clone());
            self.versions.len() - 1
        })
    }

    /// Gives the index of its code.
    fn add_function(&mut self, function: PartFunction, versions: &[usize]) -> usize {
        let PartFunction { name, object, address, instructions, inclusive, calls, patterns } = function;
        for pattern in patterns {
            self.matched.get_mut(pattern).into_iter().for_each(|names| _ = names.insert(name.clone()));
        }
        let version = object.map(|object| versions[object]);
        let object =
            version.map_or(GENERATED.into(), |version| self.versions[version].path.to_string_lossy().into_owned());
        let functions = &mut self.profile.functions;
        let index = *self.function_indices.entry((name, object, address)).or_insert_with_key(|(name, object, _)| {
            functions.push(Function { name: name.clone(), object: object.clone(), address, ..Function::default() });
            functions.len() - 1
        });
        let total = &mut functions[index];
        total.own.instructions += instructions;
        total.inclusive += inclusive;
        total.calls += calls;
        *self.code_indices.entry((index, version)).or_insert_with(|| {
            self.code.push(FunctionCode::new(index, version));
            self.code.len() - 1
        })
    }

    fn add_code(&mut self, part: &mut Part, code: &[usize], functions: &[usize]) {
        let mut lengths = &part.lengths[..];
        for run in &part.runs {
            let own = lengths.split_off(..run.instructions.into()).unwrap_or_default();
            self.code[code[run.function]].add_run(run.address, own, run.count);
        }
        for (function, address, bytes) in part.generated.drain(..) {
            self.code[code[function]].generated.insert(address, bytes);
        }
        for &(function, address, extra) in &part.extras {
            add_extra(&mut self.profile.functions[functions[function]].own, extra);
            self.code[code[function]].extras.push((address, extra));
        }
        for mut call in part.calls.drain(..) {
            call.callee = functions[call.callee];
            self.code[code[call.caller]].add_call(call);
        }
    }

    fn add_stacks(&mut self, stacks: &[Stack], functions: &[usize]) {
        let (all, mut indices) = (&mut self.profile.stacks, Vec::<usize>::new());
        for stack in stacks {
            let (parent, function) = (stack.parent.map(|it| indices[it]), stack.function.map(|it| functions[it]));
            let index = *self.stack_indices.entry((parent, function)).or_insert_with(|| {
                all.push(Stack { parent, function, instructions: 0 });
                all.len() - 1
            });
            all[index].instructions += stack.instructions;
            indices.push(index);
        }
    }

    /// A child that shared the process's memory is listed apart, but its functions are among its parent's.
    fn add_processes(&mut self, part: &Part, shares: impl Iterator<Item = Share>) {
        let mut hottest: Vec<_> = shares.filter(|share| share.instructions > 0).collect();
        hottest.sort_by_key(|share| Reverse(share.instructions));
        hottest.truncate(HOTTEST_IN_PROCESS);
        let mut totals = BTreeMap::new();
        for thread in &part.threads {
            *totals.entry(thread.pid).or_insert(0) += thread.instructions;
        }
        self.profile.processes.extend(totals.into_iter().map(|(pid, instructions)| {
            let process = Process { pid, command: part.command.clone(), instructions, ..Process::default() };
            if pid == part.pid {
                Process { ending: part.ending.clone(), hottest: hottest.clone(), ..process }
            } else {
                process
            }
        }));
    }

    /// Each pattern that nothing has matched, with the names that may have been meant.
    pub fn unmatched(&self) -> Vec<(String, Vec<String>)> {
        let unmatched = self.recording.patterns.iter().zip(&self.matched).filter(|(_, names)| names.is_empty());
        let near = |text: &str| near_names(text, self.near_names.iter().map(String::as_str), NEAR_NAMES);
        unmatched
            .map(|(pattern, _)| (pattern.text().into(), near(pattern.text()).into_iter().map(String::from).collect()))
            .collect()
    }

    pub fn finish(mut self, objects: &mut HeldObjects) -> Profile {
        self.sort_functions();
        self.describe_recording();
        let is_simulated = self.recording.simulation.is_on();
        let profile = &mut self.profile;
        let mut total = Cost { events: is_simulated.then(Box::default), ..Cost::default() };
        let mut by_object = BTreeMap::new();
        for Function { own, object, .. } in &mut profile.functions {
            let sum = own.get(Measure::Sum);
            is_simulated.then(|| own.events.get_or_insert_default().estimate_cycles(sum));
            total += &*own;
            *by_object.entry(object.as_str()).or_insert(0) += own.instructions;
        }
        profile.objects =
            by_object.into_iter().map(|(name, instructions)| Object { name: name.into(), instructions }).collect();
        profile.objects.sort_by_key(|object| Reverse(object.instructions));
        (profile.version, profile.instructions) = (VERSION, total.instructions);
        (profile.repetitions, profile.events) = (Some(total.repetitions), total.events);
        profile.stacks = Stack::prune(&profile.stacks);
        profile.regions.sort_by_key(|region| Reverse(region.instructions));
        profile.regions.truncate(MAX_REGIONS);
        for region in &mut profile.regions {
            region.share = region.instructions as f64 / total.instructions.max(1) as f64;
            region.exits.sort_by_key(|exit| Reverse(exit.taken));
        }
        sources::add(profile, self.code, &self.versions, objects, &self.recording);
        self.profile
    }

    fn sort_functions(&mut self) {
        let profile = &mut self.profile;
        let mut functions: Vec<_> = profile.functions.drain(..).enumerate().collect();
        functions.sort_by(|(_, one), (_, other)| {
            let identities = || (&one.name, &one.object, one.address).cmp(&(&other.name, &other.object, other.address));
            other.own.instructions.cmp(&one.own.instructions).then_with(identities)
        });
        let mut new_indices = vec![0; functions.len()];
        for (old, function) in functions {
            new_indices[old] = profile.functions.len();
            profile.functions.push(function);
        }
        let mentions = (profile.stacks.iter_mut().filter_map(|stack| stack.function.as_mut()))
            .chain(profile.regions.iter_mut().map(|region| &mut region.function))
            .chain(
                profile.processes.iter_mut().flat_map(|process| &mut process.hottest).map(|share| &mut share.function),
            )
            .chain(self.code.iter_mut().flat_map(FunctionCode::mentions));
        mentions.for_each(|function| *function = new_indices[*function]);
        self.code.sort_by_key(|code| (code.function, code.version));
    }

    fn describe_recording(&mut self) {
        let matches = self.recording.patterns.iter().zip(self.matched.drain(..));
        let matches: BTreeMap<_, _> = matches.map(|(pattern, names)| (pattern.text(), Vec::from_iter(names))).collect();
        let Setting { command, cpu, machine, .. } = std::mem::take(&mut self.profile.setting);
        let only_in = (!matches.is_empty()).then(|| Vec::from_iter(matches.keys().copied()).join(","));
        let matches =
            matches.into_iter().map(|(pattern, functions)| Match { pattern: pattern.into(), functions }).collect();
        self.profile.setting = Setting { command, cpu, machine, only_in, matches, ..self.recording.setting() };
    }
}
