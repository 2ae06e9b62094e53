//! Starts the guest, serves each of its processes with a tracee, and waits for them all to end.

mod scheduling;
mod tracee;

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::sync::Mutex;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI32};
use std::time::Duration;

use plait_runtime::linux::{Ending, OWN_FAILURE};

use crate::mailbox::{Endpoint, Mailbox, Message, ProcessSlot, Request, SLOTS, Side, Ticket};
use crate::{Gap, Lockstep, Summary, Verdict, checked, lock};
use tracee::PtraceChild;

/// How often to look whether a process has ended.
const TICK: Duration = Duration::from_millis(10);
/// How many ticks a slot is kept for a process whose parent has died before naming it.
const MAX_TICKS_EXPECTED: u32 = 500;

/// The guest's first process, for signal handlers.
static FIRST_PROCESS: AtomicI32 = AtomicI32::new(0);

struct Supervisor {
    mailbox: &'static Mailbox,
    /// The first divergence or failure, which ends every process.
    conclusion: Mutex<Option<Verdict>>,
    is_served: [AtomicBool; SLOTS],
}

impl Lockstep {
    /// Runs the guest as a child, until it and all its descendants have ended or one diverges.
    pub fn run(self) -> Verdict {
        self.supervise().unwrap_or_else(|error| failure("cannot start the guest", error))
    }

    /// The same, and signals that ask this process to end are passed on to the guest.
    pub fn run_in_foreground(self) -> Verdict {
        match [libc::SIGHUP, libc::SIGINT, libc::SIGQUIT, libc::SIGTERM].into_iter().try_for_each(catch_to_pass_on) {
            Ok(()) => self.run(),
            Err(error) => failure("cannot pass signals on to the guest", error),
        }
    }

    fn supervise(self) -> io::Result<Verdict> {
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
                self.become_guest(mailbox, ticket)
            }
            child => child,
        };
        FIRST_PROCESS.store(first, SeqCst);
        // SAFETY: no handler is involved. If SIGCHLD stayed ignored, the guest's status would be lost.
        checked(unsafe { libc::signal(libc::SIGCHLD, libc::SIG_DFL) } as i64)?;
        mailbox.assign(ticket.slot, first);

        let supervisor =
            Supervisor { mailbox, conclusion: Mutex::default(), is_served: [const { AtomicBool::new(false) }; _] };
        let processes = supervisor.serve_everyone();
        FIRST_PROCESS.store(0, SeqCst);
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
        Ok(conclusion.unwrap_or_else(|| Verdict::Finished(supervisor.summary(ending, processes))))
    }
}

fn catch_to_pass_on(signal: i32) -> io::Result<()> {
    // SAFETY: all zeros is a valid `sigaction`.
    let mut action: libc::sigaction = unsafe { std::mem::zeroed() };
    // SAFETY: the call fills exactly `action`.
    checked(unsafe { libc::sigaction(signal, std::ptr::null(), &mut action) })?;
    // A handler would leave the guest with the default action where it should inherit "ignore".
    if action.sa_sigaction == libc::SIG_IGN {
        return Ok(());
    }
    action.sa_sigaction = pass_on as *const () as usize;
    action.sa_flags = libc::SA_SIGINFO | libc::SA_RESTART;
    // SAFETY: the handler has the signature that SA_SIGINFO asks for.
    checked(unsafe { libc::sigaction(signal, &action, std::ptr::null_mut()) })
}

/// A second request ends the supervisor, in case the guest ignores the first or has left children behind.
extern "C" fn pass_on(signal: i32, information: &libc::siginfo_t, _: *mut libc::c_void) {
    static WAS_ASKED: AtomicBool = AtomicBool::new(false);
    let guest = FIRST_PROCESS.load(SeqCst);
    let is_first_request = !WAS_ASKED.swap(true, SeqCst) && guest != 0;
    // A terminal has already sent it to the whole group.
    let has_it_already = information.si_code == libc::SI_KERNEL;
    // SAFETY: the call is allowed in a handler, and the guest is a child that has not been waited for.
    if is_first_request && (has_it_already || unsafe { libc::kill(guest, signal) } == 0) {
        return;
    }
    // SAFETY: these calls are allowed in a handler.
    unsafe {
        if libc::signal(signal, libc::SIG_DFL) == libc::SIG_ERR || libc::raise(signal) != 0 {
            libc::_exit(128 + signal);
        }
    }
}

