//! Gives each thread its turns with the tracee, and follows the guest through the kernel: calls, children and programs.
//!
//! A turn ends only where both sides agree. Whatever the kernel then does to registers and memory, it does once, to the
//! guest, and the next turn starts by handing that to the tracee.

use std::ffi::OsString;
use std::fs::File;
use std::io::Write;
use std::mem::ManuallyDrop;
use std::ops::Range;
use std::os::fd::FromRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use plait_frontend::ir::{Event, Reg};
use plait_runtime::cpu::Locals;
use plait_runtime::dispatcher::{Needs, Remap, StopReason, Tier, TranslatedRegion};
use plait_runtime::linux::{Driver, Ending, MappedFile, OWN_FAILURE, Process, Syscall, SyscallResult, Thread, Tool};
use plait_runtime::memory::access;
use plait_translator::Translation;

use super::instructions::{decode, exposes_flags, is_adopted};
use super::journal::EVERYTHING;
use super::native::NativeTracee;
use super::pair::Pair;
use super::session::{Session, SessionState};
use super::{Shared, is_alive, pause};
use crate::lock;
use crate::mailbox::{ERASE_PROGRESS, SLOTS, Ticket};

/// How long to wait for the kernel to finish with all of memory. A first thread that has exited never seems to.
const MAX_WAIT_FOR_KERNEL: Duration = Duration::from_secs(1);

pub struct LockstepDriver {
    shared: Arc<Shared>,
    /// Only the thread whose turn it is takes this lock.
    held_in_turn: Mutex<(NativeTracee, SessionState)>,
    /// The slot that is kept for the child of a `fork` in progress.
    childs_slot: Mutex<Option<usize>>,
    /// Held while a tracer stops a thread, and by a thread that uses the journal out of its turn.
    tracing: Mutex<()>,
}

fn process_id() -> i32 {
    std::process::id() as i32
}

/// A seccomp filter may refuse the call, and threads must still be told apart.
fn thread_id() -> u64 {
    let id = plait_runtime::linux::thread_id();
    // SAFETY: the call has no effects.
    if id as i64 > 0 { id } else { unsafe { libc::pthread_self() } }
}

impl LockstepDriver {
    pub fn new(shared: Arc<Shared>, tracee: NativeTracee) -> LockstepDriver {
        LockstepDriver {
            shared,
            held_in_turn: Mutex::new((tracee, SessionState::default())),
            childs_slot: Mutex::default(),
            tracing: Mutex::default(),
        }
    }

    /// None if the thread is only giving way.
    fn take_turn(&self, thread: &mut Thread, id: u64) -> Option<StopReason> {
        let Shared { turn_lock, journal, .. } = &*self.shared;
        let is_new_turn = turn_lock.take(id);
        self.reclaim_releases();
        let (tracee, state) = &mut *lock(&self.held_in_turn);
        if is_new_turn {
            state.turn_started = Instant::now();
        }
        if thread.process.is_filtered() {
            tracee.stop_reading();
        }
        lock(journal).begin(id);
        tracee.invalidate_shared(&mut lock(journal));
        let shared = &*self.shared;
        let mut session = Session { pair: Pair::new(thread, tracee, shared), shared, state, thread_id: id };
        let stop = session.run();
        session.pair.thread.cpu.attention.fetch_or(session.pair.owes_attention, SeqCst);
        lock(journal).end();
        stop
    }

    fn reclaim_releases(&self) {
        let journal = &self.shared.journal;
        let mut started = None;
        while let Some(holder) = { lock(journal).thread_with_all_memory() } {
            let may_be_alive = i32::try_from(holder).ok().is_none_or(is_alive);
            if may_be_alive && started.get_or_insert_with(Instant::now).elapsed() < MAX_WAIT_FOR_KERNEL {
                pause(Duration::from_micros(50));
            } else {
                lock(journal).finish_releases(Some(holder));
            }
        }
        lock(journal).reclaim();
    }

    /// Notes that the kernel is done with what was released for this thread's call.
    fn finish_releases(&self, id: u64) {
        let _not_stopped_meanwhile = lock(&self.tracing);
        lock(&self.shared.journal).finish_releases(Some(id));
    }

