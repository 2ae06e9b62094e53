//! Starts the guest, serves each of its processes with a tracee, and waits for them all to end.

mod progress;
mod requests;
mod scheduling;
mod tracee;

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use plait_runtime::linux::{Ending, interrupt_thread};
use plait_tool::command_line::Failure;

use crate::mailbox::{Endpoint, Mailbox, Message, ProcessSlot, Request, SLOTS, Side, Ticket};
use crate::{Divergence, Gap, Lockstep, Outcome, Settings, Stop, checked, lock};
use progress::Progress;
use requests::Requests;
use tracee::PtraceChild;

/// How often to look whether a process has ended.
const TICK: Duration = Duration::from_millis(10);
/// How many ticks a slot is kept for a process whose parent has died before naming it.
const MAX_TICKS_EXPECTED: u32 = 500;

/// What ends every process.
enum Conclusion {
    Diverged(Divergence),
    Stopped(Stop),
    Failed(Failure),
}

struct Supervisor {
    mailbox: &'static Mailbox,
    limit: Option<u64>,
    /// The first that there has been.
    conclusion: Mutex<Option<Conclusion>>,
    is_served: [AtomicBool; SLOTS],
}

impl Lockstep {
    /// Runs the guest as a child, until it and all its descendants have ended, one diverges, or it is stopped.
    pub fn compare(self, settings: Settings) -> Result<Outcome, Failure> {
        let requests = settings.is_in_foreground.then(Requests::catch).transpose();
        let requests = requests.map_err(|error| failure("cannot pass signals on to the guest", error))?;
        self.supervise(settings, requests).map_err(|error| failure("cannot start the guest", error))?
    }

    fn supervise(self, settings: Settings, requests: Option<Requests>) -> io::Result<Result<Outcome, Failure>> {
        let (mailbox, file) = Mailbox::create()?;
        let ticket = Ticket::new(&file, 0);
        scheduling::wake_promptly().unwrap_or_else(scheduling::note_refusal);
        // SAFETY: the child becomes the guest and never returns.
        let first = match unsafe { libc::fork() } {
            -1 => return Err(io::Error::last_os_error()),
            0 => {
                drop(file);
                // SAFETY: the call only says what happens when the supervisor dies.
                if let Err(error) = checked(unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL) }) {
                    log::warn!("the guest may outlive plait diff: {error}");
                }
                self.become_guest(mailbox, ticket, settings)
            }
            child => child,
        };
        // SAFETY: no handler is involved. If SIGCHLD stayed ignored, the guest's status would be lost.
        checked(unsafe { libc::signal(libc::SIGCHLD, libc::SIG_DFL) } as i64)?;
        mailbox.assign(ticket.slot, first);

        let is_served = [const { AtomicBool::new(false) }; _];
        let supervisor = Supervisor { mailbox, limit: settings.limit, conclusion: Mutex::default(), is_served };
        let progress = settings.is_in_foreground.then(|| Progress::on_terminal(mailbox)).flatten();
        let processes = supervisor.serve_everyone(first, requests, progress);
        let conclusion = lock(&supervisor.conclusion).take();
        if conclusion.is_some() {
            // It would wait for an answer for ever, if it could not be followed.
            // SAFETY: the call touches no memory, and the id is that of a child which has not been waited for.
            checked(unsafe { libc::kill(first, libc::SIGKILL) })?;
        }
        let status = tracee::wait_for(first)?;
        let ending = if libc::WIFEXITED(status) {
            Ending::Exit(libc::WEXITSTATUS(status))
        } else {
            Ending::Signal(libc::WTERMSIG(status))
        };
        let (divergence, stop) = match conclusion {
            Some(Conclusion::Failed(failure)) => return Ok(Err(failure)),
            Some(Conclusion::Diverged(divergence)) => (Some(divergence), None),
            Some(Conclusion::Stopped(stop)) => (None, Some(stop)),
            None => (None, None),
        };
        let totals = &mailbox.totals;
        Ok(Ok(Outcome {
            summary: totals.summary(ending, processes),
            divergence,
            stop,
            coverage: totals.coverage(),
            instructions: self.counts_instructions(&settings).then(|| totals.instructions.load(Relaxed)),
            departures: totals.departures(),
            has_failed_after_departure: totals.has_failed_after_departure.load(Relaxed),
        }))
    }
}

fn failure(what: &str, error: io::Error) -> Failure {
    Failure::own(format!("{what}: {error}"))
}

impl Supervisor {
    /// Gives each process a thread, and says how many there were.
    fn serve_everyone(&self, first: i32, mut requests: Option<Requests>, mut progress: Option<Progress>) -> u64 {
        let mut processes = 0;
        let mut ticks_expected = 0;
        std::thread::scope(|scope| {
            while ticks_expected < MAX_TICKS_EXPECTED {
                let seen = self.mailbox.changes.word.load(SeqCst);
                let mut any_running = false;
                let mut any_expected = false;
                for (slot, process_slot) in self.mailbox.slots.iter().enumerate() {
                    let is_served = self.is_served[slot].load(SeqCst);
                    let process = process_slot.process.load(SeqCst);
                    any_running |= process > 0;
                    any_expected |= process == ProcessSlot::EXPECTED;
                    if process > 0 && !is_served {
                        self.is_served[slot].store(true, SeqCst);
                        processes += 1;
                        let server = std::thread::Builder::new().spawn_scoped(scope, move || self.serve(slot, process));
                        if let Err(error) = server {
                            return self.fail("cannot start a thread to follow the guest", error);
                        }
                    }
                }
                if !any_running && !any_expected && seen == self.mailbox.changes.word.load(SeqCst) {
                    return;
                }
                ticks_expected = if any_running { 0 } else { ticks_expected + 1 };
                self.stop_if_due(first, requests.as_mut());
                progress.iter_mut().for_each(|progress| progress.show(processes));
                self.mailbox.changes.wait(seen, TICK);
            }
            self.mailbox.totals.add_gap(Gap::Vanished);
        });
        processes
    }

