//! The tools of one guest, and how the dispatcher reaches them.

use std::ops::Range;
use std::sync::Arc;

use plait_frontend::instrument::Block;
use plait_frontend::ir::Region;
use plait_translator::{Hints, Translation};

use super::{Driver, Tool};
use crate::cpu::{Cpu, Locals, Log, Record};
use crate::dispatcher::{Hooks, Needs, Remap, Tier, TranslatedRegion};

/// Each event goes to them in order, and to the driver last.
#[derive(Clone, Default)]
pub struct Tools {
    tools: Vec<Arc<dyn Tool>>,
    driver: Option<Arc<dyn Driver>>,
}

impl Tools {
    pub fn driven_by(driver: Arc<dyn Driver>) -> Tools {
        Tools { tools: Vec::new(), driver: Some(driver) }
    }

    pub fn with(mut self, tool: Arc<dyn Tool>) -> Tools {
        self.tools.push(tool);
        self
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &dyn Tool> {
        self.tools.iter().map(Arc::as_ref).chain(self.driver().map(|driver| driver as &dyn Tool))
    }

    pub(crate) fn driver(&self) -> Option<&dyn Driver> {
        self.driver.as_deref()
    }

    /// Whether there is anything to [`report`](Tool::report).
    pub(crate) fn have_counters(&self) -> bool {
        self.iter().any(|tool| tool.needs().has_counters())
    }

    /// Calls `fork` inside every tool's [`around_fork`](Tool::around_fork).
    pub(crate) fn around_fork(&self, fork: &mut dyn FnMut()) {
        fn nest(tools: &[&dyn Tool], fork: &mut dyn FnMut()) {
            match tools {
                [] => fork(),
                [first, rest @ ..] => first.around_fork(&mut || nest(rest, fork)),
            }
        }
        nest(&self.iter().collect::<Vec<_>>(), fork);
    }

    pub(crate) fn hooks(&self) -> Vec<Arc<dyn Hooks>> {
        let tools = self.tools.iter().map(|tool| ToolHooks { tool: tool.clone(), driver: None });
        let driver = self.driver.iter().map(|driver| ToolHooks { tool: driver.clone(), driver: Some(driver.clone()) });
        tools.chain(driver).map(|hooks| Arc::new(hooks) as Arc<dyn Hooks>).collect()
    }
}

struct ToolHooks {
    tool: Arc<dyn Tool>,
    /// The same tool, if it is the driver.
    driver: Option<Arc<dyn Driver>>,
}

impl Hooks for ToolHooks {
    fn needs(&self) -> Needs {
        self.tool.needs()
    }

    fn block_limit(&self, start: u64) -> u64 {
        self.tool.block_limit(start)
    }

    fn may_inline(&self, callee: u64) -> bool {
        self.tool.may_inline(callee)
    }

    fn instrument(&self, block: &mut Block, tier: Tier) {
        self.tool.instrument(block, tier);
    }

    fn drain(&self, records: &[Record], locals: &mut Locals) {
        self.tool.drain(records, locals);
    }

    fn drain_with_log(&self, records: &[Record], log: Log, locals: &mut Locals) {
        self.tool.drain_with_log(records, log, locals);
    }

    fn interrupted(&self, records: &[Record], cpu: &Cpu) {
        self.tool.interrupted(records, cpu);
    }

    fn wants_call(&self, address: u64, bytes: &[u8]) -> bool {
        self.tool.wants_call(address, bytes)
    }

    fn call(&self, cpu: &mut Cpu) {
        self.tool.call(cpu);
    }

    fn translated(&self, region: &TranslatedRegion) {
        self.tool.translated(region);
    }

    fn stops_before(&self, address: u64, bytes: &[u8]) -> bool {
        self.driver.as_ref().is_some_and(|driver| driver.stops_before(address, bytes))
    }

    fn rewrite(&self, _: &Region, _: &Hints, translation: &mut Translation, tier: Tier) {
        if let Some(driver) = &self.driver {
            driver.rewrite(translation, tier);
        }
    }

    fn remapped(&self, range: Range<u64>, remap: Remap) {
        if let Some(driver) = &self.driver {
            driver.remapped(range, remap);
        }
    }

    fn release_for_write(&self, range: Range<u64>) -> bool {
        self.driver.as_ref().is_some_and(|driver| driver.release_for_write(range))
    }
}
