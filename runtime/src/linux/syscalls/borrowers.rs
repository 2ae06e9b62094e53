//! Children that are processes of their own but run in their parent's memory.
//!
//! plait's code needs a stack and thread-local storage. A `vfork` child uses those of its parent, which is held
//! meanwhile. A child that runs beside its parent takes over those of a host thread that was started only to leave them.

use std::sync::{Arc, Mutex, mpsc};

use libc::CLONE_VFORK;

use super::clone::Request;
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
        self.thread.attach();
        kernel::exit_thread(self.thread.run_until_exit())
    }

    /// # Safety
    /// `self` must stay in place, untouched, until the child is gone. Without a lodging the request must be a `vfork`.
    unsafe fn start(&mut self, number: i64, lodging: Option<Lodging>) -> Outcome {
        let request = self.request;
        // SAFETY: the child has a stack and storage that nothing else is using, and the caller keeps `self` for it.
        request.pass_on(number, lodging, |number, args| unsafe { syscall::clone(number, args, Borrower::run, self) })
    }

    fn finish(mut self) {
        if self.has_started {
            self.thread.process.notify(|observer| observer.thread_exited(&mut self.thread));
        }
    }
}

/// What a host thread left behind. The C library still lists it, so it is used again rather than freed.
#[derive(Clone, Copy)]
pub struct Lodging {
    pub stack_top: u64,
    pub thread_pointer: u64,
}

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
            // SAFETY: it is a `vfork`, so the child is gone when the call returns.
            let outcome = unsafe { borrower.start(number, None) };
            borrower.finish();
            return outcome;
        }
        let lodging = self.find_lodging()?;
        // SAFETY: the box is kept until the child has left.
        let id = unsafe { borrower.start(number, Some(lodging)) };
        lock(&self.process.remains).lodgers.push(Lodger { lodging, borrower, parent: kernel::process_id(), id });
        id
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
