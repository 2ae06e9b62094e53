//! Starts the guest, serves each of its processes with a twin, and waits for them all to end.

mod scheduling;
mod tracee;

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::sync::Mutex;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI32};

use plait_runtime::linux::{Ending, OWN_FAILURE, interrupt_thread};

use crate::mailbox::{End, Mailbox, Message, Occupant, Request, SEATS, TICK, Ticket};
use crate::{Gap, Lockstep, Summary, Verdict, lock};
use tracee::Tracee;

/// How many ticks a seat is kept for a process whose parent has died before naming it.
const MOST_TICKS_EXPECTED: u32 = 500;

/// The guest's first process, for signal handlers.
static FIRST_PROCESS: AtomicI32 = AtomicI32::new(0);

struct Supervisor {
    mailbox: &'static Mailbox,
    /// The first divergence or failure, which ends every process.
    conclusion: Mutex<Option<Verdict>>,
    is_served: [AtomicBool; SEATS],
}

impl Lockstep {
    /// Runs the guest as a child, until it and all its descendants have ended or one diverges.
    pub fn run(self) -> Verdict {
        self.supervise().unwrap_or_else(|error| failure("cannot start the guest", error))
    }

    /// The same, and signals that ask this process to end are passed on to the guest.
    pub fn run_in_foreground(self) -> Verdict {
        // A handler would leave the guest with the default action where it should inherit "ignore".
        for signal in [libc::SIGHUP, libc::SIGINT, libc::SIGQUIT, libc::SIGTERM] {
            // SAFETY: all zeros is a valid `sigaction`, and the handler has the signature that SA_SIGINFO asks for.
            unsafe {
                let mut action: libc::sigaction = std::mem::zeroed();
                libc::sigaction(signal, std::ptr::null(), &mut action);
                if action.sa_sigaction != libc::SIG_IGN {
                    action.sa_sigaction = pass_on as *const () as usize;
                    action.sa_flags = libc::SA_SIGINFO | libc::SA_RESTART;
                    libc::sigaction(signal, &action, std::ptr::null_mut());
                }
            }
        }
        self.run()
    }

    fn supervise(self) -> io::Result<Verdict> {
        let (mailbox, file) = Mailbox::create()?;
        let ticket = Ticket::new(&file, 0);
        scheduling::wake_promptly();
        // SAFETY: the child becomes the guest and never returns.
        let first = match unsafe { libc::fork() } {
            -1 => return Err(io::Error::last_os_error()),
            0 => {
                drop(file);
                // SAFETY: the call only says what happens when the supervisor dies.
                unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL) };
                self.become_guest(mailbox, ticket)
            }
            child => child,
        };
        FIRST_PROCESS.store(first, SeqCst);
        // SAFETY: no handler is involved. If SIGCHLD stayed ignored, the guest's status would be lost.
        unsafe { libc::signal(libc::SIGCHLD, libc::SIG_DFL) };
        mailbox.assign(ticket.seat, first);

        let supervisor =
            Supervisor { mailbox, conclusion: Mutex::default(), is_served: [const { AtomicBool::new(false) }; _] };
        let processes = supervisor.serve_everyone();
        FIRST_PROCESS.store(0, SeqCst);
        let status = tracee::wait_for(first)?;
        let ending = match libc::WIFEXITED(status) {
            true => Ending::Exit(libc::WEXITSTATUS(status)),
            false => Ending::Signal(libc::WTERMSIG(status)),
        };
        let conclusion = lock(&supervisor.conclusion).take();
        Ok(conclusion.unwrap_or_else(|| Verdict::Finished(supervisor.summary(ending, processes))))
    }
}

/// A second request ends the supervisor, in case the guest ignores the first or has left children behind.
extern "C" fn pass_on(signal: i32, information: &libc::siginfo_t, _: *mut libc::c_void) {
    static WAS_ASKED: AtomicBool = AtomicBool::new(false);
    let guest = FIRST_PROCESS.load(SeqCst);
    // SAFETY: these calls are allowed in a handler, and the guest is a child that has not been waited for.
    unsafe {
        if WAS_ASKED.swap(true, SeqCst) || guest == 0 {
            libc::signal(signal, libc::SIG_DFL);
            libc::raise(signal);
        } else if information.si_code != libc::SI_KERNEL {
            // A terminal has already sent it to the whole group.
            libc::kill(guest, signal);
        }
    }
}

fn failure(what: &str, error: io::Error) -> Verdict {
    Verdict::Failed { message: format!("{what}: {error}"), status: OWN_FAILURE }
}