    /// Makes way for what the guest is about to write, if that goes to the terminal which shows the progress.
    fn erase_progress(&self, descriptor: i32) {
        let shown_on = &self.shared.mailbox.progress_terminal;
        if shown_on.load(SeqCst) == 0 || descriptor < 0 {
            return;
        }
        // SAFETY: the file is never closed. A descriptor that is not open only makes calls fail.
        let mut file = ManuallyDrop::new(unsafe { File::from_raw_fd(descriptor) });
        let device = file.metadata().ok().filter(|it| it.file_type().is_char_device()).map(|it| it.rdev());
        if device.is_some_and(|device| shown_on.compare_exchange(device, 0, SeqCst, SeqCst).is_ok())
            && let Err(error) = file.write_all(ERASE_PROGRESS.as_bytes())
        {
            log::debug!("cannot erase the progress: {error}");
        }
    }

    fn reserve_slot(&self) -> usize {
        self.shared.mailbox.reserve().unwrap_or_else(|| {
            self.shared.turn_lock.take(thread_id());
            let message = format!("the guest has more than {SLOTS} processes at once");
            lock(&self.held_in_turn).0.conclude(&message, Some(OWN_FAILURE))
        })
    }

    /// The slot of a child that shares memory, which it has only once it has tried to execute a program.
    fn own_slot(&self) -> Option<usize> {
        self.shared.mailbox.slots.iter().position(|process_slot| process_slot.process.load(SeqCst) == process_id())
    }
}

/// Whether other threads must wait for a call, because it changes what the tracee has copies of and does not itself wait.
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

/// Such a call is made in the caller's turn, so that the thread which it stops cannot be having one.
fn stops_a_thread(number: i64, request: u64) -> bool {
    number == libc::SYS_ptrace && [libc::PTRACE_ATTACH, libc::PTRACE_INTERRUPT].map(u64::from).contains(&request)
}

fn call_number(stop: StopReason, thread: &Thread) -> Option<i64> {
    let is_call = matches!(stop, StopReason::Event { event: Event::Syscall, .. });
    is_call.then(|| (thread.cpu.regs[Reg::RAX] as i32).into())
}

impl Driver for LockstepDriver {
    fn run(&self, thread: &mut Thread) -> StopReason {
        loop {
            let id = thread_id();
            let stop = self.take_turn(thread, id);
            let call = stop.and_then(|stop| call_number(stop, thread));
            let is_stopping_another = call.is_some_and(|number| stops_a_thread(number, thread.cpu.regs[Reg::RDI]));
            // A child that shares memory may end at any stop, and must not take its turn with it.
            if stop.is_none() || thread.shares_parent_memory() && !is_stopping_another {
                self.shared.turn_lock.unlock(id);
            }
            match stop {
                Some(stop) if call == Some(libc::SYS_exit) => return stop,
                Some(stop) if is_stopping_another => {
                    let _tracing = lock(&self.tracing);
                    thread.answer(stop);
                    self.shared.turn_lock.unlock(id);
                }
                Some(stop) => thread.answer(stop),
                None => {}
            }
            self.finish_releases(id);
        }
    }

    fn stops_before(&self, address: u64, bytes: &[u8]) -> bool {
        let instruction = decode(address, bytes);
        is_adopted(&instruction, self.shared.options.model.features()) || exposes_flags(&instruction)
    }

    fn rewrite(&self, translation: &mut Translation, tier: Tier) {
        if let Some(rewrite) = self.shared.rewrite {
            rewrite(translation, tier);
        }
    }

    fn remapped(&self, range: Range<u64>, remap: Remap) {
        lock(&self.shared.journal).remap(range, remap);
    }

    fn release_for_write(&self, range: Range<u64>) -> bool {
        lock(&self.shared.journal).release(thread_id(), range)
    }

    fn allow_write(&self, address: u64) -> bool {
        lock(&self.shared.journal).allow_write(address)
    }
}

impl Tool for LockstepDriver {
    fn needs(&self) -> Needs {
        let Shared { options, settings, rewrite, .. } = &*self.shared;
        let mut needs = Needs::EVERY_SYSCALL | Needs::BREAKPOINTS | Needs::PAGE_PROTECTION | Needs::HOT_REGIONS;
        needs.set(Needs::DEADLINES, settings.counts_instructions);
        needs.set(Needs::TRANSLATIONS, rewrite.is_some() || !options.chaining);
        needs.set(Needs::ORDINARY_CODE, !needs.intersects(Needs::DEADLINES | Needs::TRANSLATIONS));
        needs
    }

    fn translated(&self, region: &TranslatedRegion) {
        if region.tier != Tier::Step {
            lock(&self.shared.archive).add(region);
        }
        if let (Some(patch), Some(code), Tier::Hot) =
            (self.shared.settings.patch_host_code, &region.host_code, region.tier)
        {
            patch(code.clone());
        }
    }

