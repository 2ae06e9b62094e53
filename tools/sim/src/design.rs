//! All that timing needs to know of a machine: its [`Setup`], and what only the cores with a window look at.

use plait_translator::Techniques;
use plait_translator::machine::{BadSetting, CoreSizes, Machine};
use serde::{Deserialize, Serialize};

use crate::setup::{Setup, fingerprint};
use crate::timestamp::MAX_CLUSTERS;

#[derive(Clone, Debug, PartialEq)]
pub struct Design {
    pub setup: Setup,
    pub backend: Backend,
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
        Design { setup: Setup::new(machine, techniques), backend: Backend::of(machine) }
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

    /// As [`Setup::refit`], for both.
    pub fn refit(
        &mut self,
        setup: &mut Setup,
        machine: Option<&Machine>,
        settings: &[(String, String)],
    ) -> Result<(), BadSetting> {
        let (sizes, parts): (Vec<_>, Vec<_>) = settings.iter().cloned().partition(|(key, _)| CoreSizes::has(key));
        setup.refit(machine, &parts)?;
        if let Some(machine) = machine.filter(|machine| fingerprint(machine) == setup.fingerprint) {
            *self = Backend::of(machine);
        }
        sizes.iter().try_for_each(|(key, value)| self.sizes.set(key, value))
    }
}
