//! Lets a tool outlive its guest, by running the guest in a child process.
//!
//! The guest may then close the tool's descriptors, change directory or replace itself, and the tool still has the last
//! word.

use std::io;
use std::mem::zeroed;
use std::ptr::null_mut;

use libc::{SIGCHLD, c_int};

use super::Ending;
use super::signals::{Action, bit, host};

/// These stop and continue the supervisor along with the guest.
const JOB_CONTROL: u64 = bit(libc::SIGTSTP) | bit(libc::SIGTTIN) | bit(libc::SIGTTOU);
/// A terminal sends these to the guest itself.
const FROM_TERMINAL: [c_int; 3] = [libc::SIGINT, libc::SIGQUIT, libc::SIGWINCH];

/// The parent of the process that runs the guest. Its signals stay blocked from the fork on.
pub struct Supervisor {
    child: libc::pid_t,
}

impl Supervisor {
    /// Forks, and gives `None` in the child. The caller must be the only thread.
    pub fn fork() -> io::Result<Option<Supervisor>> {
        let mask = host::mask();
        let parent = std::process::id();
        host::set_mask(!JOB_CONTROL);
        let on_child = host::swap_action(SIGCHLD, Some(Action::DEFAULT));
        // SAFETY: there are no other threads, whose locks the child could find taken.
        match unsafe { libc::fork() } {
            ..0 => Err(io::Error::last_os_error()),
            0 => {
                // SAFETY: the call only says what happens when the parent dies.
                unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL) };
                if std::os::unix::process::parent_id() != parent {
                    host::die_by(libc::SIGKILL);
                }
                host::swap_action(SIGCHLD, Some(on_child));
                host::set_mask(mask);
                Ok(None)
            }
            child => {
                // For the huge pages, since it adds up what the guest's processes hand in.
                super::heap::confine();
                Ok(Some(Supervisor { child }))
            }
        }
    }

    /// Passes signals on to the child until it ends.
    pub fn wait(&self) -> io::Result<Ending> {
        // SAFETY: a writer must see the pipe break once the guest closes its stdin, and nothing here reads from it.
        // The other calls write only to the locals that they are given.
        unsafe {
            libc::dup2(libc::STDERR_FILENO, libc::STDIN_FILENO);
            loop {
                let mut status = 0;
                let mut info = zeroed::<libc::siginfo_t>();
                let awaited = !JOB_CONTROL;
                match libc::waitpid(self.child, &mut status, libc::WNOHANG) {
                    ..0 => return Err(io::Error::last_os_error()),
                    0 => {}
                    _ if libc::WIFSIGNALED(status) => return Ok(Ending::Signal(libc::WTERMSIG(status))),
                    _ => return Ok(Ending::Exit(libc::WEXITSTATUS(status))),
                }
                let signal =
                    libc::syscall(libc::SYS_rt_sigtimedwait, &awaited, &mut info, null_mut::<u8>(), 8) as c_int;
                let has_it_already = info.si_code == libc::SI_KERNEL && FROM_TERMINAL.contains(&signal);
                if signal > 0 && signal != SIGCHLD && !has_it_already && info.si_pid() != self.child {
                    libc::kill(self.child, signal);
                }
            }
        }
    }

    /// Gives the guest's exit status, or dies by its signal.
    pub fn follow(self, ending: Ending) -> i32 {
        match ending {
            Ending::Exit(status) => status,
            Ending::Signal(signal) => {
                // SAFETY: the call only keeps this process from dumping core over the guest's.
                unsafe { libc::prctl(libc::PR_SET_DUMPABLE, 0) };
                host::die_by(signal)
            }
        }
    }
}

/// Raises the limits on open files and on their size as far as they go, for a process that is about to end.
pub fn lift_file_limits() {
    for resource in [libc::RLIMIT_NOFILE, libc::RLIMIT_FSIZE] {
        let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
        // SAFETY: the calls use only `limit`.
        unsafe {
            if libc::getrlimit(resource, &mut limit) == 0 {
                libc::setrlimit(resource, &libc::rlimit { rlim_cur: limit.rlim_max, ..limit });
            }
        }
    }
}