    fn thread_starting(&self, _: &Thread, _: &mut Locals) {
        self.shared.has_had_threads.store(true, SeqCst);
    }

    fn before_syscall(&self, thread: &mut Thread, call: &Syscall) -> Option<SyscallResult> {
        if [libc::SYS_write, libc::SYS_writev].contains(&call.number) {
            self.erase_progress(call.args[0] as i32);
        }
        let keeps_turn = self.shared.keeps_turn.load(SeqCst) && self.shared.turn_lock.is_held_by(thread_id());
        if keeps_turn || is_exclusive(call) || stops_a_thread(call.number, call.args[0]) {
            return None;
        }
        let word = call.args[0];
        let operation = call.args[1] as i32;
        let only_reads =
            [libc::FUTEX_WAIT, libc::FUTEX_WAIT_BITSET, libc::FUTEX_WAKE].contains(&(operation & libc::FUTEX_CMD_MASK));
        let release = |range| {
            thread.process.dispatcher().address_space().release_for_write(range);
        };
        match call.number {
            // The kernel clears a thread's id, and marks the locks that it held, after the call.
            libc::SYS_exit if !thread.shares_parent_memory() => release(EVERYTHING),
            libc::SYS_futex if !only_reads => release(word..word.saturating_add(4)),
            // The kernel refuses a shared futex in memory that cannot be written.
            libc::SYS_futex if operation & libc::FUTEX_PRIVATE_FLAG == 0 => {
                lock(&self.shared.journal).hold_open(thread_id(), word)
            }
            _ => {}
        }
        thread.release_outputs(call);
        self.shared.turn_lock.unlock(thread_id());
        None
    }

    fn after_syscall(&self, thread: &mut Thread, call: &Syscall, result: SyscallResult) {
        let mailbox = self.shared.mailbox;
        self.shared.note_refusal(thread.process, call, result);
        match call.number {
            libc::SYS_execve | libc::SYS_execveat if thread.shares_parent_memory() => {
                if let Some(slot) = self.own_slot() {
                    mailbox.slots[slot].is_finished.store(true, SeqCst);
                }
            }
            libc::SYS_exit => self.finish_releases(thread_id()),
            libc::SYS_fork | libc::SYS_clone | libc::SYS_clone3 => {
                let slot = lock(&self.childs_slot).take();
                match (slot, result) {
                    (Some(slot), Err(_)) => mailbox.assign(slot, 0),
                    // A filter keeps the child from learning its own id.
                    (Some(slot), Ok(child)) if process_id() < 0 => mailbox.assign(slot, child as i32),
                    _ => {}
                }
            }
            _ => {}
        }
    }

    fn around_fork(&self, fork: &mut dyn FnMut()) {
        *lock(&self.childs_slot) = Some(self.reserve_slot());
        let _held = (lock(&self.shared.symbols), lock(&self.childs_slot), lock(&self.tracing));
        fork();
    }

    fn forked(&self, _: &mut Thread) {
        let Shared { mailbox, ticket, slot, has_departed, turn_lock, journal, .. } = &*self.shared;
        has_departed.store(false, SeqCst);
        self.shared.has_had_threads.store(false, SeqCst);
        let Some(own) = lock(&self.childs_slot).take() else { return };
        slot.store(own, SeqCst);
        if let id @ 1.. = process_id() {
            mailbox.assign(own, id);
        }
        turn_lock.reset();
        lock(journal).finish_releases(None);
        lock(&self.held_in_turn).0 = NativeTracee::new(mailbox.endpoint(own), ticket.supervisor);
    }

    fn before_exec(&self, thread: &mut Thread, relaunch: &mut Vec<OsString>) {
        let Shared { mailbox, ticket, slot, .. } = &*self.shared;
        let slot = if thread.shares_parent_memory() {
            self.own_slot().unwrap_or_else(|| self.reserve_slot())
        } else {
            slot.load(SeqCst)
        };
        mailbox.slots[slot].is_finished.store(false, SeqCst);
        mailbox.assign(slot, process_id());
        relaunch.push(format!("--{}={}", Ticket::OPTION, ticket.for_slot(slot)).into());
    }

    fn file_mapped(&self, _: &Process, file: &MappedFile) {
        lock(&self.shared.symbols).map(file.range.clone(), &file.path, file.offset);
    }

    fn unmapped(&self, _: &Process, range: Range<u64>) {
        lock(&self.shared.symbols).unmap(range);
    }

    fn ending(&self, _: &mut Thread, ending: Ending) {
        self.shared.note_ending(ending);
        self.shared.process_slot().is_finished.store(true, SeqCst);
    }
}
