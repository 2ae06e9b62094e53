//! Children that are processes of their own but run in their parent's memory.
//!
//! plait's code needs thread-local storage. A `vfork` child uses that of its parent, which is held meanwhile. A child
//! that runs beside its parent takes over that of a host thread which was started only to leave it.

use std::sync::{Arc, Mutex, mpsc};

use libc::CLONE_VFORK;

use super::Syscall;
use super::clone::Request;
use super::threads::STACK_BYTES;
use crate::linux::host::HostStack;
use crate::linux::process::ThreadGroup;
use crate::linux::signals::host;
use crate::linux::{Errno, Outcome, Thread, kernel, lock};
use crate::x86_64::syscall;

struct Borrower {
    thread: Thread,
    request: Request,
    has_started: bool,
}

impl Borrower {
    extern "C" fn run(&mut self) -> ! {
        self.has_started = true;
        self.thread.clear_handlers_if_asked(&self.request);
        if !self.request.has(libc::CLONE_SIGHAND) {
            // Killed halfway through a translation, it would leave the lender waiting for the lock.
            lock(&self.thread.group.actions).catch_fatal();
        }
        self.thread.attach();
        kernel::exit_thread(self.thread.run_until_exit())
    }

    /// # Safety
    /// `self` must stay in place, untouched, until the child is gone. Nothing else may use `lodging`.
    unsafe fn start(&mut self, number: i64, lodging: Lodging) -> Outcome {
        let request = self.request;
        // SAFETY: the child has a stack and storage that nothing else is using, and the caller keeps `self` for it.
        request
            .pass_on(number, Some(lodging), |number, args| unsafe { syscall::clone(number, args, Borrower::run, self) })
    }

    fn finish(mut self) {
        if self.has_started {
            self.thread.process.notify(|observer| observer.thread_exited(&mut self.thread));
        }
    }
}

/// The stack and thread-local storage on which plait runs a child.
#[derive(Clone, Copy)]
pub struct Lodging {
    pub stack_top: u64,
    pub thread_pointer: u64,
}

/// The C library still lists the thread that left this lodging, so it is used again rather than freed.
pub struct Lodger {
    lodging: Lodging,
    borrower: Box<Borrower>,
    /// The process that started the child, and the id that it knows the child by.
    parent: u64,
    id: Outcome,
}

impl Lodger {
    fn has_left(&self) -> bool {
        // SAFETY: signal 0 only asks whether the process exists.
        let is_gone = |id| unsafe { kernel::call(libc::SYS_kill, [id, 0]) } == Err(Errno(libc::ESRCH));
        self.parent == kernel::process_id() && self.id.ok().is_none_or(is_gone)
    }
}

impl Thread {
    pub(super) fn start_borrower(&self, request: Request, number: i64) -> Outcome {
        let mut actions = self.group.actions.clone();
        if !request.has(libc::CLONE_SIGHAND) {
            actions = Arc::new(Mutex::new(lock(&self.group.actions).clone()));
        }
        let thread = self.child(&request, ThreadGroup::new(actions, true));
        let mut borrower = Box::new(Borrower { thread, request, has_started: false });
        if request.has(CLONE_VFORK) {
            borrower.thread.signals.alternate_stack = self.signals.alternate_stack;
            let stack = HostStack::new(STACK_BYTES)?;
            // SAFETY: it is a `vfork`, so this thread is held until the child is gone.
            let outcome = unsafe {
                borrower
                    .start(number, Lodging { stack_top: stack.base + stack.size, thread_pointer: libc::pthread_self() })
            };
            borrower.finish();
            return outcome;
        }
        let lodging = self.find_lodging()?;
        // SAFETY: the box is kept until the child has left.
        let id = unsafe { borrower.start(number, lodging) };
        lock(&self.process.remains).lodgers.push(Lodger { lodging, borrower, parent: kernel::process_id(), id });
        id
    }

    /// A child that stops its parent's threads, as LeakSanitizer's does, must not catch one holding a lock that they share.
    pub(super) fn attach_to_lender(&self, call: &Syscall) -> Outcome {
        let _mappings = self.process.mappings();
        let attached = self.guarded(call.number, &call.args)?;
        let options = libc::WSTOPPED | libc::WEXITED | libc::WNOWAIT | libc::__WALL;
        // SAFETY: the call only waits, and leaves the stop for the guest to collect.
        while unsafe { kernel::call(libc::SYS_waitid, [libc::P_PID.into(), call.args[1], 0, options as u64]) }
            == Err(Errno::INTERRUPTED)
        {}
        Ok(attached)
    }

    fn find_lodging(&self) -> Result<Lodging, Errno> {
        let gone = lock(&self.process.remains).lodgers.extract_if(.., |lodger| lodger.has_left()).next();
        if let Some(lodger) = gone {
            lodger.borrower.finish();
            return Ok(lodger.lodging);
        }
        let (sender, receiver) = mpsc::channel();
        let thread_pointer = self.spawn_host_thread(move || {
            host::set_mask(u64::MAX);
            let id = kernel::thread_id();
            let _ = sender.send((id, kernel::input(&id) & !15));
            drop(sender);
            kernel::exit_thread(0)
        })?;
        let (id, stack_top) = receiver.recv().map_err(|_| Errno(libc::EAGAIN))?;
        while kernel::signal_thread(id, 0).is_ok() {
            std::thread::yield_now();
        }
        Ok(Lodging { stack_top, thread_pointer })
    }
}
