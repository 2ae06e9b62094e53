//! Runs a guest under the cycle models.
//!
//! A run has up to three phases: the JIT skips to the part of interest, the EPIC core runs what is measured, and the JIT
//! runs the rest. Measuring follows the process through `execve`, but not into its children.

mod catalogue;
mod meter;
mod recorder;
mod standing;

use std::ffi::OsString;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::{fs, io, process};

use catalogue::Catalogue;
use meter::{Meter, Window};
use plait_frontend::ir::Event;
use plait_runtime::dispatcher::{EngineKind, Needs, Options, StopReason};
use plait_runtime::linux::{Driver, Ending, Launch, MappedFile, OutputFile, Process, Thread, Tool, lift_file_limits};
use plait_symbols::Symbols;
use plait_tool::Spool;
use plait_translator::machine::Machine;
use recorder::Recorder;
use standing::Standing;

use crate::cores::CoreKind;
use crate::describe::Describer;
use crate::design::Design;
use crate::measurement::Scope;
use crate::simulator::Simulator;
use crate::stream::{Batch, BatchEnd, CostCentre};
use crate::trace::TraceWriter;

/// How far a thread skips before it sees what the others have done.
const SKIP_AT_A_TIME: u64 = 1 << 22;

pub struct Request {
    /// At least one.
    pub cores: Vec<CoreKind>,
    pub skip: u64,
    pub limit: Option<u64>,
    pub exits_at_limit: bool,
    /// An absolute path, or that of an [`OutputFile`].
    pub trace: Option<PathBuf>,
    /// An absolute path, at which the session leaves what it has found. If something is there already, it carries on.
    pub figures: PathBuf,
    /// What [`Launch::relaunch`] would be for a program that is not measured.
    pub unmeasured_relaunch: Vec<OsString>,
}

#[derive(Clone)]
pub struct Session(Arc<Inner>);

struct Inner {
    request: Request,
    process: u32,
    window: Arc<Window>,
    /// The engines that measure, and that run what is not measured.
    measuring: Options,
    fast: Options,
    is_skipping: AtomicBool,
    /// The report has been delivered, or this is a child.
    is_over: AtomicBool,
    state: Mutex<State>,
}

struct State {
    simulator: Simulator,
    trace: Option<TraceWriter>,
    /// The directory of the figures, in which losses are noted.
    spool: Spool,
    symbols: Symbols,
    scope: Scope,
    threads: u32,
}

impl Session {
    /// Takes the machine and techniques to measure from `launch`, and sets it up to be driven by the session.
    pub fn new(launch: &mut Launch, request: Request) -> io::Result<Session> {
        let host = Machine::named("host").expect("it is built in");
        let given = &launch.engine;
        let fast =
            Options { cache_bytes: given.cache_bytes, ..Options::new(EngineKind::Jit, host, given.model.clone()) };
        let measuring = Options { kind: EngineKind::Epic, measures: true, ..given.clone() };
        let design = Design::new(&measuring.machine, measuring.techniques);
        let trace = request.trace.clone();
        let (standing, trace) = match fs::read(&request.figures) {
            Ok(bytes) => (Standing::unpack(&bytes)?, trace.map(TraceWriter::resume)),
            Err(_) => {
                let trace = trace.map(|path| TraceWriter::begin(path, &design, &request.cores)).transpose()?;
                (Standing::first(&launch.args, &request), trace)
            }
        };
        let Standing { measurement, scope, threads, to_skip, to_measure } = standing;
        let is_skipping = to_skip > 0;
        launch.engine = if is_skipping { fast.clone() } else { measuring.clone() };

        let simulator = Simulator::new(design, &request.cores, measurement);
        let spool = Spool::at(request.figures.parent().unwrap_or(&request.figures));
        let [to_skip, to_measure] = [to_skip, to_measure].map(AtomicU64::new);
        Ok(Session(Arc::new(Inner {
            request,
            process: process::id(),
            window: Arc::new(Window { to_skip, to_measure, is_closed: AtomicBool::new(false) }),
            measuring,
            fast,
            is_skipping: is_skipping.into(),
            is_over: false.into(),
            state: Mutex::new(State { simulator, trace, spool, symbols: Symbols::default(), scope, threads }),
        })))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn is_measuring(&self) -> bool {
        !self.0.is_over.load(Relaxed) && process::id() == self.0.process
    }

    fn place(&self, address: u64, region: Option<u64>) -> CostCentre {
        let found = self.state().symbols.function(address);
        CostCentre { region, function: found.function, object: found.object }
    }

    /// Leaves the batch empty.
    fn hand_in(&self, thread: u32, batch: &mut Batch) {
        let mut state = self.state();
        if self.0.is_over.load(Relaxed) { *batch = Batch::default() } else { state.feed(thread, batch) }
    }

    fn conclude(&self, thread: &mut Thread) {
        thread.cpu.locals.remove::<Recorder>();
        let mut state = self.state();
        if self.0.is_over.swap(true, Relaxed) {
            return;
        }
        self.save(&mut state, true);
        thread.process.dispatcher().switch_to(self.0.fast.clone());
    }

    /// Times all that has been handed in, and writes the trace and the figures so far.
    fn save(&self, state: &mut State, is_final: bool) {
        for thread in state.simulator.threads() {
            state.feed(thread, &mut Batch { then: BatchEnd::Pause, ..Batch::default() });
        }
        state.simulator.progress.wipe();
        let request = &self.0.request;
        let window = &self.0.window;
        let (to_skip, to_measure) = (window.to_skip.load(Relaxed), window.to_measure.load(Relaxed));
        let skipped = request.skip - to_skip;
        let reached_limit = window.is_closed.load(Relaxed);
        let scope = Scope { skipped, reached_limit, is_cut_short: !is_final, ..state.scope.clone() };
        state.write_trace(|trace| if is_final { trace.finish(&scope) } else { trace.flush() });

        let standing =
            Standing { measurement: state.simulator.measurement(), scope, threads: state.threads, to_skip, to_measure };
        if let Err(error) =
            standing.pack().and_then(|bytes| OutputFile::checked_earlier(&request.figures).write(&bytes))
        {
            if OutputFile::lacked_room(&error) {
                state.spool.note_own_loss(&error)
            } else {
                state.spool.note_loss("the figures", &error)
            }
        }
    }

    /// Runs on the JIT, until the guest needs something or the part of interest has come.
    fn skip(&self, thread: &mut Thread) -> Option<StopReason> {
        let to_skip = &self.0.window.to_skip;
        let dispatcher = thread.process.dispatcher();
        while let rest @ 1.. = to_skip.load(Relaxed) {
            let before = thread.cpu.clock.instructions();
            thread.cpu.clock.stop_after(rest.min(SKIP_AT_A_TIME));
            let stop = dispatcher.run(&mut thread.cpu);
            thread.cpu.clock.clear_deadline();
            if !thread.shares_parent_memory() {
                meter::take(to_skip, thread.cpu.clock.instructions() - before);
            }
            if !matches!(stop, StopReason::Event { event: Event::Overdrawn, .. }) {
                return Some(stop);
            }
        }
        let _in_turn = self.state();
        if self.0.is_skipping.swap(false, Relaxed) {
            dispatcher.switch_to(self.0.measuring.clone());
        }
        None
    }
}

impl State {
    fn feed(&mut self, thread: u32, batch: &mut Batch) {
        self.write_trace(|trace| trace.record(thread, batch));
        self.simulator.feed(thread, batch);
    }

