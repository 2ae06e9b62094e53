//! Runs a guest under the cycle models.
//!
//! A run has up to three phases: the JIT skips to the part of interest, the EPIC core runs what is measured, and the JIT
//! runs the rest. Measuring follows the process through `execve`, but not into its children.

mod catalogue;
mod meter;
mod recorder;
mod selection;
mod standing;
mod system_calls;

use std::ffi::OsString;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{fs, io, process};

use catalogue::Catalogue;
use meter::{Meter, Window};
use plait_frontend::ir::{Event, Reg};
use plait_runtime::cpu::Locals;
use plait_runtime::dispatcher::{EngineKind, Needs, Options, StopReason};
use plait_runtime::linux::{
    Driver, Ending, Launch, MappedFile, OutputFile, Process, SignalInfo, Syscall, SyscallResult, Thread, Tool,
    lift_file_limits,
};
use plait_symbols::Symbols;
use plait_tool::Spool;
use plait_translator::machine::Machine;
use recorder::Recorder;
use selection::{SelectedCall, Selection};
use standing::Standing;

use crate::cores::CoreKind;
use crate::describe::Describer;
use crate::design::Design;
use crate::measurement::Scope;
use crate::plan::Plan;
use crate::simulation::Simulation;
use crate::stream::{Batch, BatchEnd, CostCentre};
use crate::trace::TraceWriter;

/// How far a thread skips before it sees what the others have done.
const SKIP_AT_A_TIME: u64 = 1 << 22;
/// How long a thread waits, after a batch, for another that is behind it in a multiprocessor's time.
const PATIENCE: Duration = Duration::from_millis(5);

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
    plan: Plan,
    process: u32,
    window: Arc<Window>,
    /// The engines that measure, and that run what is not measured.
    measuring: Options,
    fast: Options,
    is_skipping: AtomicBool,
    /// The JIT is running until a function of `--only-in` is called.
    is_seeking: AtomicBool,
    /// The report has been delivered, or this is a child.
    is_over: AtomicBool,
    state: Mutex<State>,
    has_advanced: Condvar,
    /// It is asked while code is translated, so nothing else is locked while it is.
    selection: Option<Mutex<Selection>>,
}

struct State {
    simulation: Simulation,
    trace: Option<TraceWriter>,
    /// The directory of the figures, in which losses are noted.
    spool: Spool,
    symbols: Symbols,
    scope: Scope,
    threads: u32,
}

/// The options for running the same guest at full speed, with nothing timed.
pub(crate) fn on_the_jit(given: &Options) -> Options {
    let host = Machine::named("host").expect("it is built in");
    Options { cache_bytes: given.cache_bytes, ..Options::new(EngineKind::Jit, host, given.model.clone()) }
}

impl Session {
    /// Takes the machine and techniques to measure from `launch`, and sets it up to be driven by the session.
    pub fn new(launch: &mut Launch, request: Request) -> io::Result<Session> {
        Session::with_plan(launch, request, Plan::default())
    }

    pub fn with_plan(launch: &mut Launch, request: Request, plan: Plan) -> io::Result<Session> {
        let given = &launch.engine;
        let fast = on_the_jit(given);
        let measuring = Options { kind: EngineKind::Epic, measures: true, ..given.clone() };
        let design = Design::new(&measuring.machine, measuring.techniques);
        let trace = request.trace.clone();
        let (standing, trace) = match fs::read(&request.figures) {
            Ok(bytes) => (Standing::unpack(&bytes)?, trace.map(TraceWriter::resume)),
            Err(_) => {
                let trace = trace.map(|path| TraceWriter::begin(path, &design, &request.cores)).transpose()?;
                (Standing::first(&launch.args, &request, &plan), trace)
            }
        };
        let Standing { measurements, scope, matches, threads, to_skip, to_warm, to_measure } = standing;
        let is_skipping = to_skip > 0;
        let selection = (!plan.only_in.is_empty()).then(|| Mutex::new(Selection::new(&plan.only_in, matches)));
        launch.engine = if is_skipping || selection.is_some() { fast.clone() } else { measuring.clone() };

        let points = plan.points(&design).map_err(io::Error::other)?;
        let simulation = Simulation::new(&points, &request.cores, &plan, measurements);
        let spool = Spool::at(request.figures.parent().unwrap_or(&request.figures));
        let [to_skip, to_warm, to_measure] = [to_skip, to_warm, to_measure].map(AtomicU64::new);
        Ok(Session(Arc::new(Inner {
            request,
            plan,
            process: process::id(),
            window: Arc::new(Window { to_skip, to_warm, to_measure, is_warm: false.into(), is_closed: false.into() }),
            measuring,
            fast,
            is_skipping: is_skipping.into(),
            is_seeking: selection.is_some().into(),
            is_over: false.into(),
            state: Mutex::new(State { simulation, trace, spool, symbols: Symbols::default(), scope, threads }),
            has_advanced: Condvar::new(),
            selection,
        })))
    }