fn failure(what: &str, error: io::Error) -> Verdict {
    Verdict::Failed { message: format!("{what}: {error}"), status: OWN_FAILURE }
}

impl Supervisor {
    /// Gives each process a thread, and says how many there were.
    fn serve_everyone(&self) -> u64 {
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
                            return self.conclude(failure("cannot start a thread to follow the guest", error));
                        }
                    }
                }
                if !any_running && !any_expected && seen == self.mailbox.changes.word.load(SeqCst) {
                    return;
                }
                ticks_expected = if any_running { 0 } else { ticks_expected + 1 };
                self.mailbox.changes.wait(seen, TICK);
            }
            self.mailbox.totals.gaps[Gap::Vanished as usize].fetch_add(1, Relaxed);
        });
        processes
    }

    fn serve(&self, slot: usize, id: i32) {
        let process_slot = &self.mailbox.slots[slot];
        scheduling::stay_on_this_processor().unwrap_or_else(scheduling::note_refusal);
        match self.follow(id, self.mailbox.endpoint(slot)) {
            Err(error) if error.raw_os_error() != Some(libc::ESRCH) => {
                self.conclude(failure("cannot follow the guest", error))
            }
            _ => {}
        }
        if !process_slot.is_finished.load(SeqCst) {
            self.mailbox.totals.gaps[Gap::Vanished as usize].fetch_add(1, Relaxed);
        }
        self.mailbox.vacate(slot);
        self.is_served[slot].store(false, SeqCst);
    }

    /// Answers a process until it has ended.
    fn follow(&self, id: i32, mut end: Endpoint) -> io::Result<()> {
        let process = ProcessHandle::open(id)?;
        let mut tracee = None;
        while lock(&self.conclusion).is_none() {
            if end.wait_for_turn(Side::Supervisor, TICK) {
                self.answer(&mut end, &mut tracee);
            } else if process.has_ended()? {
                return Ok(());
            }
        }
        process.kill()
    }

    fn answer(&self, end: &mut Endpoint, tracee: &mut Option<PtraceChild>) {
        let Message { request, pages, .. } = end.message();
        if let Request::Conclude { length, status } = *request {
            let text = String::from_utf8_lossy(&pages.as_flattened()[..length]).into_owned();
            return self.conclude(match status {
                Some(status) => Verdict::Failed { message: text, status },
                None => Verdict::Diverged(text),
            });
        }
        if matches!(request, Request::Restart) {
            *tracee = None;
        }
        let started = tracee.take().map_or_else(PtraceChild::start, Ok);
        match started.and_then(|started| tracee.insert(started).carry_out(end.message())) {
            Ok(()) => end.pass_to(Side::Guest),
            Err(error) => self.conclude(failure("cannot run the native side under ptrace", error)),
        }
    }

    fn conclude(&self, verdict: Verdict) {
        lock(&self.conclusion).get_or_insert(verdict);
    }

    fn summary(&self, ending: Ending, processes: u64) -> Summary {
        let totals = &self.mailbox.totals;
        let gaps = Gap::ALL.into_iter().map(|gap| (gap, totals.gaps[gap as usize].load(Relaxed)));
        Summary {
            ending,
            processes,
            comparisons: totals.comparisons.load(Relaxed),
            region_runs: totals.region_runs.load(Relaxed),
            optimised_runs: totals.optimised_runs.load(Relaxed),
            adopted: totals.adopted.load(Relaxed),
            gaps: gaps.filter(|&(_, count)| count > 0).collect(),
        }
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
