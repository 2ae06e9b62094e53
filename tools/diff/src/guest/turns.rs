//! Gives each thread its turns with the twin, and follows the guest through the kernel: calls, children and programs.
//!
//! A turn ends only where both sides agree. Whatever the kernel then does to registers and memory, it does once, to the
//! guest, and the next turn starts by handing that to the twin.

use std::ffi::OsString;
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use plait_frontend::ir::{Event, Reg};
use plait_runtime::dispatcher::StopReason;
use plait_runtime::linux::{Ending, MappedFile, OWN_FAILURE, Observer, Outcome, Process, Syscall, Thread};
use plait_runtime::memory::access;

use super::journal::EVERYTHING;
use super::pair::Pair;
use super::session::{Habits, Session};
use super::twin::Twin;
use super::{Shared, is_alive, thread_id};
use crate::lock;
use crate::mailbox::{Occupant, SEATS, Ticket};
use crate::state::State;

/// How long to wait for the kernel to finish with all of memory. A first thread that has exited never seems to.
const MOST_WAIT_FOR_KERNEL: Duration = Duration::from_secs(1);

pub struct Turns {
    shared: Arc<Shared>,
    /// Only the thread with the baton takes this lock.
    table: Mutex<(Twin, Habits)>,
    /// The seat that is kept for the child of a `fork` in progress.
    childs_seat: Mutex<Option<usize>>,
}

fn process_id() -> i32 {
    std::process::id() as i32
}

impl Turns {
    pub fn new(shared: Arc<Shared>, twin: Twin) -> Turns {
        Turns { shared, table: Mutex::new((twin, Habits::default())), childs_seat: Mutex::default() }
    }

    fn occupant(&self) -> &'static Occupant {
        &self.shared.mailbox.occupants[self.shared.seat.load(SeqCst)]
    }

    /// None if the thread is only giving way.
    fn take_turn(&self, thread: &mut Thread, id: i32) -> Option<StopReason> {
        let Shared { baton, journal, .. } = &*self.shared;
        let is_new_turn = baton.take(id);
        self.reclaim_loans();
        let (twin, habits) = &mut *lock(&self.table);
        if is_new_turn {
            habits.turn_started = Instant::now();
        }
        lock(journal).begin(id);
        twin.distrust(&mut lock(journal), false);
        twin.load(State::of(&thread.cpu.regs));
        let checkpoint = thread.cpu.regs.clone();
        let pair = Pair { thread, twin, journal, checkpoint, owes_attention: false, occupant: self.occupant(), id };
        let mut session = Session { pair, shared: &self.shared, habits };
        let stop = session.run();
        session.pair.thread.cpu.attention.fetch_or(session.pair.owes_attention, SeqCst);
        lock(journal).end();
        stop
    }

    fn reclaim_loans(&self) {
        let (journal, mut started) = (&self.shared.journal, None);
        while let Some(borrower) = { lock(journal).whole_borrower() } {
            if is_alive(borrower) && started.get_or_insert_with(Instant::now).elapsed() < MOST_WAIT_FOR_KERNEL {
                std::thread::sleep(Duration::from_micros(50));
            } else {
                lock(journal).finish_loans(Some(borrower));
            }
        }
        lock(journal).reclaim();
    }

    fn reserve_seat(&self) -> usize {
        self.shared.mailbox.reserve().unwrap_or_else(|| {
            self.shared.baton.take(thread_id());
            let message = format!("the guest has more than {SEATS} processes at once");
            lock(&self.table).0.conclude(&message, Some(OWN_FAILURE))
        })
    }

    /// The seat of a child that shares memory, which it has only once it has tried to execute a program.
    fn own_seat(&self) -> Option<usize> {
        self.shared.mailbox.occupants.iter().position(|occupant| occupant.process.load(SeqCst) == process_id())
    }
}

/// Whether other threads must wait for a call, because it changes what the twin has copies of and does not itself wait.
fn is_exclusive(call: &Syscall) -> bool {
    use libc::*;
    let holds_parent = |flags: u64| flags as i32 & (CLONE_VM | CLONE_VFORK) == CLONE_VM | CLONE_VFORK;
    #[allow(non_upper_case_globals)]
    match call.number {
        SYS_brk | SYS_mmap | SYS_munmap | SYS_mprotect | SYS_pkey_mprotect | SYS_mremap | SYS_madvise => true,
        SYS_shmat | SYS_shmdt | SYS_arch_prctl | SYS_fork | SYS_execve | SYS_execveat | SYS_exit_group => true,
        SYS_rt_sigaction | SYS_rt_sigprocmask | SYS_rt_sigpending | SYS_rt_sigreturn | SYS_sigaltstack => true,
        SYS_clock_gettime | SYS_gettimeofday | SYS_fstat | SYS_getrusage => true,
        SYS_clone => !holds_parent(call.args[0]),
        SYS_clone3 => !access::load(call.args[0], 8).is_ok_and(holds_parent),
        _ => false,
    }
}