    fn selection(&self) -> Option<MutexGuard<'_, Selection>> {
        Some(self.0.selection.as_ref()?.lock().unwrap_or_else(PoisonError::into_inner))
    }

    fn starts_at(&self, address: u64) -> bool {
        self.selection().is_some_and(|selection| selection.starts_at(address))
    }

    fn enters_at(&self, address: u64) -> bool {
        self.selection().is_some_and(|mut selection| selection.enters_at(address))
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

    fn hand_in(&self, thread: u32, batch: &Batch) {
        let mut state = self.state();
        if self.0.is_over.load(Relaxed) {
            return;
        }
        state.feed(thread, batch);
        if state.threads > 1 {
            self.0.has_advanced.notify_all();
            drop(self.0.has_advanced.wait_timeout_while(state, PATIENCE, |state| state.simulation.is_ahead(thread)));
        }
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
        for thread in state.simulation.threads() {
            state.feed(thread, &Batch { then: BatchEnd::Pause, is_uncounted: true, ..Batch::default() });
        }
        let measurements = state.simulation.measurements();
        let Inner { request, plan, window, .. } = &*self.0;
        let [to_skip, to_warm, to_measure] =
            [&window.to_skip, &window.to_warm, &window.to_measure].map(|it| it.load(Relaxed));
        let matches = self.selection().map(|selection| selection.matches()).unwrap_or_default();
        let scope = Scope {
            skipped: request.skip - to_skip,
            warm_up: plan.warm_up - to_warm,
            only_in: matches.names.iter().cloned().collect(),
            reached_limit: window.is_closed.load(Relaxed),
            is_cut_short: !is_final,
            ..state.scope.clone()
        };
        state.write_trace(|trace| if is_final { trace.finish(&scope) } else { trace.flush() });

        let standing = Standing { measurements, scope, matches, threads: state.threads, to_skip, to_warm, to_measure };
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
        while let rest @ 1.. = to_skip.load(Relaxed) {
            let before = thread.cpu.clock.instructions();
            thread.cpu.clock.stop_after(rest.min(SKIP_AT_A_TIME));
            // Another thread may end the skip meanwhile, and this one is then measured from that moment.
            let stop = run_recorded(thread);
            thread.cpu.clock.clear_deadline();
            if !thread.shares_parent_memory() {
                meter::take(to_skip, thread.cpu.clock.instructions() - before);
            }
            if !matches!(stop, StopReason::Event { event: Event::Overdrawn, .. }) {
                return Some(stop);
            }
        }
        self.end_phase(&self.0.is_skipping, thread);
        None
    }

    /// The first thread to get here switches to the engine for what comes next.
    fn end_phase(&self, phase: &AtomicBool, thread: &Thread) {
        let _in_turn = self.state();
        if phase.swap(false, Relaxed) {
            let next = if self.0.is_seeking.load(Relaxed) { &self.0.fast } else { &self.0.measuring };
            thread.process.dispatcher().switch_to(next.clone());
        }
    }
}

/// The JIT shows the recorder nothing.
fn run_recorded(thread: &mut Thread) -> StopReason {
    let dispatcher = thread.process.dispatcher();
    let cpu = &mut thread.cpu;
    let Some(mut recorder) = cpu.locals.remove::<Recorder>() else { return dispatcher.run(cpu) };
    let stop = dispatcher.run_with_sink(cpu, &mut *recorder);
    cpu.locals.insert(recorder);
    stop
}

