//! Released names that have since been replaced. Nothing in plait uses them.
#![allow(deprecated)]

use std::io;
use std::ops::Range;
use std::sync::Arc;

use plait_runtime::engine::{Monitor, Tier};
use plait_runtime::linux::{Launch, Observer, Tools};

use crate::Debugger;

impl Debugger {
    #[deprecated = "use `bind`"]
    pub fn listen(port: u16, _: &mut Launch) -> io::Result<Debugger> {
        Debugger::bind(port)
    }
}

impl Observer for Debugger {
    fn tools(&self) -> Tools {
        Tools::driven_by(Arc::new(self.clone()))
    }
}

#[deprecated = "use the crate `plait-perf-map`"]
#[derive(Clone)]
pub struct PerfMap(Arc<plait_perf_map::PerfMap>);

impl PerfMap {
    pub fn start(launch: &mut Launch) -> io::Result<PerfMap> {
        Ok(PerfMap(Arc::new(plait_perf_map::PerfMap::create(launch)?)))
    }
}

impl Observer for PerfMap {
    fn tools(&self) -> Tools {
        Tools::default().with(self.0.clone())
    }
}

impl Monitor for PerfMap {
    fn compiled(&self, head: u64, tier: Tier, host: Range<u64>) {
        self.0.add(head, tier, host);
    }
}
