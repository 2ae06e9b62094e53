//! Children that are processes of their own but run in their parent's memory.
//!
//! plait's code needs thread-local storage. A `vfork` child uses that of its parent, which is held meanwhile.

use std::sync::{Arc, Mutex};

use libc::CLONE_VFORK;

use super::Syscall;
use super::clone::CloneRequest;
use super::threads::{STACK_BYTES, StackAndTls};
use crate::host::syscall;
use crate::linux::process::ThreadGroup;
use crate::linux::thread_storage::ThreadStorage;
use crate::linux::{Errno, SyscallResult, Thread, kernel, lock};
use crate::memory::OwnMapping;

struct SharedVmChild {
    thread: Thread,
    request: CloneRequest,
    has_started: bool,
}

impl SharedVmChild {
    /// # Safety
    /// As for [`start`](Self::start).
    unsafe extern "C" fn run(child: *mut SharedVmChild) -> ! {
        // SAFETY: the caller's promise.
        let SharedVmChild { thread, request, has_started } = unsafe { &mut *child };
        *has_started = true;
        thread.clear_handlers_if_asked(request);
        if !request.has(libc::CLONE_SIGHAND) {
            // Killed halfway through a translation, it would leave the parent waiting for the lock.
            lock(&thread.group.actions).catch_fatal();
        }
        thread.start_as_child(request);
        kernel::exit_thread(thread.run_until_exit())
    }

    /// # Safety
    /// `self` and `memory` must stay in place, unused by anything else, until the child is gone.
    unsafe fn start(&mut self, number: i64, memory: &StackAndTls) -> SyscallResult {
        let request = self.request.on(memory);
        // SAFETY: the caller's promise.
        request.pass_on(number, |number, args| unsafe { syscall::clone(number, args, SharedVmChild::run, self) })
    }

    fn finish(mut self) {
        if self.has_started {
            self.thread.process.notify(|tool| tool.thread_exited(&mut self.thread));
        }
    }
}

/// A child that runs beside its parent.
pub struct ChildSlot {
    memory: StackAndTls,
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
            // SAFETY: the call has no effects.
            let storage = ThreadStorage { thread_pointer: unsafe { libc::pthread_self() } };
            let memory = StackAndTls { stack: OwnMapping::stack(STACK_BYTES)?, storage };
            // SAFETY: it is a `vfork`, so this thread is held until the child is gone.
            let outcome = unsafe { child.start(number, &memory) };
            child.finish();
            return outcome;
        }
        let memory = self.find_stack_and_tls()?;
        // SAFETY: the slot keeps both until the child has left.
        let id = unsafe { child.start(number, &memory) };
        lock(&self.process.child_memory).processes.push(ChildSlot { memory, child, parent: kernel::process_id(), id });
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
        let gone = lock(&self.process.child_memory).processes.extract_if(.., |slot| slot.has_left()).next();
        let Some(slot) = gone else { return self.lend_stack_and_tls() };
        slot.child.finish();
        Ok(slot.memory)
    }
}
