//! A profile, as it is saved in JSON. Wherever a `function` is a number, it is an index into [`Profile::functions`].
//!
//! Keys are only ever added, so the version stays 1, and a reader must allow for those that an older profile lacks.

mod code;
mod cost;
mod read;
mod region;
mod setting;
mod stacks;

pub use code::{Inlined, Line, OwnLine, Span};
pub use cost::{Cost, Event, Events, Measure};
pub use region::{Bundle, Class, Exit, Instruction, Loop, Operation, Region, Speculation, Trace, Wait};
use serde::{Deserialize, Serialize};
pub use setting::{Match, Setting};
pub use stacks::Stack;

pub const VERSION: u32 = 1;
pub(crate) const MAX_REGIONS: usize = 40;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Profile {
    pub version: u32,
    pub instructions: u64,
    /// Absent from a profile that did not count them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub repetitions: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub events: Option<Box<Events>>,
    #[serde(flatten)]
    pub setting: Setting,
    /// How many programs that the guest started are not included.
    #[serde(default)]
    pub missing_processes: u64,
    #[serde(default)]
    pub processes: Vec<Process>,
    pub threads: Vec<Thread>,
    /// These two are hottest first, as are both kinds of line, calls and regions.
    #[serde(default)]
    pub objects: Vec<Object>,
    pub functions: Vec<Function>,
    #[serde(default)]
    pub lines: Vec<Line>,
    #[serde(default)]
    pub own_lines: Vec<OwnLine>,
    #[serde(default)]
    pub inlined: Vec<Inlined>,
    #[serde(default)]
    pub calls: Vec<Call>,
    #[serde(default)]
    pub stacks: Vec<Stack>,
    pub regions: Vec<Region>,
}

/// One program. A process that calls `execve` has an entry for each.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Process {
    pub pid: u64,
    pub command: Vec<String>,
    pub instructions: u64,
    /// `exit N` or `signal N`. Absent if it went on as another program, or shared its parent's memory.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ending: Option<String>,
    /// Its ten hottest functions.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub hottest: Vec<Share>,
}

/// What one program ran of a function's own instructions.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Share {
    pub function: usize,
    pub instructions: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Thread {
    pub pid: u64,
    pub tid: u64,
    pub instructions: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Object {
    pub name: String,
    pub instructions: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Function {
    pub name: String,
    pub object: String,
    /// In the object.
    #[serde(default)]
    pub address: u64,
    /// With that of the functions that were inlined into it.
    #[serde(flatten)]
    pub own: Cost,
    /// All the instructions that ran while it was on the stack.
    #[serde(default)]
    pub inclusive: u64,
    #[serde(default)]
    pub calls: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub file: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub line: Option<u32>,
    /// The instructions that ran, by address. Their costs add up to its own.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub code: Vec<Span>,
}

/// The calls from one line of a function to another function.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Call {
    pub caller: usize,
    pub callee: usize,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub file: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub line: Option<u32>,
    pub calls: u64,
    /// Inclusive. A call to a function that was already on the stack adds nothing.
    pub instructions: u64,
    /// The same, for each instruction that made them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub sites: Vec<CallSite>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CallSite {
    /// Of the instruction, in the caller's object.
    pub address: u64,
    pub calls: u64,
    pub instructions: u64,
    /// Inclusive too. They are counted only for a profile that is written straight to callgrind's format.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub events: Option<Box<Events>>,
}

impl Profile {
    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("a profile has only strings, numbers and lists") + "\n"
    }

    pub fn total(&self) -> Cost {
        Cost {
            instructions: self.instructions,
            repetitions: self.repetitions.unwrap_or(0),
            events: self.events.clone(),
        }
    }

    /// The name of the innermost function of a stack.
    pub fn name_of(&self, stack: &Stack) -> &str {
        stack.function.map_or(Stack::OTHERS, |function| &self.functions[function].name)
    }

    /// The indices of an inlined function and of those that it was inlined into, innermost first.
    pub fn inline_chain(&self, innermost: Option<usize>) -> impl Iterator<Item = usize> {
        std::iter::successors(innermost, |&index| self.inlined[index].parent)
    }
}

impl Function {
    /// The span of the instruction that starts at `address`, which must have run.
    pub fn span_at(&self, address: u64) -> Option<&Span> {
        self.code[..self.code.partition_point(|span| span.address <= address)].last()
    }
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}
