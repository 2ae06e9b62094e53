//! Writes what other simulators read, from one thread's run on the JIT. Nothing is timed.

mod champsim;
mod vectors;

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::{fs, io, process};

use champsim::ChampSimTrace;
use plait_frontend::ir::Event;
use plait_runtime::dispatcher::{Options, StopReason};
use plait_runtime::linux::{Driver, Launch, OutputFile, lift_file_limits};
use plait_tool::{Block, Ending, Locals, Needs, Record, Spool, Thread, Tier, Tool};
use serde::{Deserialize, Serialize};
use vectors::BlockVectors;

use crate::live::on_the_jit;

const BUFFER_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum ExportKind {
    /// Basic-block vectors for SimPoint, one for each interval of so many instructions.
    BlockVectors(u64),
    ChampSim,
}

#[non_exhaustive]
pub struct ExportRequest {
    pub kind: ExportKind,
    /// That of an [`OutputFile`].
    pub output: PathBuf,
    /// Threads are numbered from 0 as they start. The skip and the limit count this one's instructions.
    pub thread: u32,
    pub skip: u64,
    pub limit: Option<u64>,
    pub exits_at_limit: bool,
    /// As in [`Request`](crate::Request).
    pub figures: PathBuf,
    pub unmeasured_relaunch: Vec<OsString>,
}

impl ExportRequest {
    pub fn new(kind: ExportKind, output: PathBuf, figures: PathBuf) -> ExportRequest {
        let (thread, skip, limit, exits_at_limit, unmeasured_relaunch) = Default::default();
        ExportRequest { kind, output, thread, skip, limit, exits_at_limit, figures, unmeasured_relaunch }
    }
}

/// How far an export has got. It is kept in a file, as a simulation's standing is.
#[derive(Clone, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ExportSummary {
    pub skipped: u64,
    pub instructions: u64,
    /// How many have started.
    pub threads: u32,
    is_begun: bool,
    vectors: BlockVectors,
}

impl ExportSummary {
    /// From what an export has left in [`ExportRequest::figures`].
    pub fn of_run(figures: &[u8]) -> io::Result<ExportSummary> {
        postcard::from_bytes(figures).map_err(io::Error::other)
    }
}

/// Marks the thread that is exported.
struct Chosen;

struct State {
    summary: ExportSummary,
    champsim: ChampSimTrace,
    unwritten: Vec<u8>,
    has_failed: bool,
}

pub struct Export {
    request: ExportRequest,
    process: u32,
    engine: Options,
    spool: Spool,
    is_skipping: AtomicBool,
    /// The limit has been reached, or this is a child.
    is_over: AtomicBool,
    state: Mutex<State>,
}

