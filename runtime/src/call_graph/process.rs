//! What the threads of a process share: the meaning of their records, and their totals.

use std::ops::Range;

use plait_frontend::call_events::block_begun_by;
use plait_frontend::instrument::{BlockId, Transfer};
use plait_frontend::ir::{Access, Region};

use super::call_sites::CallSites;
use super::collection::Dumps;
use super::costs::{Costs, ThreadTotal};
use super::shadow_stack::SuspendedStacks;
use super::simulation::Sites;
use super::{Function, FunctionFinder, Local};
use crate::memory::access;

/// A region that was optimised.
#[non_exhaustive]
pub struct HotRegion {
    /// As it was lifted, with its instrumentation.
    pub code: Region,
    /// The guest's bytes for each of the code's sites, one after another.
    pub bytes: Vec<u8>,
    /// The guest instruction of each load that was then speculated.
    pub speculated: Vec<u64>,
}

pub(super) struct ProcessCalls {
    find_function: FunctionFinder,
    /// The function that was last looked up, as for the block that is being lifted.
    latest_function: Function,
    /// By block.
    pub block_functions: Vec<u32>,
    pub call_sites: CallSites,
    pub sites: Sites,
    pub suspended: SuspendedStacks,
    pub regions: Vec<HotRegion>,
    pub living_threads: Vec<Local>,
    pub threads: Vec<ThreadTotal>,
    pub costs: Costs,
    /// With a [`Collection`](super::Collection), the costs are here instead.
    pub dumps: Dumps,
}

impl HotRegion {
    pub(super) fn new(lifted: &Region, optimised: &Region) -> HotRegion {
        let mut bytes = Vec::new();
        for site in &lifted.sites {
            let start = bytes.len();
            bytes.resize(start + usize::from(site.length), 0);
            // Code that another thread has unmapped since is shown as zeros.
            let _ = access::read(site.address, &mut bytes[start..]);
        }
        let is_speculated =
            |access| matches!(access, Access::Speculative | Access::Advanced | Access::SpeculativeAdvanced);
        let loads = optimised.ops.iter().filter(|op| is_speculated(op.access));
        HotRegion { code: lifted.clone(), bytes, speculated: loads.map(|op| optimised[op.site].address).collect() }
    }

    /// Its head comes first.
    pub fn blocks(&self) -> impl Iterator<Item = BlockId> {
        self.code.ops.iter().filter_map(block_begun_by)
    }
}

impl ProcessCalls {
    pub fn new(find_function: FunctionFinder) -> ProcessCalls {
        ProcessCalls {
            find_function,
            latest_function: Function::default(),
            block_functions: Vec::new(),
            call_sites: CallSites::default(),
            sites: Sites::default(),
            suspended: SuspendedStacks::default(),
            regions: Vec::new(),
            living_threads: Vec::new(),
            threads: Vec::new(),
            costs: Costs::default(),
            dumps: Dumps::default(),
        }
    }

    pub fn function(&mut self, address: u64) -> Function {
        if !self.latest_function.range.contains(&address) {
            self.latest_function = (self.find_function)(address);
        }
        self.latest_function.clone()
    }

    pub fn forget_functions(&mut self) {
        self.latest_function = Function::default();
    }

    /// Gives its function.
    pub fn add_block(&mut self, id: BlockId, range: Range<u64>, transfer: Option<Transfer>) -> Function {
        let (function, block) = (self.function(range.start), id.0 as usize);
        self.block_functions.resize(self.block_functions.len().max(block + 1), 0);
        self.block_functions[block] = function.number;
        self.call_sites.add_block(id, range.end, transfer, &function.range);
        function
    }

    pub fn function_of(&self, BlockId(block): BlockId) -> u32 {
        self.block_functions[block as usize]
    }

    /// Gives its index among the `threads`.
    pub fn add_thread(&mut self, pid: u64, tid: u64) -> usize {
        self.threads.push(ThreadTotal { pid, tid, instructions: 0 });
        self.threads.len() - 1
    }

    pub fn restart(&mut self) {
        self.costs = Costs::default();
        self.dumps = Dumps::default();
        self.threads.clear();
        // The other threads were not copied, and may have been in the middle of changing their stacks.
        std::mem::forget(std::mem::take(&mut self.living_threads));
    }
}
