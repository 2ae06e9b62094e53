//! Counting as Callgrind does it: collection is toggled by functions and by the guest's requests, which also cut the counts
//! into dumps.

use std::sync::atomic::Ordering::Relaxed;

use super::costs::Costs;
use super::thread::ThreadCalls;
use super::{CallGraph, Local, Totals};
use crate::cpu::Cpu;
use crate::dispatcher::Counts;
use crate::linux::lock;

/// With this, a selected function toggles collection for as long as it is on a thread's stack. The instructions of calls and
/// stacks then include repetitions.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Collection {
    pub collects_at_start: bool,
    /// Until it is instrumented, a process collects nothing, whatever its toggles say.
    pub is_instrumented_at_start: bool,
    /// Whether a request to dump or to zero concerns only the thread that makes it.
    pub separates_threads: bool,
}

/// What one thread counted between two requests. A thread may have several with the same number.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Dump {
    /// These two count from 1 in each process.
    pub number: u32,
    pub thread: u32,
    /// What the guest said. None if the thread or the process has ended.
    pub trigger: Option<String>,
}

/// What a guest can ask for.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Request {
    ToggleCollection,
    Instrument(bool),
    Dump(String),
    Zero,
}

#[derive(Default)]
pub(super) struct Dumps {
    pub all: Vec<(Dump, Costs)>,
    requested: u32,
    /// How many threads have been started, beside the first.
    later_threads: u32,
}

/// A thread's number in its dumps. Its parent chooses it, since threads begin to run in any order.
#[derive(Clone, Copy)]
pub(super) struct ThreadNumber(u32);

impl ThreadNumber {
    pub const FIRST: ThreadNumber = ThreadNumber(1);
}

impl Dumps {
    pub fn number_thread(&mut self) -> ThreadNumber {
        self.later_threads += 1;
        ThreadNumber(self.later_threads + 1)
    }
}

impl CallGraph {
    /// It needs a [`Collection`], and `cpu` must be the calling thread's.
    pub fn answer(&self, request: Request, cpu: &Cpu) {
        let (Some(collection), Some(local)) = (self.collection, cpu.locals.get::<Local>()) else { return };
        lock(local).up_to_date();
        let concerned = || match collection.separates_threads {
            true => vec![local.clone()],
            false => lock(&self.process).living_threads.clone(),
        };
        match request {
            Request::ToggleCollection => lock(local).stack.toggle(),
            Request::Instrument(is_on) => {
                if self.is_instrumented.swap(is_on, Relaxed) != is_on {
                    lock(local).empty_caches();
                }
            }
            Request::Dump(trigger) => {
                concerned().iter().for_each(|thread| self.dump(&mut lock(thread), Some(trigger.clone())));
                lock(&self.process).dumps.requested += 1;
            }
            Request::Zero => {
                for thread in concerned() {
                    lock(&thread).move_into(&mut Costs::default(), &lock(&self.process));
                }
                let dumps = &mut lock(&self.process).dumps;
                dumps.all.retain(|(dump, _)| collection.separates_threads || dump.number <= dumps.requested);
            }
        }
        lock(local).stack.begin_batch(cpu.clock.instructions(), self);
    }

    pub(super) fn dump(&self, thread: &mut ThreadCalls, trigger: Option<String>) {
        let (mut process, mut costs) = (lock(&self.process), Costs::default());
        thread.move_into(&mut costs, &process);
        let dump = Dump { number: process.dumps.requested + 1, thread: thread.number.0, trigger };
        // A child that shares memory is another process to Valgrind, and loses its counts at `execve`.
        if process.threads[thread.index].pid == u64::from(std::process::id()) {
            process.dumps.all.push((dump, costs));
        }
    }

    /// As [`with_totals`](Self::with_totals), for each dump in turn.
    pub fn with_dumps(&self, counts: &Counts, mut read: impl FnMut(&Dump, Totals)) {
        self.hand_in_all();
        let process = &mut *lock(&self.process);
        for (dump, costs) in &mut process.dumps.all {
            read(dump, costs.totals(counts, &[], &[], &process.block_functions));
        }
    }
}
