//! Numbers and names the functions that a process runs, and says which are selected.

use std::hash::BuildHasher;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use plait_runtime::call_graph::Function;
use plait_symbols::{GENERATED, Object, Pattern, PerfMap, Symbols};
use plait_tool::Spool;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::objects::ObjectVersion;
use super::{Code, Recording};
use plait_symbols::is_system_object;

/// A function that is longer than this is divided at its multiples.
const WIDEST: u64 = 1 << 30;

/// Its object, its start and its name in the guest's map.
type FunctionKey = (Option<usize>, u64, Option<Arc<str>>);

#[derive(Clone)]
pub struct KnownFunction {
    /// For [`Symbols::object`].
    pub object: Option<usize>,
    pub bias: u64,
    /// In the object.
    pub start: u64,
    pub is_stub: bool,
    /// The indices of those that it matches.
    pub patterns: Vec<usize>,
    /// What the guest's map calls it, if it was generated.
    mapped_name: Option<Arc<str>>,
}

pub struct KnownObject {
    pub version: ObjectVersion,
    /// Whether the profile is to have its instructions.
    pub keeps_code: bool,
    /// For each pattern, the starts of the functions that match.
    matching: Vec<Vec<u64>>,
}

pub struct Functions {
    pub symbols: Symbols,
    pub patterns: Vec<Pattern>,
    pub code: Code,
    pub known: Vec<KnownFunction>,
    /// By their indices in `symbols`.
    pub objects: FxHashMap<usize, KnownObject>,
    numbers: FxHashMap<FunctionKey, u32>,
    counts_all: bool,
    perf_map: PerfMap,
    spool: Spool,
}

impl KnownFunction {
    /// Whether it stands for all the generated code that has had no name.
    pub fn is_anonymous(&self) -> bool {
        self.object.is_none() && self.mapped_name.is_none()
    }
}

impl Functions {
    pub fn new(recording: &Recording, counts_all: bool, spool: Spool) -> Functions {
        let (known, objects, numbers, perf_map) = Default::default();
        let (symbols, patterns) = (Symbols::sharing(Arc::new(spool.clone())), recording.patterns.clone());
        let mut functions =
            Functions { symbols, patterns, code: recording.code, known, objects, numbers, counts_all, perf_map, spool };
        functions.follow_perf_map();
        functions
    }

    /// The map's name has the process's id.
    pub fn follow_perf_map(&mut self) {
        self.perf_map.follow(format!("/tmp/perf-{}.map", std::process::id()).into(), SystemTime::now());
    }

    /// Reads a file that is about to be mapped, and hashes all that decides how its code is instrumented.
    pub fn expect(&mut self, path: &Path) -> Option<u64> {
        let ranges = self.symbols.expect(path)?;
        let mut selected = self.known_object(self.symbols.objects().len() - 1).matching.concat();
        selected.sort_unstable();
        Some(FxBuildHasher.hash_one((ranges, selected)))
    }

    fn known_object(&mut self, index: usize) -> &KnownObject {
        self.objects.entry(index).or_insert_with(|| {
            let object = self.symbols.object(index);
            let version = ObjectVersion::of(object.path());
            let keeps_code = self.code == Code::All || self.code == Code::Hottest && !is_system_object(object.path());
            if keeps_code {
                version.ask_to_hold(&self.spool);
            }
            let matching = self.patterns.iter().map(|pattern| object.functions_matching(pattern)).collect();
            KnownObject { version, keeps_code, matching }
        })
    }

    /// Each procedure linkage table is one function, and so is all generated code that has no name.
    pub fn at(&mut self, address: u64) -> Function {
        let origin = self.symbols.origin(address);
        let within = address.wrapping_sub(origin.bias);
        let (extent, start, is_stub, mapped_name): (_, _, _, Option<Arc<str>>) = match origin.object {
            Some(index) => {
                let stubs = self.symbols.object(index).stubs_at(within);
                let extent = stubs.clone().unwrap_or_else(|| self.symbols.object(index).function_at(within));
                (extent.clone(), extent.start, stubs.is_some(), None)
            }
            None => {
                self.perf_map.refresh();
                let (extent, entry) = self.perf_map.at(address);
                (extent, entry.map_or(0, |(start, _)| start), false, entry.map(|(_, name)| name.into()))
            }
        };
        let key = (origin.object, start, mapped_name);
        let number = self.numbers.get(&key).copied().unwrap_or_else(|| {
            let (object, _, mapped_name) = key.clone();
            let mut function =
                KnownFunction { object, bias: origin.bias, start, is_stub, patterns: Vec::new(), mapped_name };
            function.patterns = self.patterns_matching(&function);
            self.known.push(function);
            *self.numbers.entry(key).or_insert(self.known.len() as u32 - 1)
        });
        let range = around(address, within - extent.start, extent.end - within, origin.range);
        Function {
            number,
            range,
            is_stub,
            is_selected: self.counts_all || !self.known[number as usize].patterns.is_empty(),
        }
    }

    fn patterns_matching(&mut self, function: &KnownFunction) -> Vec<usize> {
        let indices = 0..self.patterns.len();
        match function.object {
            Some(object) => {
                let matching = &self.known_object(object).matching;
                indices.filter(|&index| matching[index].binary_search(&function.start).is_ok()).collect()
            }
            None => {
                let name = function.mapped_name.as_deref().unwrap_or(GENERATED);
                indices.filter(|&index| self.patterns[index].matches(name)).collect()
            }
        }
    }

    pub fn object_of(&self, function: u32) -> Option<&Object> {
        self.known[function as usize].object.map(|index| self.symbols.object(index))
    }

    pub fn keeps_code(&self, function: u32) -> bool {
        let KnownFunction { object, is_stub, .. } = &self.known[function as usize];
        !is_stub && object.map_or(self.code == Code::All, |index| self.objects[&index].keeps_code)
    }

    pub fn name_of(&self, function: u32) -> String {
        let KnownFunction { start, is_stub, mapped_name, .. } = &self.known[function as usize];
        match self.object_of(function) {
            Some(_) if *is_stub => "[plt]".into(),
            Some(object) => object.name_at(*start),
            None => mapped_name.as_deref().unwrap_or(GENERATED).into(),
        }
    }

    /// The name of a guest address in `function`.
    pub fn label(&self, function: u32, address: u64) -> String {
        let KnownFunction { start, bias, .. } = self.known[function as usize];
        let name = self.name_of(function);
        let within = address.wrapping_sub(bias);
        match name.strip_suffix(&format!("+{start:#x}")) {
            Some(object) => format!("{object}+{within:#x}"),
            None if within == start => name,
            None => format!("{name}+{:#x}", within.wrapping_sub(start)),
        }
    }

    /// The process has handed in its counts.
    pub fn finish(&mut self) {
        self.symbols.share_functions();
        let held = self.objects.values().filter(|object| object.keeps_code);
        ObjectVersion::wait_until_held(held.map(|object| &object.version), &self.spool);
    }
}

/// So many bytes `before` and `after` an address, as far as they lie in its `mapping`.
fn around(address: u64, before: u64, after: u64, mapping: Range<u64>) -> Range<u64> {
    let (mut before, mut after) = (before.min(address - mapping.start), after.min(mapping.end - address));
    if before + after > WIDEST {
        (before, after) = (before.min(address % WIDEST), after.min(WIDEST - address % WIDEST));
    }
    address - before..address + after
}
