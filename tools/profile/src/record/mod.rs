//! Watches one process of a guest, and writes up its counts when it ends or executes another program.

mod flow;
mod functions;
mod lifted;
mod objects;
pub(crate) mod part;
mod random;
mod regions;
mod write_up;

use std::ops::Range;
use std::sync::{Arc, Mutex};

use plait_runtime::call_graph::{CallGraph, Collection, Detail, Dump, Simulation, Totals};
use plait_runtime::dispatcher;
use plait_runtime::linux::{self, Ending, MappedFile, OutputFile, Process, Thread, Tool, Tools, lock};
use plait_symbols::Pattern;
use plait_tool::Spool;

#[allow(deprecated)]
pub use crate::compat::record::Wanted;
use crate::schema::Setting;
use functions::Functions;
pub use lifted::{Lifted, disassemble};
pub(crate) use objects::ObjectVersion;
pub use objects::{HeldObjects, ObjectHolder};
pub use part::Part;
pub use random::Randomness;

/// What to count.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Recording {
    /// If there are any, only the functions that match, and their callees. With a `collection`, they toggle it.
    pub patterns: Vec<Pattern>,
    /// Also the threads that those start.
    pub with_threads: bool,
    /// Whole stacks, which cost more than the call graph.
    pub stacks: bool,
    pub code: Code,
    pub simulation: Simulation,
    pub collection: Option<Collection>,
    pub randomness: Randomness,
}

/// Whose instructions, lines and calls a profile has.
#[derive(Clone, Copy, Default, PartialEq)]
#[non_exhaustive]
pub enum Code {
    #[default]
    None,
    /// Enough for a summary: those of the hottest functions that do not come with the system.
    Hottest,
    All,
}

impl Recording {
    /// As much of a profile's as this decides.
    pub(crate) fn setting(&self) -> Setting {
        let caches = ["l1i", "l1d", "ll"].into_iter().zip(self.simulation.caches.into_iter().flatten());
        let caches = caches.map(|(name, cache)| (name.into(), cache.to_string()));
        let predictor = self.simulation.predictor.map(|predictor| ("predictor".into(), predictor.to_string()));
        let (with_threads, fixed_random) = (self.with_threads, self.randomness.fixes_all);
        Setting { with_threads, fixed_random, geometry: caches.chain(predictor).collect(), ..Setting::default() }
    }
}

/// What a process has counted so far.
pub struct Counts<'a> {
    pub process: &'a Process,
    totals: &'a Totals<'a>,
    functions: &'a mut Functions,
    ending: Option<Ending>,
    dump: Option<&'a Dump>,
    parent_pid: u32,
}

impl Counts<'_> {
    pub fn has_threads(&self) -> bool {
        self.totals.threads.len() > 1
    }

    pub(crate) fn patterns(&self) -> &[Pattern] {
        &self.functions.patterns
    }
}

type WriteUp = Box<dyn Fn(Counts) -> Vec<u8> + Send + Sync>;

pub struct Recorder(Arc<PartWriter>);

/// Names functions for the call graph, and writes up what that has counted.
struct PartWriter {
    call_graph: Arc<CallGraph>,
    recording: Recording,
    spool: Spool,
    write_up: WriteUp,
    /// Locked only under `state` or by the call graph. A fork holds the locks of both, so the child finds it free.
    functions: Arc<Mutex<Functions>>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    part: Option<OutputFile>,
    ending: Option<Ending>,
    /// The process's id and its parent's. The guest may forbid `getppid` before it ends.
    pids: [u32; 2],
}

impl Recorder {
    /// Leaves in `spool` what `write_up` makes of each process's counts, or of each of its dumps in turn.
    pub fn of(
        recording: Recording,
        spool: Spool,
        write_up: impl Fn(Counts) -> Vec<u8> + Send + Sync + 'static,
    ) -> Recorder {
        let counts_all = recording.patterns.is_empty() && recording.collection.is_none();
        let functions = Arc::new(Mutex::new(Functions::new(&recording, counts_all, spool.clone())));
        let (finder, hasher) = (functions.clone(), functions.clone());
        let detail = Detail { counts_all, keeps_contexts: recording.stacks };
        let call_graph = CallGraph::new(Box::new(move |address| lock(&finder).at(address)), detail)
            .cached_by(Box::new(move |path| lock(&hasher).expect(path)))
            .including_threads(recording.with_threads)
            .simulating(recording.simulation)
            .collecting(recording.collection);
        let (call_graph, write_up) = (Arc::new(call_graph), Box::new(write_up));
        let parent_pid = recording.collection.map_or(0, |_| std::os::unix::process::parent_id());
        let state = Mutex::new(State { pids: [std::process::id(), parent_pid], ..State::default() });
        Recorder(Arc::new(PartWriter { call_graph, recording, spool, write_up, functions, state }))
    }

    /// What to launch the guest with.
    pub fn tools(&self) -> Tools {
        Tools::default().with(self.0.clone()).with(self.call_graph()).with(Arc::new(self.0.recording.randomness))
    }

    pub(crate) fn call_graph(&self) -> Arc<CallGraph> {
        self.0.call_graph.clone()
    }
}

impl Tool for PartWriter {
    fn thread_started(&self, _: &mut Thread) {
        lock(&self.state).part.get_or_insert_with(|| self.spool.reserve());
    }

    fn file_mapped(&self, _: &Process, file: &MappedFile) {
        let _state = lock(&self.state);
        lock(&self.functions).symbols.map(file.range.clone(), &file.path, file.offset);
        self.call_graph.forget_functions();
    }

    fn unmapped(&self, _: &Process, range: Range<u64>) {
        let _state = lock(&self.state);
        let held_a_file = lock(&self.functions).symbols.unmap(range);
        if held_a_file {
            self.call_graph.forget_functions();
        }
    }

    fn around_fork(&self, fork: &mut dyn FnMut()) {
        let _state = lock(&self.state);
        fork();
    }

    fn forked(&self, _: &mut Thread) {
        let mut state = lock(&self.state);
        state.part = Some(self.spool.reserve());
        state.pids = [std::process::id(), state.pids[0]];
        lock(&self.functions).follow_perf_map();
    }

    fn ending(&self, _: &mut Thread, ending: Ending) {
        lock(&self.state).ending = Some(ending);
        linux::lift_file_limits();
    }

    fn report(&self, process: &Process, counts: &dispatcher::Counts) {
        let State { part: Some(part), ending, pids: [_, parent_pid] } = &*lock(&self.state) else { return };
        let write_up = |dump: Option<&Dump>, totals: Totals| {
            let functions = &mut lock(&self.functions);
            (self.write_up)(Counts {
                process,
                totals: &totals,
                functions,
                ending: *ending,
                dump,
                parent_pid: *parent_pid,
            })
        };
        let mut contents = Vec::new();
        match self.recording.collection {
            Some(_) => self.call_graph.with_dumps(counts, |dump, totals| contents.extend(write_up(Some(dump), totals))),
            None => contents = self.call_graph.with_totals(counts, |totals| write_up(None, totals)),
        }
        if let Err(error) = part.write(&contents) {
            self.spool.note_own_loss(&error);
        }
        lock(&self.functions).finish();
    }
}

/// `exit N` or `signal N`.
pub fn describe_ending(ending: Ending) -> String {
    match ending {
        Ending::Exit(status) => format!("exit {status}"),
        Ending::Signal(signal) => format!("signal {signal}"),
    }
}
