//! What one process hands in. It has no source lines, since the process that adds the parts up reads those once for all.

use plait_runtime::call_graph::{AllOutcomes, Outcomes};
use serde::{Deserialize, Serialize};

use super::objects::ObjectVersion;
use crate::schema::{Region, Stack, Thread};

/// Only this build of plait can read one. A `function` is an index into its own `functions`.
#[derive(Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Part {
    pub(crate) pid: u64,
    pub(crate) parent_pid: u64,
    pub(crate) command: Vec<String>,
    pub(crate) cpu: String,
    pub(crate) machine: String,
    /// None if the process has gone on as another program.
    pub(crate) ending: Option<String>,
    pub(crate) dump: Option<PartOfDump>,
    pub(crate) threads: Vec<Thread>,
    pub(crate) objects: Vec<ObjectVersion>,
    pub(crate) functions: Vec<PartFunction>,
    pub(crate) runs: Vec<Run>,
    /// Of each instruction of each run.
    pub(crate) lengths: Vec<u8>,
    /// The code that comes from no file, by function and address.
    pub(crate) generated: Vec<(usize, u64, Vec<u8>)>,
    pub(crate) extras: Vec<(usize, u64, Extra)>,
    pub(crate) calls: Vec<PartCall>,
    pub(crate) stacks: Vec<Stack>,
    #[serde(with = "as_json")]
    pub(crate) regions: Vec<Region>,
    /// Of functions whose names are like a pattern that none has matched.
    pub(crate) near_names: Vec<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct PartOfDump {
    pub number: u32,
    pub thread: u32,
    pub trigger: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct PartFunction {
    pub name: String,
    /// None for generated code.
    pub object: Option<usize>,
    pub address: u64,
    pub instructions: u64,
    pub inclusive: u64,
    pub calls: u64,
    /// The indices of those that it matches.
    pub patterns: Vec<usize>,
}

/// Instructions that follow one another, and were completed equally often. Runs may overlap.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Run {
    pub function: usize,
    pub address: u64,
    pub instructions: u8,
    pub count: u64,
}

/// A cost of an instruction beyond its own count. It comes with the address of any of its bytes.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Extra {
    Repetitions(u64),
    InStubs(u64),
    /// With the index of an [`Activity`](plait_runtime::call_graph::Activity).
    Simulated(usize, Outcomes),
}

#[derive(Serialize, Deserialize)]
pub(crate) struct PartCall {
    pub caller: usize,
    /// The last byte of the instruction.
    pub from: u64,
    pub callee: usize,
    pub calls: u64,
    pub instructions: u64,
    pub events: Option<Box<AllOutcomes>>,
}

impl Part {
    pub fn to_bytes(&self) -> Vec<u8> {
        postcard::to_stdvec(self).expect("a part has only strings, numbers and lists")
    }

    /// Reads as many as follow one another. None if one is damaged.
    pub fn all_from(mut bytes: &[u8]) -> Option<Vec<Part>> {
        let mut parts = Vec::new();
        while !bytes.is_empty() {
            let (part, rest) =
                postcard::take_from_bytes::<Part>(bytes).ok().filter(|(part, _)| part.is_consistent())?;
            parts.push(part);
            bytes = rest;
        }
        Some(parts)
    }

    fn is_consistent(&self) -> bool {
        let mut mentioned = (self.runs.iter().map(|run| run.function))
            .chain(self.generated.iter().map(|&(function, ..)| function))
            .chain(self.extras.iter().map(|&(function, ..)| function))
            .chain(self.calls.iter().flat_map(|call| [call.caller, call.callee]))
            .chain(self.stacks.iter().filter_map(|stack| stack.function))
            .chain(self.regions.iter().map(|region| region.function));
        mentioned.all(|function| function < self.functions.len())
            && self.functions.iter().all(|function| function.object < Some(self.objects.len()))
            && self.stacks.iter().enumerate().all(|(index, stack)| stack.parent < Some(index))
            && self.runs.iter().map(|run| usize::from(run.instructions)).sum::<usize>() == self.lengths.len()
    }
}

/// For a type that leaves out fields, which only a format with keys allows.
mod as_json {
    use serde::de::DeserializeOwned;
    use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};

    pub fn serialize<S: Serializer>(value: &impl Serialize, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(&serde_json::to_string(value).map_err(ser::Error::custom)?)
    }

    pub fn deserialize<'de, T: DeserializeOwned, D: Deserializer<'de>>(input: D) -> Result<T, D::Error> {
        serde_json::from_str(<&str>::deserialize(input)?).map_err(de::Error::custom)
    }
}
