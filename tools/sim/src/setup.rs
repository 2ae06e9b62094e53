//! What timing needs to know of a machine. A trace file carries it, so that a replay needs no description.

use std::hash::BuildHasher;

use plait_translator::Techniques;
use plait_translator::machine::{BadSetting, Machine, Parts};
use rustc_hash::FxBuildHasher;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Setup {
    pub machine: String,
    /// A hash of all that the machine is, apart from its name and its parts.
    pub fingerprint: u32,
    pub techniques: Vec<String>,
    pub issue_width: u8,
    pub bundle_size: u8,
    pub crossing_latency: u16,
    #[serde(with = "crate::by_key")]
    pub parts: Parts,
}

impl Setup {
    pub fn new(machine: &Machine, techniques: Techniques) -> Setup {
        Setup {
            machine: machine.name.clone(),
            fingerprint: fingerprint(machine),
            techniques: techniques.iter().map(|technique| technique.name().to_owned()).collect(),
            issue_width: machine.issue_width as u8,
            bundle_size: machine.bundle_size() as u8,
            crossing_latency: machine.crossing_latency as u16,
            parts: machine.parts.clone(),
        }
    }

    /// Gives a recorded setup the parts of `machine`, and then `settings`. Refuses what would have changed the recording.
    pub fn refit(&mut self, machine: Option<&Machine>, settings: &[(String, String)]) -> Result<(), BadSetting> {
        let recorded = self.parts.settings();
        let namesake = machine.and_then(|machine| self.former_namesake(machine));
        if let Some(machine) = namesake.as_ref().or(machine) {
            // A built-in machine may have been corrected since.
            let is_namesake = Machine::named(&self.machine).is_some_and(|built_in| built_in == *machine);
            if fingerprint(machine) != self.fingerprint && !is_namesake {
                let old = &self.machine;
                let new = &machine.name;
                return Err(BadSetting(format!(
                    "the trace was scheduled for {old:?}; {new:?} differs in more than its parts"
                )));
            }
            self.machine = machine.name.clone();
            self.parts = machine.parts.clone();
        }
        for (key, value) in settings {
            self.parts.set(key, value)?;
        }
        let is_fixed = |key: &str| Parts::SHAPING_THE_STREAM.contains(&key);
        match recorded.iter().zip(self.parts.settings()).find(|(old, new)| *old != new && is_fixed(old.key)) {
            Some((old, _)) => {
                Err(BadSetting(format!("`{}` changes what is recorded, so it must stay {}", old.key, old.value)))
            }
            None => self.parts.check(),
        }
    }

    /// The built-in `strand-tokens` was once `strands`, and a trace from then still means it by that name.
    fn former_namesake(&self, machine: &Machine) -> Option<Machine> {
        let former = Machine::named("strand-tokens")?;
        (Machine::named("strands")? == *machine && fingerprint(&former) == self.fingerprint).then_some(former)
    }
}

pub(crate) fn fingerprint(machine: &Machine) -> u32 {
    FxBuildHasher.hash_one(machine.identity()) as u32
}