    fn write_trace(&mut self, write: impl FnOnce(&mut TraceWriter) -> io::Result<()>) {
        if let Some(trace) = &mut self.trace
            && let Err(error) = write(trace)
        {
            if error.kind() == io::ErrorKind::BrokenPipe {
                trace.file.fail(&error);
            }
            self.spool.note_loss("the trace", &error);
            self.trace = None;
        }
    }
}

impl Driver for Session {
    fn run(&self, thread: &mut Thread) -> StopReason {
        if self.0.window.is_closed.load(Relaxed) && self.is_measuring() {
            self.conclude(thread);
            if self.0.request.exits_at_limit {
                thread.end_process(Ending::Exit(0));
            }
        }
        if self.0.is_skipping.load(Relaxed)
            && let Some(stop) = self.skip(thread)
        {
            return stop;
        }
        let dispatcher = thread.process.dispatcher();
        let cpu = &mut thread.cpu;
        let Some(mut recorder) = cpu.locals.remove::<Recorder>() else { return dispatcher.run(cpu) };
        let stop = dispatcher.run_with_sink(cpu, &mut *recorder);
        cpu.locals.insert(recorder);
        stop
    }
}

impl Tool for Session {
    fn needs(&self) -> Needs {
        if self.0.is_over.load(Relaxed) {
            Needs::empty()
        } else if self.0.is_skipping.load(Relaxed) {
            Needs::DEADLINES
        } else {
            Needs::OPERATIONS
        }
    }

    fn thread_started(&self, thread: &mut Thread) {
        let mut state = self.state();
        if thread.shares_parent_memory() {
            state.scope.unmeasured_children += 1;
        } else if self.is_measuring() {
            let describer = Describer::new(self.0.measuring.machine.clone(), self.0.measuring.techniques);
            let meter = Meter::new(self.0.window.clone(), thread.cpu.attention.clone());
            thread.cpu.locals.insert(Box::new(Recorder::new(
                self.clone(),
                state.threads,
                Catalogue::new(describer),
                meter,
            )));
            state.threads += 1;
        }
    }

    fn thread_exited(&self, thread: &mut Thread) {
        thread.cpu.locals.remove::<Recorder>();
    }

    fn file_mapped(&self, _: &Process, file: &MappedFile) {
        self.state().symbols.map(file.range.clone(), &file.path, file.offset);
    }

    fn unmapped(&self, _: &Process, range: Range<u64>) {
        self.state().symbols.unmap(range);
    }

    fn around_fork(&self, fork: &mut dyn FnMut()) {
        let mut state = self.state();
        state.scope.unmeasured_children += 1;
        fork();
    }

    fn forked(&self, thread: &mut Thread) {
        self.0.is_skipping.store(false, Relaxed);
        if !self.0.is_over.swap(true, Relaxed) {
            thread.cpu.locals.remove::<Recorder>();
            thread.process.dispatcher().switch_to(self.0.fast.clone());
        }
    }

    fn before_exec(&self, _: &mut Thread, command: &mut Vec<OsString>) {
        if self.is_measuring() {
            self.save(&mut self.state(), false);
        } else {
            command.splice(1.., self.0.request.unmeasured_relaunch.iter().cloned());
        }
    }

    fn ending(&self, thread: &mut Thread, _: Ending) {
        lift_file_limits();
        self.conclude(thread);
    }
}
