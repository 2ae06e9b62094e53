//! [`Observer`], as a tool; and plait's own tools, as observers.

use std::ffi::OsString;
use std::ops::Range;
use std::sync::Arc;

use crate::dispatcher::{Needs, StopReason};
use crate::linux::{
    Driver, Ending, Launch, LoadError, MappedFile, Process, SignalInfo, StatsFile, Strace, Syscall, SyscallResult,
    Thread, Tool, Tools,
};

/// Each hook is passed on to the observer's [`tools`](Observer::tools), of which it has none unless plait made it.
#[deprecated = "use `Tool` or `Driver`"]
pub trait Observer: Send + Sync {
    #[doc(hidden)]
    fn tools(&self) -> Tools {
        Tools::default()
    }

    fn run(&self, thread: &mut Thread) -> Option<StopReason> {
        self.tools().driver().map(|driver| driver.run(thread))
    }

    fn thread_started(&self, thread: &mut Thread) {
        let (tools, dispatcher) = (self.tools(), thread.process.dispatcher());
        let is_first_thread = dispatcher.stats().dispatcher_exits.untranslated == 0;
        if is_first_thread {
            tools.hooks().into_iter().for_each(|hooks| dispatcher.attach(hooks));
        }
        tools.iter().for_each(|tool| tool.thread_started(thread));
    }

    fn thread_exited(&self, thread: &mut Thread) {
        self.tools().iter().for_each(|tool| tool.thread_exited(thread));
    }

    fn file_mapped(&self, process: &Process, file: &MappedFile) {
        self.tools().iter().for_each(|tool| tool.file_mapped(process, file));
    }

    fn unmapped(&self, process: &Process, range: Range<u64>) {
        self.tools().iter().for_each(|tool| tool.unmapped(process, range.clone()));
    }

    fn watches_every_syscall(&self) -> bool {
        self.tools().iter().any(|tool| tool.needs().contains(Needs::EVERY_SYSCALL))
    }

    fn before_syscall(&self, thread: &mut Thread, call: &Syscall) -> Option<SyscallResult> {
        self.tools().iter().find_map(|tool| tool.before_syscall(thread, call))
    }

    fn after_syscall(&self, thread: &mut Thread, call: &Syscall, outcome: SyscallResult) {
        self.tools().iter().for_each(|tool| tool.after_syscall(thread, call, outcome));
    }

    fn before_signal(&self, thread: &mut Thread, signal: &SignalInfo) -> bool {
        self.tools().iter().all(|tool| tool.before_signal(thread, signal))
    }

    fn handler_entered(&self, thread: &mut Thread, signal: &SignalInfo) {
        self.tools().iter().for_each(|tool| tool.handler_entered(thread, signal));
    }

    fn handler_returned(&self, thread: &mut Thread) {
        self.tools().iter().for_each(|tool| tool.handler_returned(thread));
    }

    fn around_fork(&self, fork: &mut dyn FnMut()) {
        self.tools().around_fork(fork);
    }

    fn forked(&self, thread: &mut Thread) {
        self.tools().iter().for_each(|tool| tool.forked(thread));
    }

    fn before_exec(&self, thread: &mut Thread, relaunch: &mut Vec<OsString>) {
        self.tools().iter().for_each(|tool| tool.before_exec(thread, relaunch));
        if !thread.shares_parent_memory() {
            thread.process.report_to(&self.tools());
        }
    }

    fn ending(&self, thread: &mut Thread, ending: Ending) {
        self.tools().iter().for_each(|tool| tool.ending(thread, ending));
        thread.process.report_to(&self.tools());
    }
}

impl Observer for Strace {
    fn tools(&self) -> Tools {
        Tools::default().with(Arc::new(Strace))
    }
}

impl Observer for StatsFile {
    fn tools(&self) -> Tools {
        Tools::default().with(Arc::new(self.clone()))
    }
}

impl Launch {
    #[deprecated = "use `start`"]
    pub fn run(self, observers: Vec<Box<dyn Observer>>) -> LoadError {
        self.start(as_tools(observers))
    }

    #[deprecated = "use `prepare`"]
    pub fn load(self, observers: Vec<Box<dyn Observer>>) -> Result<Thread, LoadError> {
        self.prepare(as_tools(observers))
    }
}

fn as_tools(observers: Vec<Box<dyn Observer>>) -> Tools {
    if observers.is_empty() {
        return Tools::default();
    }
    let observers: Vec<Arc<dyn Observer>> = observers.into_iter().map(Arc::from).collect();
    let tools = Tools::driven_by(Arc::new(FirstToRun(observers.clone())));
    observers.into_iter().fold(tools, |tools, observer| tools.with(Arc::new(ObserverTool(observer))))
}

/// Lets any observer run the guest.
struct FirstToRun(Vec<Arc<dyn Observer>>);

impl Tool for FirstToRun {}

impl Driver for FirstToRun {
    fn run(&self, thread: &mut Thread) -> StopReason {
        let stop = self.0.iter().find_map(|observer| observer.run(thread));
        stop.unwrap_or_else(|| thread.process.dispatcher().run(&mut thread.cpu))
    }
}

struct ObserverTool(Arc<dyn Observer>);

macro_rules! forward {
    ($($method:ident($($name:ident: $type:ty),*) $(-> $result:ty)?;)*) => {$(
        fn $method(&self, $($name: $type),*) $(-> $result)? {
            self.0.$method($($name),*)
        }
    )*};
}

impl Tool for ObserverTool {
    fn needs(&self) -> Needs {
        if self.0.watches_every_syscall() { Needs::EVERY_SYSCALL } else { Needs::empty() }
    }

    forward! {
        thread_started(thread: &mut Thread);
        thread_exited(thread: &mut Thread);
        file_mapped(process: &Process, file: &MappedFile);
        unmapped(process: &Process, range: Range<u64>);
        before_syscall(thread: &mut Thread, call: &Syscall) -> Option<SyscallResult>;
        after_syscall(thread: &mut Thread, call: &Syscall, outcome: SyscallResult);
        before_signal(thread: &mut Thread, signal: &SignalInfo) -> bool;
        handler_entered(thread: &mut Thread, signal: &SignalInfo);
        handler_returned(thread: &mut Thread);
        around_fork(fork: &mut dyn FnMut());
        forked(thread: &mut Thread);
        before_exec(thread: &mut Thread, relaunch: &mut Vec<OsString>);
        ending(thread: &mut Thread, ending: Ending);
    }
}