impl State {
    fn feed(&mut self, thread: u32, batch: &Batch) {
        self.write_trace(|trace| trace.record(thread, batch));
        self.simulation.feed(thread, batch);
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
        let stop = run_recorded(thread);
        if !matches!(stop, StopReason::Event { event: Event::Breakpoint, .. }) {
            return stop;
        }
        self.end_phase(&self.0.is_seeking, thread);
        StopReason::Attention
    }

    fn stops_before(&self, address: u64, _: &[u8]) -> bool {
        self.starts_at(address)
    }
}

impl Tool for Session {
    fn needs(&self) -> Needs {
        if self.0.is_over.load(Relaxed) {
            Needs::empty()
        } else if self.0.is_skipping.load(Relaxed) {
            Needs::DEADLINES
        } else if self.0.is_seeking.load(Relaxed) {
            Needs::BREAKPOINTS
        } else {
            Needs::OPERATIONS
        }
    }

    fn may_inline(&self, callee: u64) -> bool {
        !self.starts_at(callee)
    }

    fn thread_starting(&self, parent: &Thread, locals: &mut Locals) {
        if self.0.plan.with_threads && parent.cpu.locals.get::<Recorder>().is_some_and(|it| it.call.is_under_way()) {
            locals.insert(Box::new(SelectedCall::ENDLESS));
        }
    }

    fn thread_started(&self, thread: &mut Thread) {
        let Inner { request, plan, measuring, window, selection, .. } = &*self.0;
        let mut state = self.state();
        if thread.shares_parent_memory() {
            state.scope.unmeasured_children += 1;
        } else if self.is_measuring() {
            let mut describer = Describer::new(measuring.machine.clone(), measuring.techniques);
            describer.gives_text = plan.timeline > 0 || plan.samples_timeline || request.trace.is_some();
            let meter = Meter::new(window.clone(), thread.cpu.attention.clone());
            let counts_all = thread.cpu.locals.remove::<SelectedCall>().is_some() || selection.is_none();
            let call = if counts_all { SelectedCall::ENDLESS } else { SelectedCall::default() };
            let recorder = Recorder::new(self.clone(), state.threads, Catalogue::new(describer), meter, call);
            thread.cpu.locals.insert(Box::new(recorder));
            state.threads += 1;
        }
    }

    fn before_syscall(&self, thread: &mut Thread, call: &Syscall) -> Option<SyscallResult> {
        let is_modelled = [&self.0.is_skipping, &self.0.is_seeking].iter().all(|phase| !phase.load(Relaxed));
        thread.cpu.locals.get_mut::<Recorder>().filter(|_| is_modelled)?.send(system_calls::ending_of(call));
        None
    }

    fn handler_entered(&self, thread: &mut Thread, _: &SignalInfo) {
        if let Some(recorder) = thread.cpu.locals.get_mut::<Recorder>() {
            recorder.call.enter_handler(thread.cpu.regs[Reg::RSP]);
        }
    }

    fn handler_returned(&self, thread: &mut Thread) {
        if let Some(recorder) = thread.cpu.locals.get_mut::<Recorder>() {
            recorder.call.leave_handler();
        }
    }

    fn thread_exited(&self, thread: &mut Thread) {
        thread.cpu.locals.remove::<Recorder>();
    }

    fn file_mapped(&self, _: &Process, file: &MappedFile) {
        self.state().symbols.map(file.range.clone(), &file.path, file.offset);
        self.selection().iter_mut().for_each(|selection| selection.map(file));
    }

    fn unmapped(&self, _: &Process, range: Range<u64>) {
        self.state().symbols.unmap(range.clone());
        self.selection().iter_mut().for_each(|selection| selection.unmap(range.clone()));
    }

    fn around_fork(&self, fork: &mut dyn FnMut()) {
        let mut state = self.state();
        state.scope.unmeasured_children += 1;
        let _selection = self.selection();
        fork();
    }

    fn forked(&self, thread: &mut Thread) {
        self.0.is_skipping.store(false, Relaxed);
        self.0.is_seeking.store(false, Relaxed);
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
