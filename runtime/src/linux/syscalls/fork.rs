//! Makes the children that get a copy of memory.

use std::io;

use super::clone::CloneRequest;
use crate::fail;
use crate::host::syscall;
use crate::linux::process::ThreadGroup;
use crate::linux::thread_storage::library_id;
use crate::linux::{Errno, SyscallResult, Thread, allocator, lock};

impl Thread {
    pub(super) fn fork(&mut self, request: &CloneRequest, number: i64) -> SyscallResult {
        let process = self.process;
        let mut outcome = Err(Errno::INVALID);
        if !process.is_filtered() {
            process.dispatcher().learn_from_relatives();
        }
        let no_translation = process.dispatcher().hold_translation();
        process.tools.around_fork(&mut || outcome = self.copy_process(request, number));
        drop(no_translation);
        let id = outcome?;
        if id == 0 {
            self.become_forked_child(request);
        } else if request.is_plain_fork() {
            self.write_id(request.id_in_parent(), id as u32);
        }
        Ok(id)
    }

    /// Holds every lock of plait's meanwhile, so that the child finds none taken by a thread that it does not have.
    fn copy_process(&self, request: &CloneRequest, number: i64) -> SyscallResult {
        let process = self.process;
        let _locks = (lock(&self.group.actions), lock(&process.child_memory), process.open_maps.hold());
        let mut mappings = process.mappings();
        let _counts = process.dispatcher().hold_counts();
        let code = mappings.space.code_for_child()?;
        let _log = io::stderr().lock();
        let id = if request.is_plain_fork() {
            // SAFETY: plait's locks are held, and the C library sees to its own.
            u64::try_from(unsafe { libc::fork() }).map_err(|_| Errno::last())?
        } else {
            let _heap = allocator::hold();
            // SAFETY: the child gets a copy of all memory, and carries on from here.
            request.on_same_stack().pass_on(number, |number, args| unsafe { syscall::raw(number, args) })?
        };
        if id == 0 {
            if let Err(error) = code.adopt() {
                fail(format_args!("cannot give a child its own code cache: {error}"));
            }
            mappings.forked();
        }
        Ok(id)
    }

    fn become_forked_child(&mut self, request: &CloneRequest) {
        self.cleared_word = request.cleared_word();
        if request.is_plain_fork() {
            self.cleared_word.is_displaced = true;
            // SAFETY: the thread is the caller.
            let id = unsafe { library_id(libc::pthread_self()) };
            self.write_id(request.id_in_child(), id.unwrap_or_else(std::process::id));
        }
        request.set_up_registers(&mut self.cpu);
        self.group = ThreadGroup::new(self.group.actions.clone(), false);
        self.signals.caught.discard(u64::MAX);
        self.call_attention();
        self.announce_calls();
        self.clear_handlers_if_asked(request);
        self.process.dispatcher().restart_counts(&self.cpu);
        self.process.notify(|tool| tool.forked(self));
    }
}
