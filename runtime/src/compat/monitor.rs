//! [`Monitor`], and what the deprecated fields of [`Options`] ask for.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use plait_frontend::form::{InstructionMap, charge_budget};
use plait_frontend::ir::Region;
use plait_translator::{Hints, Translation};

use crate::cpu::{Cpu, ExitReason};
use crate::dispatcher::{Hooks, Needs, Options, Remap, Tier, TranslatedRegion};
use crate::interpreter::RegionRun;
use crate::lock;

#[deprecated = "use `Tool` or `Driver`"]
#[allow(unused_variables)]
pub trait Monitor: Send + Sync {
    fn stops_before(&self, address: u64, bytes: &[u8]) -> bool {
        false
    }

    fn formed(&self, region: &Region, tier: Tier, hints: &Hints) {}

    fn translated(&self, translation: &mut Translation, tier: Tier) {}

    fn compiled(&self, head: u64, tier: Tier, host: Range<u64>) {}

    fn remapped(&self, range: Range<u64>, remap: Remap) {}

    fn protects_pages(&self) -> bool {
        false
    }

    fn release_for_write(&self, range: Range<u64>) -> bool {
        false
    }
}

pub(crate) fn hooks_for_deprecated_fields(options: &Options) -> Vec<Arc<dyn Hooks>> {
    let mut hooks: Vec<Arc<dyn Hooks>> = Vec::new();
    for monitor in &options.monitors {
        hooks.push(Arc::new(MonitorHooks { monitor: monitor.clone(), in_turn: Mutex::new(()) }));
    }
    if options.budgeted {
        hooks.push(Arc::new(Budgeted));
    }
    if options.watched {
        hooks.push(Arc::new(Watching));
    }
    hooks
}

struct MonitorHooks {
    monitor: Arc<dyn Monitor>,
    /// A monitor hears of one translation at a time.
    in_turn: Mutex<()>,
}

impl Hooks for MonitorHooks {
    fn needs(&self) -> Needs {
        let protection = if self.monitor.protects_pages() { Needs::PAGE_PROTECTION } else { Needs::empty() };
        Needs::BREAKPOINTS | Needs::TRANSLATIONS | protection
    }

    fn stops_before(&self, address: u64, bytes: &[u8]) -> bool {
        self.monitor.stops_before(address, bytes)
    }

    fn rewrite(&self, lifted: &Region, hints: &Hints, translation: &mut Translation, tier: Tier) {
        let _in_turn = lock(&self.in_turn);
        self.monitor.formed(lifted, tier, hints);
        self.monitor.translated(translation, tier);
    }

    fn translated(&self, region: &TranslatedRegion) {
        if let Some(host) = region.host_code.clone() {
            let _in_turn = lock(&self.in_turn);
            self.monitor.compiled(region.head, region.tier, host);
        }
    }

    fn remapped(&self, range: Range<u64>, remap: Remap) {
        self.monitor.remapped(range, remap);
    }

    fn release_for_write(&self, range: Range<u64>) -> bool {
        self.monitor.release_for_write(range)
    }
}

struct Budgeted;

impl Hooks for Budgeted {
    fn needs(&self) -> Needs {
        Needs::empty()
    }

    fn formed(&self, region: &mut Region, instruction_map: &dyn Fn(&Region) -> InstructionMap) {
        charge_budget(region, &instruction_map(region));
    }
}

struct Watching;

impl Hooks for Watching {
    fn needs(&self) -> Needs {
        Needs::OPERATIONS
    }

    fn run_observed(&self, run: &RegionRun, cpu: &mut Cpu) -> Option<ExitReason> {
        super::watcher::watch(run, cpu)
    }
}
