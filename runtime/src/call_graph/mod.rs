//! The part of the profiler that runs with the guest: it counts every block, and follows calls on a shadow stack.
//!
//! It is a [`Tool`] like any other, and the rest of the runtime does not know of it. Each block has a counter, and each
//! call, return and jump between functions appends a [record](plait_frontend::call_events). A thread's records are played
//! on its [shadow stack](shadow_stack) as they are drained. For a [simulation] or a [collection], each block adds itself
//! to the thread's log, and has no counter.

mod call_sites;
mod collection;
mod contexts;
mod costs;
mod links;
mod process;
mod shadow_stack;
mod simulation;
mod thread;
mod tool;

use std::ops::Range;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};

use crate::cpu::{Cpu, Locals};
use crate::dispatcher::Counts;
use crate::linux::{lock, thread_id};
pub use collection::{Collection, Dump, Request};
pub use contexts::Contexts;
use costs::Costs;
pub use costs::{Place, ThreadTotal, Totals};
pub use links::{Cost, Edge, Graph};
pub use process::HotRegion;
use process::ProcessCalls;
use shadow_stack::{SelectedStarts, ShadowStack};
pub use simulation::{Activity, AllOutcomes, CacheGeometry, Outcomes, PredictorGeometry, Simulation};
use thread::ThreadCalls;

#[derive(Clone, Debug, Default)]
pub struct Function {
    /// Numbers are dense. One function may have several ranges.
    pub number: u32,
    /// Shorter than 2 GB.
    pub range: Range<u64>,
    /// Whether it only passes calls on, so that its instructions belong to its callers.
    pub is_stub: bool,
    /// Only calls of selected functions, with whatever those call, are counted.
    pub is_selected: bool,
}

/// Finds the function at an address. No fork happens while it runs.
pub type FunctionFinder = Box<dyn FnMut(u64) -> Function + Send>;

/// Gives a hash of how a file is divided into functions, and of which are selected. No fork happens while it runs.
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
    includes_threads: bool,
    simulation: Simulation,
    collection: Option<Collection>,
    is_instrumented: AtomicBool,
    selected_starts: SelectedStarts,
    /// Taken after a thread's own lock.
    process: Mutex<ProcessCalls>,
    /// Changes when addresses may have come to belong to other functions.
    mapping_version: AtomicU64,
    hash_functions: FunctionHasher,
}

/// A thread's place in its [`Locals`](crate::cpu::Locals).
type Local = Arc<Mutex<ThreadCalls>>;

/// In the locals of a thread that is counted whole, because a selected function started it.
struct StartedBySelection;

impl CallGraph {
    pub fn new(functions: FunctionFinder, detail: Detail) -> CallGraph {
        CallGraph {
            detail,
            includes_threads: false,
            simulation: Simulation::default(),
            collection: None,
            is_instrumented: AtomicBool::new(true),
            selected_starts: SelectedStarts::default(),
            process: Mutex::new(ProcessCalls::new(functions)),
            mapping_version: AtomicU64::new(0),
            hash_functions: Box::new(|_| None),
        }
    }

    /// Whether the threads that selected functions start are counted too.
    pub fn including_threads(self, includes_threads: bool) -> CallGraph {
        CallGraph { includes_threads, ..self }
    }

    pub fn simulating(self, simulation: Simulation) -> CallGraph {
        CallGraph { simulation, ..self }
    }

    /// With one, the counts are in [dumps](Self::with_dumps).
    pub fn collecting(self, collection: Option<Collection>) -> CallGraph {
        let is_instrumented = AtomicBool::new(collection.is_none_or(|it| it.is_instrumented_at_start));
        CallGraph { collection, is_instrumented, ..self }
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
        self.hand_in_all();
        let ProcessCalls { costs, regions, threads, block_functions, .. } = &mut *lock(&self.process);
        read(costs.totals(counts, regions, threads, block_functions))
    }

    /// Whether blocks are logged.
    fn traces(&self) -> bool {
        self.simulation.is_on() || self.collection.is_some()
    }

    fn hand_in_all(&self) {
        let threads = lock(&self.process).living_threads.clone();
        threads.iter().for_each(|thread| self.hand_in(&mut lock(thread)));
    }

    /// Moves all that a thread has counted into the process's totals. It must not be running.
    fn hand_in(&self, thread: &mut ThreadCalls) {
        thread.up_to_date();
        if self.collection.is_some() {
            return self.dump(thread, None);
        }
        let mut process = lock(&self.process);
        let mut costs: Costs = std::mem::take(&mut process.costs);
        let instructions = thread.move_into(&mut costs, &process);
        process.costs = costs;
        let total = &mut process.threads[thread.index].instructions;
        *total = total.wrapping_add(instructions);
    }

    /// Follows the calling thread from here on.
    pub(crate) fn add_thread(&self, cpu: &mut Cpu) {
        let is_counted_whole = cpu.locals.remove::<StartedBySelection>().is_some() || self.collection.is_some();
        let mut thread = ThreadCalls::new(cpu, self.detail.counts_all || is_counted_whole, self);
        cpu.locals.set_scope(thread.stack.scope());
        let mut process = lock(&self.process);
        thread.index = process.add_thread(std::process::id().into(), thread_id());
        let thread = Arc::new(Mutex::new(thread));
        process.living_threads.push(thread.clone());
        cpu.locals.insert::<Local>(Box::new(thread));
    }

    pub(crate) fn remove_thread(&self, cpu: &mut Cpu) {
        if let Some(thread) = cpu.locals.remove::<Local>() {
            self.hand_in(&mut lock(&thread));
            lock(&self.process).living_threads.retain(|other| !Arc::ptr_eq(other, &thread));
        }
    }

    /// For the only thread of a forked child: forgets what the parent did, but not the calls that are under way. As in
    /// Callgrind, a collection keeps what the thread has not dumped.
    pub(crate) fn restart(&self, cpu: &Cpu) {
        let Some(local) = cpu.locals.get::<Local>() else { return };
        let mut thread = lock(local);
        if self.collection.is_none() {
            self.hand_in(&mut thread);
        }
        let mut process = lock(&self.process);
        process.restart();
        thread.number = collection::ThreadNumber::FIRST;
        thread.index = process.add_thread(std::process::id().into(), thread_id());
        process.living_threads.push(local.clone());
    }

    pub(crate) fn enter_handler(&self, cpu: &Cpu) {
        change_stack(cpu, |stack| stack.enter_handler(&cpu.regs, self));
    }

    pub(crate) fn leave_handler(&self, cpu: &Cpu) {
        change_stack(cpu, |stack| stack.leave_handler(&cpu.regs, self));
    }
}

fn change_stack(cpu: &Cpu, change: impl FnOnce(&mut ShadowStack)) {
    with_thread(&cpu.locals, |thread| change(thread.up_to_date()));
}

fn with_thread(locals: &Locals, change: impl FnOnce(&mut ThreadCalls)) {
    if let Some(mut thread) = locals.get::<Local>().map(|thread| lock(thread)) {
        change(&mut thread);
        locals.set_scope(thread.stack.scope());
    }
}
