//! Watches one process of a guest, and writes up its counts when it ends or executes another program.

mod assemble;
mod flow;
mod functions;
mod lifted;
mod regions;

use std::ffi::OsString;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use plait_runtime::counting::{Book, Counting, Detail};
use plait_runtime::linux::{
    self, Ending, Errno, MappedFile, Observer, Outcome, OutputFile, Process, SignalInfo, Syscall, Thread, lock,
};

use crate::Spool;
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
    book: &'a Book,
    functions: &'a mut Functions,
    /// The process and thread id for each of the book's threads.
    ids: &'a [(u64, u64)],
}

impl Counts<'_> {
    pub fn has_threads(&self) -> bool {
        self.ids.len() > 1
    }
}

type WriteUp = Box<dyn Fn(Counts) -> Vec<u8> + Send + Sync>;

struct State {
    part: Option<OutputFile>,
    ids: Vec<(u64, u64)>,
}

pub struct Recorder {
    spool: Spool,
    detail: Detail,
    write_up: WriteUp,
    /// Locked only under `state` or under the engine's lock. A fork holds both, so the child finds it free.
    functions: Arc<Mutex<Functions>>,
    state: Mutex<State>,
}

impl Recorder {
    /// Leaves in `spool` what `write_up` makes of each process's counts.
    pub fn new(
        spool: Spool,
        Wanted { only_in, stacks }: Wanted,
        write_up: impl Fn(Counts) -> Vec<u8> + Send + Sync + 'static,
    ) -> Recorder {
        let detail = Detail { counts_all: only_in.is_none(), keeps_contexts: stacks };
        let (functions, state) = (Mutex::new(Functions::new(only_in)), State { part: None, ids: Vec::new() });
        Recorder {
            spool,
            detail,
            write_up: Box::new(write_up),
            functions: Arc::new(functions),
            state: Mutex::new(state),
        }
    }

    fn write(&self, process: &Process) {
        let state = lock(&self.state);
        let contents = Counting(&process.engine).collect(|book| {
            (self.write_up)(Counts { process, book, functions: &mut lock(&self.functions), ids: &state.ids })
        });
        // The supervisor sees what is missing, and has a stderr to say so on.
        let _ = state.part.as_ref().map(|part| part.write(&contents));
    }
}

impl Observer for Recorder {
    fn thread_started(&self, thread: &mut Thread) {
        let mut state = lock(&self.state);
        state.part.get_or_insert_with(|| self.spool.reserve());
        state.ids.push(thread.ids());
        let open_book = || {
            let functions = self.functions.clone();
            Book::new(Box::new(move |address| lock(&functions).at(address)), self.detail)
        };
        if let Err(error) = Counting(&thread.process.engine).add_thread(&mut thread.cpu, open_book) {
            log::error!("cannot map a thread's counters: {error}");
            drop(state);
            thread.end_process(Ending::Exit(linux::OWN_FAILURE));
        }
    }

    fn thread_exited(&self, thread: &mut Thread) {
        Counting(&thread.process.engine).remove_thread(&mut thread.cpu);
    }

    fn file_mapped(&self, process: &Process, file: &MappedFile) {
        let state = lock(&self.state);
        lock(&self.functions).symbols.map(file.range.clone(), &file.path, file.offset);
        if state.part.is_some() {
            Counting(&process.engine).forget_functions();
        }
    }

    fn unmapped(&self, process: &Process, range: Range<u64>) {
        let _state = lock(&self.state);
        let held_a_file = lock(&self.functions).symbols.unmap(range);
        if held_a_file {
            Counting(&process.engine).forget_functions();
        }
    }

    fn after_syscall(&self, thread: &mut Thread, _: &Syscall, outcome: Outcome) {
        if outcome == Err(Errno::RESTART) {
            thread.cpu.tallies.take_back_instruction();
        }
    }

    fn handler_entered(&self, thread: &mut Thread, _: &SignalInfo) {
        Counting(&thread.process.engine).enter_handler(&thread.cpu);
    }

    fn handler_returned(&self, thread: &mut Thread) {
        Counting(&thread.process.engine).leave_handler(&thread.cpu);
    }

    fn around_fork(&self, fork: &mut dyn FnMut()) {
        let _state = lock(&self.state);
        fork();
    }

    fn forked(&self, thread: &mut Thread) {
        *lock(&self.state) = State { part: Some(self.spool.reserve()), ids: vec![thread.ids()] };
        Counting(&thread.process.engine).start_afresh(&mut thread.cpu);
    }

    fn before_exec(&self, thread: &mut Thread, _: &mut Vec<OsString>) {
        // The counts of a child that borrows memory stay behind with its parent's.
        if !thread.borrows_memory() {
            self.write(thread.process);
        }
    }

    fn ending(&self, thread: &mut Thread, _: Ending) {
        linux::lift_file_limits();
        self.write(thread.process);
    }
}
