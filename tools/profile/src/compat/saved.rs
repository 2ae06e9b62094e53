//! The released types of a profile, which can gain no fields. They hold the keys that it had then.

use std::path::Path;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::schema;
pub use crate::schema::{
    Bundle, Class, Exit, Instruction, Loop, Object, Operation, Region, Speculation, Stack, Thread, Trace, VERSION, Wait,
};

#[deprecated = "use `schema::Profile`"]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    pub version: u32,
    pub instructions: u64,
    #[serde(flatten)]
    pub setting: Setting,
    #[serde(default)]
    pub missing_processes: u64,
    #[serde(default)]
    pub processes: Vec<Process>,
    pub threads: Vec<Thread>,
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

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Setting {
    pub command: Vec<String>,
    pub cpu: String,
    pub machine: String,
    pub only_in: Option<String>,
    pub ending: String,
}

#[deprecated = "use `schema::Process`"]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Process {
    pub pid: u64,
    pub command: Vec<String>,
    pub instructions: u64,
}

#[deprecated = "use `schema::Function`"]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Function {
    pub name: String,
    pub object: String,
    #[serde(default)]
    pub address: u64,
    pub instructions: u64,
    #[serde(default)]
    pub inclusive: u64,
    #[serde(default)]
    pub calls: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub file: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub line: Option<u32>,
}

#[deprecated = "use `schema::Line`"]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Line {
    pub function: usize,
    pub file: String,
    pub line: u32,
    pub instructions: u64,
}

#[deprecated = "use `schema::Call`"]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Call {
    pub caller: usize,
    pub callee: usize,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub file: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub line: Option<u32>,
    pub calls: u64,
    pub instructions: u64,
}

/// The two types of profile have the same JSON, apart from keys that each can do without.
fn convert<To: DeserializeOwned>(profile: &impl Serialize) -> To {
    let json = serde_json::to_vec(profile).expect("a profile has only strings, numbers and lists");
    serde_json::from_slice(&json).expect("a profile's numbers are finite")
}

impl From<&schema::Profile> for Profile {
    fn from(profile: &schema::Profile) -> Profile {
        convert(profile)
    }
}

impl From<&Profile> for schema::Profile {
    fn from(profile: &Profile) -> schema::Profile {
        convert(profile)
    }
}

impl Profile {
    pub fn read(path: &Path) -> Result<Profile, String> {
        Ok(Profile::from(&schema::Profile::read(path)?))
    }

    pub fn from_json(bytes: &[u8]) -> Result<Profile, String> {
        Ok(Profile::from(&schema::Profile::from_json(bytes)?))
    }

    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("a profile has only strings, numbers and lists") + "\n"
    }

    pub fn name_of(&self, stack: &Stack) -> &str {
        stack.function.map_or(Stack::OTHERS, |function| &self.functions[function].name)
    }
}
