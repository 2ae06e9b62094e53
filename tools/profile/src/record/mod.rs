//! Watches one process of a guest, and writes up its counts when it ends or executes another program.

mod assemble;
mod flow;
mod functions;
mod lifted;
mod regions;

use std::ops::Range;
use std::sync::{Arc, Mutex};

use plait_runtime::call_graph::{CallGraph, Detail, Totals};
use plait_runtime::dispatcher;
use plait_runtime::linux::{self, Ending, MappedFile, OutputFile, Process, Thread, Tool, Tools, lock};
use plait_symbols::Symbols;
use plait_tool::Spool;

use functions::Functions;
pub use lifted::{Lifted, disassemble};

/// What to count.
#[derive(Default)]
pub struct Wanted {
    /// Only the functions with this name, and their callees.
    pub only_in: Option<String>,
    /// Whole stacks, which cost more than the call graph.
    pub stacks: bool,
}

/// What a process has counted so far.
pub struct Counts<'a> {
    pub process: &'a Process,
    totals: &'a Totals<'a>,
    functions: &'a mut Functions,
}

impl Counts<'_> {
    pub fn has_threads(&self) -> bool {
        self.totals.threads.len() > 1
    }
}

type WriteUp = Box<dyn Fn(Counts) -> Vec<u8> + Send + Sync>;

pub struct Recorder(Arc<PartWriter>);

/// Names functions for the call graph, and writes up what that has counted.
struct PartWriter {
    call_graph: Arc<CallGraph>,
    spool: Spool,
    write_up: WriteUp,
    /// Locked only under `part` or by the call graph. A fork holds the locks of both, so the child finds it free.
    functions: Arc<Mutex<Functions>>,
    part: Mutex<Option<OutputFile>>,
}

impl Recorder {
    /// Leaves in `spool` what `write_up` makes of each process's counts.
    pub fn new(
        spool: Spool,
        Wanted { only_in, stacks }: Wanted,
        write_up: impl Fn(Counts) -> Vec<u8> + Send + Sync + 'static,
    ) -> Recorder {
        let detail = Detail { counts_all: only_in.is_none(), keeps_contexts: stacks };
        let functions = Arc::new(Mutex::new(Functions::new(Symbols::sharing(Arc::new(spool.clone())), only_in)));
        let (finder, hasher) = (functions.clone(), functions.clone());
        let call_graph = CallGraph::new(Box::new(move |address| lock(&finder).at(address)), detail);
        let call_graph = Arc::new(call_graph.cached_by(Box::new(move |path| lock(&hasher).symbols.expect(path))));
        Recorder(Arc::new(PartWriter {
            call_graph,
            spool,
            write_up: Box::new(write_up),
            functions,
            part: Mutex::default(),
        }))
    }

    /// What to launch the guest with.
    pub fn tools(&self) -> Tools {
        Tools::default().with(self.0.clone()).with(self.0.call_graph.clone())
    }
}

impl Tool for PartWriter {
    fn thread_started(&self, _: &mut Thread) {
        lock(&self.part).get_or_insert_with(|| self.spool.reserve());
    }

    fn file_mapped(&self, _: &Process, file: &MappedFile) {
        let _part = lock(&self.part);
        lock(&self.functions).symbols.map(file.range.clone(), &file.path, file.offset);
        self.call_graph.forget_functions();
    }

    fn unmapped(&self, _: &Process, range: Range<u64>) {
        let _part = lock(&self.part);
        let held_a_file = lock(&self.functions).symbols.unmap(range);
        if held_a_file {
            self.call_graph.forget_functions();
        }
    }

    fn around_fork(&self, fork: &mut dyn FnMut()) {
        let _part = lock(&self.part);
        fork();
    }

    fn forked(&self, _: &mut Thread) {
        *lock(&self.part) = Some(self.spool.reserve());
    }

    fn ending(&self, _: &mut Thread, _: Ending) {
        linux::lift_file_limits();
    }

    fn report(&self, process: &Process, counts: &dispatcher::Counts) {
        let Some(part) = &*lock(&self.part) else { return };
        let contents = self.call_graph.with_totals(counts, |totals| {
            (self.write_up)(Counts { process, totals: &totals, functions: &mut lock(&self.functions) })
        });
        if let Err(error) = part.write(&contents) {
            self.spool.note_own_loss(&error);
        }
        lock(&self.functions).symbols.share_functions();
    }
}