    /// A mismatch that is being narrowed down gets to its report, unless the user insists.
    fn stop_if_due(&self, first: i32, requests: Option<&mut Requests>) {
        let is_at_limit = self.limit.is_some_and(|limit| self.mailbox.totals.instructions.load(Relaxed) >= limit);
        let signal = requests.and_then(|requests| requests.due(first));
        match signal.map(Stop::Signal).or(is_at_limit.then_some(Stop::Limit)) {
            Some(stop) if !self.mailbox.is_any_narrowing() => self.conclude(Conclusion::Stopped(stop)),
            Some(Stop::Signal(_)) if Requests::are_repeated() => self.conclude(Conclusion::Diverged(Divergence {
                address: 0,
                is_located: false,
                place: String::new(),
                instruction: String::new(),
                report: "diverged from the real CPU, and was interrupted before it had found where\n".into(),
            })),
            _ => {}
        }
    }

    fn serve(&self, slot: usize, id: i32) {
        let process_slot = &self.mailbox.slots[slot];
        scheduling::stay_on_this_processor().unwrap_or_else(scheduling::note_refusal);
        match self.follow(id, process_slot, self.mailbox.endpoint(slot)) {
            Err(error) if error.raw_os_error() != Some(libc::ESRCH) => self.fail("cannot follow the guest", error),
            _ => {}
        }
        if !process_slot.is_finished.load(SeqCst) && lock(&self.conclusion).is_none() {
            self.mailbox.totals.add_gap(Gap::Vanished);
        }
        self.mailbox.vacate(slot);
        self.is_served[slot].store(false, SeqCst);
    }

    /// Answers a process until it has ended.
    fn follow(&self, id: i32, process_slot: &ProcessSlot, mut end: Endpoint) -> io::Result<()> {
        let process = ProcessHandle::open(id)?;
        let mut tracee = None;
        while lock(&self.conclusion).is_none() {
            if end.wait_for_turn(Side::Supervisor, TICK) {
                self.answer(id, &mut end, &mut tracee);
            } else if process.has_ended()? {
                return Ok(());
            } else if let thread @ 1.. = process_slot.without_alarm.swap(0, SeqCst) {
                interrupt_thread(id, thread);
            }
        }
        process.kill()
    }

    fn answer(&self, guest: i32, end: &mut Endpoint, tracee: &mut Option<PtraceChild>) {
        let Message { request, pages, .. } = end.message();
        if let Request::Conclude { length, status } = *request {
            let text = &pages.as_flattened()[..length];
            return match status {
                Some(status) => {
                    self.conclude(Conclusion::Failed(Failure { message: String::from_utf8_lossy(text).into(), status }))
                }
                None => match serde_json::from_slice(text) {
                    Ok(divergence) => self.conclude(Conclusion::Diverged(divergence)),
                    Err(error) => self.fail("cannot read the report of a divergence", error.into()),
                },
            };
        }
        if matches!(request, Request::Restart) {
            *tracee = None;
        }
        let started = tracee.take().map_or_else(|| PtraceChild::start(guest), Ok);
        match started.and_then(|started| tracee.insert(started).carry_out(end.message())) {
            Ok(()) => end.pass_to(Side::Guest),
            Err(error) => self.fail("cannot run the native side under ptrace", error),
        }
    }

    fn conclude(&self, conclusion: Conclusion) {
        lock(&self.conclusion).get_or_insert(conclusion);
    }

    fn fail(&self, what: &str, error: io::Error) {
        self.conclude(Conclusion::Failed(failure(what, error)));
    }
}

/// A guest process, by a descriptor that cannot come to mean another.
struct ProcessHandle(OwnedFd);

impl ProcessHandle {
    fn open(id: i32) -> io::Result<ProcessHandle> {
        // SAFETY: the call touches no memory, and nothing else has the descriptor that it gives.
        unsafe {
            match libc::syscall(libc::SYS_pidfd_open, id, 0) {
                -1 => Err(io::Error::last_os_error()),
                descriptor => Ok(ProcessHandle(OwnedFd::from_raw_fd(descriptor as i32))),
            }
        }
    }

    fn has_ended(&self) -> io::Result<bool> {
        let mut wanted = libc::pollfd { fd: self.0.as_raw_fd(), events: libc::POLLIN, revents: 0 };
        // SAFETY: the kernel fills exactly `wanted`.
        match checked(unsafe { libc::poll(&mut wanted, 1, 0) }) {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => Err(error),
            _ => Ok(wanted.revents != 0),
        }
    }

    fn kill(&self) -> io::Result<()> {
        // SAFETY: the call touches no memory.
        checked(unsafe { libc::syscall(libc::SYS_pidfd_send_signal, self.0.as_raw_fd(), libc::SIGKILL, 0, 0) })
    }
}
