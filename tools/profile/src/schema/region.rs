//! A hot region, as it is saved. Its addresses are those in its object.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Region {
    pub function: usize,
    /// The function and offset of its head.
    pub name: String,
    pub address: u64,
    /// Those that ran in it once it had been optimised.
    pub instructions: u64,
    /// Of all the profile's instructions, from 0 to 1.
    pub share: f64,
    pub entries: u64,
    pub class: Class,
    pub limit: String,
    pub remedy: String,
    /// The most in any trace.
    pub strands: u8,
    pub sync_bits: u64,
    pub bundles: u64,
    /// The part of the machine's issue slots that its operations fill, weighted by how often they ran.
    pub bundle_fill: f64,
    pub speculation: Speculation,
    pub exits: Vec<Exit>,
    pub loops: Vec<Loop>,
    pub code: Vec<Instruction>,
    pub traces: Vec<Trace>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Class {
    #[serde(rename = "short acyclic routine")]
    ShortAcyclic,
    #[serde(rename = "simple loop or nest")]
    SimpleLoop,
    #[serde(rename = "complex loop")]
    ComplexLoop,
    #[serde(rename = "bulky routine")]
    Bulky,
    #[serde(rename = "switch-dominated")]
    Switch,
    #[serde(rename = "library routine")]
    Library,
}

impl Class {
    /// Its name, what holds such code back, and what helps.
    pub fn describe(self) -> [&'static str; 3] {
        match self {
            Class::ShortAcyclic => [
                "short acyclic routine",
                "chains of dependences, divides, indirect calls, aliasing and waits for loads",
                "inline it, shorten the chains, tell pointers apart and load earlier",
            ],
            Class::SimpleLoop => [
                "simple loop or nest",
                "recurrences, cache misses, memory bandwidth, or fewer than five trips",
                "pipeline it and prefetch its arrays, if the trip counts are high enough",
            ],
            Class::ComplexLoop => [
                "complex loop",
                "control flow inside the loop",
                "unswitch it, or split it into nested simple loops, along the likely paths",
            ],
            Class::Bulky => ["bulky routine", "no one path dominates", "inline less, and move the hot parts out"],
            Class::Switch => [
                "switch-dominated",
                "the indirect jump, when no case is much likelier than the rest",
                "test for the likely cases first, and keep the table dense",
            ],
            Class::Library => {
                ["library routine", "one build has to suit many callers", "specialise it for this workload"]
            }
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Speculation {
    pub successes: u64,
    pub failures: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Exit {
    pub from: u64,
    pub to: String,
    pub taken: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Loop {
    pub address: u64,
    pub entries: u64,
    pub iterations: u64,
    /// Iterations for each entry.
    pub trip_count: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Instruction {
    pub address: u64,
    pub text: String,
    pub count: u64,
    /// The index of its trace.
    pub trace: usize,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub source: Option<String>,
}

/// Those that the translator adds, such as recovery code and the kernels of pipelined loops, have no address.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Trace {
    pub address: Option<u64>,
    /// An estimate, where the translator has split or copied traces.
    pub count: u64,
    pub cycles: u32,
    /// In the order of the bundles' slots.
    pub operations: Vec<Operation>,
    pub waits: Vec<Wait>,
    pub bundles: Vec<Bundle>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Operation {
    /// On a machine that retires in order, it starts with `#` and the order tag.
    pub text: String,
    pub strand: u8,
    /// Of its x86 instruction.
    pub address: u64,
}

/// One strand waiting for another. The ends are indices into the trace's operations.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Wait {
    pub from: usize,
    pub to: usize,
    /// `value`, `sync` or `token`.
    pub kind: String,
    pub register: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Bundle {
    pub template: String,
    /// Indices into the trace's operations, or nops.
    pub slots: Vec<Option<usize>>,
    /// The slots that a stop follows.
    pub stops: Vec<usize>,
}

impl Region {
    /// Adds in the counts of `other`, if it is the same code.
    pub(crate) fn merge(&mut self, other: &Region) -> bool {
        let texts =
            |region: &Region| region.code.iter().map(|it| (it.address, it.trace, it.text.clone())).collect::<Vec<_>>();
        if (self.function, self.address) != (other.function, other.address) || texts(self) != texts(other) {
            return false;
        }
        self.instructions += other.instructions;
        self.entries += other.entries;
        self.speculation.successes += other.speculation.successes;
        self.speculation.failures += other.speculation.failures;
        for (mine, theirs) in self.code.iter_mut().zip(&other.code) {
            mine.count += theirs.count;
        }
        for (mine, theirs) in self.traces.iter_mut().zip(&other.traces) {
            mine.count += theirs.count;
        }
        for theirs in &other.exits {
            match self.exits.iter_mut().find(|mine| (mine.from, &mine.to) == (theirs.from, &theirs.to)) {
                Some(mine) => mine.taken += theirs.taken,
                None => self.exits.push(theirs.clone()),
            }
        }
        for theirs in &other.loops {
            match self.loops.iter_mut().find(|mine| mine.address == theirs.address) {
                Some(mine) => {
                    *mine = Loop::new(mine.address, mine.entries + theirs.entries, mine.iterations + theirs.iterations)
                }
                None => self.loops.push(theirs.clone()),
            }
        }
        true
    }
}

impl Loop {
    pub fn new(address: u64, entries: u64, iterations: u64) -> Loop {
        Loop { address, entries, iterations, trip_count: iterations as f64 / entries.max(1) as f64 }
    }
}