impl Observer for Turns {
    fn run(&self, thread: &mut Thread) -> Option<StopReason> {
        loop {
            let id = thread_id();
            let stop = self.take_turn(thread, id);
            // A child that shares memory may end at any stop, and must not take the baton with it.
            if stop.is_none() || thread.shares_parent_memory() {
                self.shared.baton.give_up(id);
            }
            match stop {
                Some(StopReason::Event { event: Event::Syscall, .. })
                    if thread.cpu.regs[Reg::RAX] as i32 == libc::SYS_exit as i32 =>
                {
                    return stop;
                }
                Some(stop) => thread.answer(stop),
                None => {}
            }
            lock(&self.shared.journal).finish_loans(Some(id));
        }
    }

    fn watches_every_syscall(&self) -> bool {
        true
    }

    fn before_syscall(&self, thread: &mut Thread, call: &Syscall) -> Option<Outcome> {
        if is_exclusive(call) {
            return None;
        }
        let (word, operation) = (call.args[0], call.args[1] as i32);
        let only_reads =
            [libc::FUTEX_WAIT, libc::FUTEX_WAIT_BITSET, libc::FUTEX_WAKE].contains(&(operation & libc::FUTEX_CMD_MASK));
        let lend = |range| _ = thread.process.dispatcher().address_space().release_for_write(range);
        match call.number {
            // The kernel clears a thread's id, and marks the locks that it held, after the call.
            libc::SYS_exit if !thread.shares_parent_memory() => lend(EVERYTHING),
            libc::SYS_futex if !only_reads => lend(word..word.saturating_add(4)),
            // The kernel refuses a shared futex in memory that cannot be written.
            libc::SYS_futex if operation & libc::FUTEX_PRIVATE_FLAG == 0 => {
                lock(&self.shared.journal).hold_open(thread_id(), word)
            }
            _ => {}
        }
        thread.release_outputs(call);
        self.shared.baton.give_up(thread_id());
        None
    }

    fn after_syscall(&self, thread: &mut Thread, call: &Syscall, outcome: Outcome) {
        let mailbox = self.shared.mailbox;
        match call.number {
            libc::SYS_execve | libc::SYS_execveat if thread.shares_parent_memory() => {
                self.own_seat().inspect(|&seat| mailbox.occupants[seat].is_finished.store(true, SeqCst));
            }
            libc::SYS_exit => lock(&self.shared.journal).finish_loans(Some(thread_id())),
            libc::SYS_fork | libc::SYS_clone | libc::SYS_clone3 => {
                lock(&self.childs_seat).take().filter(|_| outcome.is_err()).inspect(|&seat| mailbox.assign(seat, 0));
            }
            _ => {}
        }
    }

    fn around_fork(&self, fork: &mut dyn FnMut()) {
        *lock(&self.childs_seat) = Some(self.reserve_seat());
        let _held = (lock(&self.shared.symbols), lock(&self.childs_seat));
        fork();
    }

    fn forked(&self, _: &mut Thread) {
        let Shared { mailbox, ticket, seat, baton, journal, .. } = &*self.shared;
        let Some(own) = lock(&self.childs_seat).take() else { return };
        seat.store(own, SeqCst);
        mailbox.assign(own, process_id());
        baton.reset();
        lock(journal).finish_loans(None);
        lock(&self.table).0 = Twin::new(mailbox.end_of(own), ticket.supervisor);
    }

    fn before_exec(&self, thread: &mut Thread, relaunch: &mut Vec<OsString>) {
        let Shared { mailbox, ticket, seat, .. } = &*self.shared;
        let seat = match thread.shares_parent_memory() {
            false => seat.load(SeqCst),
            true => self.own_seat().unwrap_or_else(|| self.reserve_seat()),
        };
        mailbox.occupants[seat].is_finished.store(false, SeqCst);
        mailbox.assign(seat, process_id());
        relaunch.push(format!("--{}={}", Ticket::OPTION, ticket.for_seat(seat)).into());
    }

    fn file_mapped(&self, _: &Process, file: &MappedFile) {
        lock(&self.shared.symbols).map(file.range.clone(), &file.path, file.offset);
    }

    fn unmapped(&self, _: &Process, range: Range<u64>) {
        lock(&self.shared.symbols).unmap(range);
    }

    fn ending(&self, _: &mut Thread, _: Ending) {
        self.occupant().is_finished.store(true, SeqCst);
    }
}
