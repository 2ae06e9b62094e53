//! Children that are processes of their own but run in their parent's memory.
//!
//! plait's code needs thread-local storage. A `vfork` child uses that of its parent, which is held meanwhile. A child
//! that runs beside its parent takes over that of a host thread which was started only to leave it.

use std::sync::{Arc, Mutex, mpsc};

use libc::CLONE_VFORK;

use super::Syscall;
use super::clone::CloneRequest;
use super::threads::STACK_BYTES;
use crate::host::syscall;
use crate::linux::own_memory::HostStack;
use crate::linux::process::ThreadGroup;
use crate::linux::signals::host;
use crate::linux::{Errno, SyscallResult, Thread, kernel, lock};

struct SharedVmChild {
    thread: Thread,
    request: CloneRequest,
    has_started: bool,
}

impl SharedVmChild {
    extern "C" fn run(&mut self) -> ! {
        self.has_started = true;
        self.thread.clear_handlers_if_asked(&self.request);
        if !self.request.has(libc::CLONE_SIGHAND) {
            // Killed halfway through a translation, it would leave the parent waiting for the lock.
            lock(&self.thread.group.actions).catch_fatal();
        }
        self.thread.attach();
        kernel::exit_thread(self.thread.run_until_exit())
    }

    /// # Safety
    /// `self` must stay in place, untouched, until the child is gone. Nothing else may use `stack_and_tls`.
    unsafe fn start(&mut self, number: i64, stack_and_tls: StackAndTls) -> SyscallResult {
        let request = self.request;
        // SAFETY: the child has a stack and storage that nothing else is using, and the caller keeps `self` for it.
        request.pass_on(number, Some(stack_and_tls), |number, args| unsafe {
            syscall::clone(number, args, SharedVmChild::run, self)
        })
    }

    fn finish(mut self) {
        if self.has_started {
            self.thread.process.notify(|tool| tool.thread_exited(&mut self.thread));
        }
    }
}

/// The stack and thread-local storage on which plait runs a child.
#[derive(Clone, Copy)]
pub struct StackAndTls {
    pub stack_top: u64,
    pub thread_pointer: u64,
}

/// The C library still lists the thread that left this stack and storage, so they are used again rather than freed.
pub struct ChildSlot {
    stack_and_tls: StackAndTls,
    child: Box<SharedVmChild>,
    /// The process that started the child, and the id that it knows the child by.
    parent: u64,
    id: SyscallResult,
}

impl ChildSlot {
    fn has_left(&self) -> bool {
        // SAFETY: signal 0 only asks whether the process exists.
        let is_gone = |id| unsafe { kernel::call(libc::SYS_kill, [id, 0]) } == Err(Errno(libc::ESRCH));
        self.parent == kernel::process_id() && self.id.ok().is_none_or(is_gone)
    }
}

impl Thread {
    pub(super) fn start_shared_vm_child(&self, request: CloneRequest, number: i64) -> SyscallResult {
        let mut actions = self.group.actions.clone();
        if !request.has(libc::CLONE_SIGHAND) {
            actions = Arc::new(Mutex::new(lock(&self.group.actions).clone()));
        }
        let thread = self.child(&request, ThreadGroup::new(actions, true));
        let mut child = Box::new(SharedVmChild { thread, request, has_started: false });
        if request.has(CLONE_VFORK) {
            child.thread.signals.alternate_stack = self.signals.alternate_stack;
            let stack = HostStack::new(STACK_BYTES)?;
            // SAFETY: it is a `vfork`, so this thread is held until the child is gone.
            let outcome = unsafe {
                child.start(
                    number,
                    StackAndTls { stack_top: stack.base + stack.size, thread_pointer: libc::pthread_self() },
                )
            };
            child.finish();
            return outcome;
        }
        let stack_and_tls = self.find_stack_and_tls()?;
        // SAFETY: the box is kept until the child has left.
        let id = unsafe { child.start(number, stack_and_tls) };
        lock(&self.process.pending_reclaim).child_slots.push(ChildSlot {
            stack_and_tls,
            child,
            parent: kernel::process_id(),
            id,
        });
        id
    }

    /// A child that stops its parent's threads, as LeakSanitizer's does, must not catch one holding a lock that they share.
    pub(super) fn attach_to_parent(&self, call: &Syscall) -> SyscallResult {
        let _no_translation = self.process.dispatcher().hold_translation();
        let _mappings = self.process.mappings();
        let attached = self.guarded(call.number, &call.args)?;
        let options = libc::WSTOPPED | libc::WEXITED | libc::WNOWAIT | libc::__WALL;
        // SAFETY: the call only waits, and leaves the stop for the guest to collect.
        while unsafe { kernel::call(libc::SYS_waitid, [libc::P_PID.into(), call.args[1], 0, options as u64]) }
            == Err(Errno::INTERRUPTED)
        {}
        Ok(attached)
    }

    fn find_stack_and_tls(&self) -> Result<StackAndTls, Errno> {
        let gone = lock(&self.process.pending_reclaim).child_slots.extract_if(.., |slot| slot.has_left()).next();
        if let Some(slot) = gone {
            slot.child.finish();
            return Ok(slot.stack_and_tls);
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
        Ok(StackAndTls { stack_top, thread_pointer })
    }
}
