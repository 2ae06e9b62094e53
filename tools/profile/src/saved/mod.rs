//! A profile, as it is saved in JSON. Wherever a `function` is a number, it is an index into [`Profile::functions`].

mod part;
mod read;
mod region;
mod sum;

pub use region::{Bundle, Class, Exit, Instruction, Loop, Operation, Region, Speculation, Trace, Wait};
use serde::{Deserialize, Serialize};

pub const VERSION: u32 = 1;
/// Calling contexts below this depth are folded into one.
const DEEPEST_STACK: usize = 1000;
pub(crate) const MAX_REGIONS: usize = 40;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    pub version: u32,
    pub instructions: u64,
    #[serde(flatten)]
    pub setting: Setting,
    /// How many programs that the guest started are not included.
    #[serde(default)]
    pub missing_processes: u64,
    #[serde(default)]
    pub processes: Vec<Process>,
    pub threads: Vec<Thread>,
    /// These two are hottest first, as are lines, calls and regions.
    #[serde(default)]
    pub objects: Vec<Object>,
    pub functions: Vec<Function>,
    #[serde(default)]
    pub lines: Vec<Line>,
    #[serde(default)]
    pub calls: Vec<Call>,
    #[serde(default)]
    pub stacks: Vec<Stack>,
    pub regions: Vec<Region>,
}

/// What was run, and how.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Setting {
    pub command: Vec<String>,
    pub cpu: String,
    pub machine: String,
    pub only_in: Option<String>,
    /// `exit N` or `signal N`.
    pub ending: String,
}

/// One program. A process that calls `execve` has an entry for each.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Process {
    pub pid: u64,
    pub command: Vec<String>,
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
pub struct Function {
    pub name: String,
    pub object: String,
    /// In the object.
    #[serde(default)]
    pub address: u64,
    /// Its own.
    pub instructions: u64,
    /// All that ran while it was on the stack.
    #[serde(default)]
    pub inclusive: u64,
    #[serde(default)]
    pub calls: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub file: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub line: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Line {
    pub function: usize,
    pub file: String,
    pub line: u32,
    pub instructions: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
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
}

/// A calling context.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Stack {
    /// The index of an earlier one.
    pub parent: Option<usize>,
    /// Absent if this stands for contexts that were too small or too deep to keep.
    pub function: Option<usize>,
    pub instructions: u64,
}

impl Profile {
    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("a profile has only strings, numbers and lists") + "\n"
    }

    /// The name of the innermost function of a stack.
    pub fn name_of(&self, stack: &Stack) -> &str {
        stack.function.map_or("[other calls]", |function| &self.functions[function].name)
    }
}
