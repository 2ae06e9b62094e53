//! All that timing needs to know of a machine: its [`Setup`], what only some cores look at, and its memory system.

use plait_translator::Techniques;
use plait_translator::machine::{BadSetting, CoreSizes, Machine, MemorySystem};
use serde::{Deserialize, Serialize};

use crate::setup::{Setup, fingerprint};
use crate::timestamp::MAX_CLUSTERS;

#[derive(Clone, Debug, PartialEq)]
pub struct Design {
    pub setup: Setup,
    pub backend: Backend,
    pub memory_system: MemorySystem,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Backend {
    pub retires_in_order: bool,
    /// The units of each cluster, as a mask.
    pub clusters: Vec<u32>,
    #[serde(with = "crate::by_key")]
    pub sizes: CoreSizes,
}

impl Design {
    pub fn new(machine: &Machine, techniques: Techniques) -> Design {
        Design {
            setup: Setup::new(machine, techniques),
            backend: Backend::of(machine),
            memory_system: machine.memory_system.clone(),
        }
    }

    /// As [`Setup::refit`], for all of it.
    pub fn refit(&mut self, machine: Option<&Machine>, settings: &[(String, String)]) -> Result<(), BadSetting> {
        let is_of_parts = |(key, _): &(String, String)| !CoreSizes::has(key) && !MemorySystem::has(key);
        let (parts, others): (Vec<_>, Vec<_>) = settings.iter().cloned().partition(is_of_parts);
        self.setup.refit(machine, &parts)?;
        if let Some(machine) = machine {
            self.memory_system = machine.memory_system.clone();
            self.backend.sizes = machine.sizes.clone();
            if fingerprint(machine) == self.setup.fingerprint {
                self.backend = Backend::of(machine);
            }
        }
        for (key, value) in &others {
            if CoreSizes::has(key) { self.backend.sizes.set(key, value) } else { self.memory_system.set(key, value) }?;
        }
        Ok(())
    }
}

impl Backend {
    fn of(machine: &Machine) -> Backend {
        Backend {
            retires_in_order: machine.retires_in_order(),
            clusters: (0..machine.clusters).map(|cluster| machine.units_on(cluster)).collect(),
            sizes: machine.sizes.clone(),
        }
    }

    /// For a trace of version 1, which has none.
    pub fn unclustered() -> Backend {
        Backend { retires_in_order: false, clusters: vec![u32::MAX], sizes: CoreSizes::default() }
    }

    /// Whether the models can rely on it. One from a damaged file may not be.
    pub fn is_sound(&self) -> bool {
        (1..=MAX_CLUSTERS.into()).contains(&self.clusters.len())
    }
}