impl Supervisor {
    /// Gives each process a thread, and says how many there were.
    fn serve_everyone(&self) -> u64 {
        let (mut processes, mut ticks_expected) = (0, 0);
        std::thread::scope(|scope| {
            while ticks_expected < MOST_TICKS_EXPECTED {
                let rung = self.mailbox.doorbell.word.load(SeqCst);
                let (mut is_anyone_here, mut is_anyone_expected) = (false, false);
                for (seat, occupant) in self.mailbox.occupants.iter().enumerate() {
                    let is_served = self.is_served[seat].load(SeqCst);
                    let process = occupant.process.load(SeqCst);
                    is_anyone_here |= process > 0;
                    is_anyone_expected |= process == Occupant::EXPECTED;
                    if process > 0 && !is_served {
                        self.is_served[seat].store(true, SeqCst);
                        processes += 1;
                        scope.spawn(move || self.serve(seat, process));
                    }
                }
                if !is_anyone_here && !is_anyone_expected && rung == self.mailbox.doorbell.word.load(SeqCst) {
                    return;
                }
                ticks_expected = if is_anyone_here { 0 } else { ticks_expected + 1 };
                self.mailbox.doorbell.wait(rung, Some(TICK));
            }
            self.mailbox.tally.gaps[Gap::Vanished as usize].fetch_add(1, Relaxed);
        });
        processes
    }

    fn serve(&self, seat: usize, id: i32) {
        let (occupant, mut end) = (&self.mailbox.occupants[seat], self.mailbox.end_of(seat));
        let (mut twin, mut ticks) = (None, 0);
        scheduling::stay_on_this_processor();
        match Process::open(id) {
            Err(error) if error.raw_os_error() == Some(libc::ESRCH) => {}
            Err(error) => self.conclude(failure("cannot follow the guest", error)),
            Ok(process) => loop {
                if lock(&self.conclusion).is_some() {
                    process.kill();
                    break;
                } else if end.wait_until(true, TICK) {
                    self.answer(&mut end, &mut twin);
                    ticks = 0;
                } else if process.has_ended() {
                    break;
                } else if ticks < occupant.quiet_ticks.load(SeqCst) {
                    ticks += 1;
                } else {
                    nudge_runner(id, occupant);
                }
            },
        }
        if !occupant.is_finished.load(SeqCst) {
            self.mailbox.tally.gaps[Gap::Vanished as usize].fetch_add(1, Relaxed);
        }
        self.mailbox.vacate(seat);
        self.is_served[seat].store(false, SeqCst);
    }

    fn answer(&self, end: &mut End, twin: &mut Option<Tracee>) {
        let Message { request, pages, .. } = end.message();
        if let Request::Conclude { length, status } = *request {
            let text = String::from_utf8_lossy(&pages.as_flattened()[..length]).into_owned();
            return self.conclude(match status {
                Some(status) => Verdict::Failed { message: text, status },
                None => Verdict::Diverged(text),
            });
        }
        let started = twin.take().filter(|_| !matches!(request, Request::Restart)).map_or_else(Tracee::start, Ok);
        match started.and_then(|started| twin.insert(started).obey(end.message())) {
            Ok(()) => end.pass(false),
            Err(error) => self.conclude(failure("cannot run the native side under ptrace", error)),
        }
    }

    fn conclude(&self, verdict: Verdict) {
        lock(&self.conclusion).get_or_insert(verdict);
    }

    fn summary(&self, ending: Ending, processes: u64) -> Summary {
        let tally = &self.mailbox.tally;
        let gaps = Gap::ALL.into_iter().map(|gap| (gap, tally.gaps[gap as usize].load(Relaxed)));
        Summary {
            ending,
            processes,
            comparisons: tally.comparisons.load(Relaxed),
            region_runs: tally.region_runs.load(Relaxed),
            optimised_runs: tally.optimised_runs.load(Relaxed),
            adopted: tally.adopted.load(Relaxed),
            gaps: gaps.filter(|&(_, count)| count > 0).collect(),
        }
    }
}

fn nudge_runner(process: i32, occupant: &Occupant) {
    let runner = occupant.runner.load(SeqCst);
    if runner > 0 && occupant.runner.compare_exchange(runner, Occupant::NUDGING, SeqCst, SeqCst).is_ok() {
        interrupt_thread(process, runner);
        occupant.runner.store(runner, SeqCst);
    }
}

/// A guest process, by a descriptor that cannot come to mean another.
struct Process(OwnedFd);

impl Process {
    fn open(id: i32) -> io::Result<Process> {
        // SAFETY: the call touches no memory, and nothing else has the descriptor that it gives.
        unsafe {
            match libc::syscall(libc::SYS_pidfd_open, id, 0) {
                -1 => Err(io::Error::last_os_error()),
                descriptor => Ok(Process(OwnedFd::from_raw_fd(descriptor as i32))),
            }
        }
    }

    fn has_ended(&self) -> bool {
        let mut wanted = libc::pollfd { fd: self.0.as_raw_fd(), events: libc::POLLIN, revents: 0 };
        // SAFETY: the kernel fills exactly `wanted`.
        unsafe { libc::poll(&mut wanted, 1, 0) == 1 }
    }

    fn kill(&self) {
        // SAFETY: the call touches no memory.
        unsafe { libc::syscall(libc::SYS_pidfd_send_signal, self.0.as_raw_fd(), libc::SIGKILL, 0, 0) };
    }
}