impl Export {
    /// Sets `launch` up to be driven by the export.
    pub fn new(launch: &mut Launch, request: ExportRequest) -> io::Result<Export> {
        launch.engine = on_the_jit(&launch.engine);
        let mut summary =
            fs::read(&request.figures).map_or(Ok(ExportSummary::default()), |it| ExportSummary::of_run(&it))?;
        // The thread that executed this program has become its first.
        summary.threads = summary.threads.saturating_sub(1);
        Ok(Export {
            process: process::id(),
            engine: launch.engine.clone(),
            spool: Spool::at(request.figures.parent().unwrap_or(&request.figures)),
            is_skipping: (summary.skipped < request.skip).into(),
            is_over: false.into(),
            state: Mutex::new(State {
                summary,
                champsim: ChampSimTrace::default(),
                unwritten: Vec::new(),
                has_failed: false,
            }),
            request,
        })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn is_exporting(&self) -> bool {
        !self.is_over.load(Relaxed) && process::id() == self.process
    }

    fn flush(&self, state: &mut State) {
        let file = OutputFile::checked_earlier(&self.request.output);
        let bytes = std::mem::take(&mut state.unwritten);
        let written = match std::mem::replace(&mut state.summary.is_begun, true) {
            _ if state.has_failed => return,
            true => file.append(&bytes),
            false => file.write(&bytes),
        };
        if let Err(error) = written {
            if error.kind() == io::ErrorKind::BrokenPipe {
                file.fail(&error);
            }
            self.spool.note_loss("the export", &error);
            state.has_failed = true;
        }
    }

    fn save(&self, is_final: bool) {
        let state = &mut *self.state();
        state.champsim.finish(&mut state.unwritten);
        if is_final {
            state.summary.vectors.finish(&mut state.unwritten);
        }
        self.flush(state);
        let packed = postcard::to_stdvec(&state.summary).map_err(io::Error::other);
        if let Err(error) = packed.and_then(|bytes| OutputFile::checked_earlier(&self.request.figures).write(&bytes)) {
            self.spool.note_loss("the figures", &error);
        }
    }

    /// How many instructions the thread may run before the phase ends.
    fn rest_of_phase(&self) -> u64 {
        let ExportSummary { skipped, instructions, .. } = self.state().summary;
        if self.is_skipping.load(Relaxed) {
            self.request.skip - skipped
        } else {
            self.request.limit.unwrap_or(u64::MAX) - instructions
        }
    }

    fn end_phase(&self, thread: &mut Thread) {
        if !self.is_skipping.swap(false, Relaxed) {
            self.save(true);
            self.is_over.store(true, Relaxed);
            if self.request.exits_at_limit {
                thread.end_process(Ending::Exit(0));
            }
        }
        thread.process.dispatcher().switch_to(self.engine.clone());
    }
}

impl Driver for Export {
    fn run(&self, thread: &mut Thread) -> StopReason {
        /// Well within the range of a deadline.
        const AT_A_TIME: u64 = 1 << 32;
        let dispatcher = thread.process.dispatcher();
        while thread.cpu.locals.get::<Chosen>().is_some() && !self.is_over.load(Relaxed) {
            let rest @ 1.. = self.rest_of_phase() else {
                self.end_phase(thread);
                continue;
            };
            let before = thread.cpu.clock.instructions();
            thread.cpu.clock.stop_after(rest.min(AT_A_TIME));
            let stop = dispatcher.run(&mut thread.cpu);
            thread.cpu.clock.clear_deadline();
            let State { summary, unwritten, .. } = &mut *self.state();
            let now = thread.cpu.clock.instructions();
            if self.is_skipping.load(Relaxed) {
                summary.skipped += now - before;
                summary.vectors.start_at(now);
            } else {
                summary.instructions += now - before;
                if let ExportKind::BlockVectors(interval) = self.request.kind {
                    summary.vectors.run_to(now, interval, unwritten);
                }
            }
            if !matches!(stop, StopReason::Event { event: Event::Overdrawn, .. }) {
                return stop;
            }
        }
        dispatcher.run(&mut thread.cpu)
    }
}

impl Tool for Export {
    fn needs(&self) -> Needs {
        match self.request.kind {
            _ if self.is_over.load(Relaxed) => Needs::empty(),
            _ if self.is_skipping.load(Relaxed) => Needs::DEADLINES,
            ExportKind::BlockVectors(_) => Needs::DEADLINES | Needs::RECORDS,
            ExportKind::ChampSim => Needs::DEADLINES | Needs::ACCESSES,
        }
    }

    fn instrument(&self, block: &mut Block, _: Tier) {
        match self.request.kind {
            _ if !self.needs().contains(Needs::RECORDS) => {}
            ExportKind::BlockVectors(_) => vectors::instrument(block),
            ExportKind::ChampSim => champsim::instrument(block),
        }
    }

    fn drain(&self, records: &[Record], locals: &mut Locals) {
        if locals.get::<Chosen>().is_none() || self.is_over.load(Relaxed) {
            return;
        }
        let state = &mut *self.state();
        match self.request.kind {
            ExportKind::BlockVectors(interval) => state.summary.vectors.add(records, interval, &mut state.unwritten),
            ExportKind::ChampSim => state.champsim.add(records, &mut state.unwritten),
        }
        if state.unwritten.len() >= BUFFER_BYTES {
            self.flush(state);
        }
    }

    fn thread_started(&self, thread: &mut Thread) {
        if !thread.shares_parent_memory() && self.is_exporting() {
            let summary = &mut self.state().summary;
            if summary.threads == self.request.thread {
                thread.cpu.locals.insert(Box::new(Chosen));
                summary.vectors.start_at(thread.cpu.clock.instructions());
            }
            summary.threads += 1;
        }
    }

    fn around_fork(&self, fork: &mut dyn FnMut()) {
        let _state = self.state();
        fork();
    }

    fn forked(&self, thread: &mut Thread) {
        if !self.is_over.swap(true, Relaxed) {
            thread.process.dispatcher().switch_to(self.engine.clone());
        }
    }

    fn before_exec(&self, _: &mut Thread, command: &mut Vec<OsString>) {
        if self.is_exporting() {
            self.save(false);
        } else {
            command.splice(1.., self.request.unmeasured_relaunch.iter().cloned());
        }
    }

    fn ending(&self, _: &mut Thread, _: Ending) {
        lift_file_limits();
        if self.is_exporting() {
            self.save(true);
            self.is_over.store(true, Relaxed);
        }
    }
}
