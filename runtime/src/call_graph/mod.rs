//! The part of the profiler that runs with the guest: it counts every block, and follows calls on a shadow stack.
//!
//! It is a [`Tool`] like any other, and the rest of the runtime does not know of it. Each block has a counter, and each
//! call, return and jump between functions appends a [record](plait_frontend::call_events). A thread's records are played
//! on its [shadow stack](shadow_stack) as they are drained.

mod call_sites;
mod contexts;
mod links;
mod process;
mod shadow_stack;
mod thread;

use std::ops::Range;
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use plait_frontend::call_events::{record_departures, record_entry};
use plait_frontend::instrument::Block;

use crate::cpu::{Cpu, Locals, Record};
use crate::dispatcher::{CachedBlock, Counts, Needs, Tier, TranslatedRegion};
use crate::linux::{SignalInfo, Thread, Tool, lock, thread_id};
pub use contexts::Contexts;
pub use links::{Cost, Edge, Graph};
use process::ProcessCalls;
pub use process::{HotRegion, ThreadTotal, Totals};
use thread::ThreadCalls;

#[derive(Clone, Debug, Default)]
pub struct Function {
    /// Numbers are dense. One function may have several ranges.
    pub number: u32,
    /// Shorter than 2 GB.
    pub range: Range<u64>,
    /// Whether it only passes calls on, so that its instructions belong to its callers.
    pub is_stub: bool,
    /// Only selected functions, and whatever they call, are counted.
    pub is_selected: bool,
}

/// Finds the function at an address. No fork happens while it runs.
pub type FunctionFinder = Box<dyn FnMut(u64) -> Function + Send>;

/// Gives a hash of how a file is divided into functions. No fork happens while it runs.
pub type FunctionHasher = Box<dyn Fn(&Path) -> Option<u64> + Send + Sync>;

/// What is to be counted.
#[derive(Clone, Copy)]
pub struct Detail {
    /// Whether every function is selected.
    pub counts_all: bool,
    /// Whether to fill in [`Graph::contexts`].
    pub keeps_contexts: bool,
}

pub struct CallGraph {
    detail: Detail,
    /// Taken after a thread's own lock.
    process: Mutex<ProcessCalls>,
    /// Changes when addresses may have come to belong to other functions.
    mapping_version: AtomicU64,
    hash_functions: FunctionHasher,
}

/// A thread's place in its [`Locals`].
type Local = Arc<Mutex<ThreadCalls>>;

impl CallGraph {
    pub fn new(functions: FunctionFinder, detail: Detail) -> CallGraph {
        let process = Mutex::new(ProcessCalls::new(functions));
        CallGraph { detail, process, mapping_version: AtomicU64::new(0), hash_functions: Box::new(|_| None) }
    }

    /// Lets its code be kept in the cache on disk.
    pub fn cached_by(self, hash_functions: FunctionHasher) -> CallGraph {
        CallGraph { hash_functions, ..self }
    }

    /// Says that addresses may now belong to other functions.
    pub fn forget_functions(&self) {
        lock(&self.process).forget_functions();
        self.mapping_version.fetch_add(1, Relaxed);
    }

    /// Lends out all that has been counted. The threads must be paused, as they are for a [report](Tool::report), which
    /// also gives the `counts`.
    pub fn with_totals<Output>(&self, counts: &Counts, read: impl FnOnce(Totals) -> Output) -> Output {
        let threads = lock(&self.process).living_threads.clone();
        for thread in threads {
            lock(&thread).hand_in(self);
        }
        read(lock(&self.process).totals(counts))
    }

    /// Follows the calling thread from here on.
    pub(crate) fn add_thread(&self, cpu: &mut Cpu) {
        let mut thread = ThreadCalls::new(cpu, self);
        let mut process = lock(&self.process);
        thread.index = process.add_thread(std::process::id().into(), thread_id());
        let thread = Arc::new(Mutex::new(thread));
        process.living_threads.push(thread.clone());
        cpu.locals.insert::<Local>(Box::new(thread));
    }

    pub(crate) fn remove_thread(&self, cpu: &mut Cpu) {
        if let Some(thread) = cpu.locals.remove::<Local>() {
            lock(&thread).hand_in(self);
            lock(&self.process).living_threads.retain(|other| !Arc::ptr_eq(other, &thread));
        }
    }

    /// For the only thread of a forked child: forgets what the parent did, but not the calls that are under way.
    pub(crate) fn restart(&self, cpu: &Cpu) {
        let Some(local) = cpu.locals.get::<Local>() else { return };
        let mut thread = lock(local);
        thread.hand_in(self);
        let mut process = lock(&self.process);
        process.restart();
        thread.index = process.add_thread(std::process::id().into(), thread_id());
        process.living_threads.push(local.clone());
    }

    pub(crate) fn enter_handler(&self, cpu: &Cpu) {
        if let Some(thread) = cpu.locals.get::<Local>() {
            lock(thread).up_to_date().enter_handler(&cpu.regs, self);
        }
    }

    pub(crate) fn leave_handler(&self, cpu: &Cpu) {
        if let Some(thread) = cpu.locals.get::<Local>() {
            lock(thread).up_to_date().leave_handler(&cpu.regs, self);
        }
    }
}

impl Tool for CallGraph {
    fn needs(&self) -> Needs {
        let counters = if self.detail.counts_all { Needs::EXIT_COUNTERS } else { Needs::empty() };
        Needs::RECORDS | Needs::HOT_REGIONS | counters
    }

    /// A block lies in one function.
    fn block_limit(&self, start: u64) -> u64 {
        lock(&self.process).function(start).range.end
    }

    /// A region then lies in one function too, apart from its tail calls.
    fn may_inline(&self, callee: u64) -> bool {
        lock(&self.process).function(callee).is_stub
    }

    fn instrument(&self, block: &mut Block, tier: Tier) {
        // Unless every function is selected, whether a block counts depends on the stack.
        if self.detail.counts_all {
            block.count()
        } else {
            record_entry(block)
        }
        let mut process = lock(&self.process);
        let id = block.id();
        let function = process.add_block(id, block.range(), block.transfer());
        record_departures(block, function.range, function.is_stub, |site| process.call_sites.number(site, id, tier));
    }

    fn cache_key(&self, path: &Path) -> Option<u64> {
        let _process = lock(&self.process);
        (self.hash_functions)(path)
    }

    fn blocks_loaded(&self, blocks: &mut dyn Iterator<Item = CachedBlock>) {
        let mut process = lock(&self.process);
        for CachedBlock { id, range, transfer } in blocks {
            process.add_block(id, range, transfer);
        }
    }

    fn drain(&self, records: &[Record], locals: &mut Locals) {
        if let Some(thread) = locals.get::<Local>() {
            lock(thread).follow(records, self);
        }
    }

    fn translated(&self, region: &TranslatedRegion) {
        let region = HotRegion::new(region.lifted, &region.translation.code);
        lock(&self.process).regions.push(region);
    }

    fn thread_started(&self, thread: &mut Thread) {
        self.add_thread(&mut thread.cpu);
    }

    fn thread_exited(&self, thread: &mut Thread) {
        self.remove_thread(&mut thread.cpu);
    }

    fn handler_entered(&self, thread: &mut Thread, _: &SignalInfo) {
        self.enter_handler(&thread.cpu);
    }

    fn handler_returned(&self, thread: &mut Thread) {
        self.leave_handler(&thread.cpu);
    }

    fn around_fork(&self, fork: &mut dyn FnMut()) {
        let _process = lock(&self.process);
        fork();
    }

    fn forked(&self, thread: &mut Thread) {
        self.restart(&thread.cpu);
    }
}
