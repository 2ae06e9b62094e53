//! Starts and ends guest threads, each of which is a host thread.
//!
//! The kernel has the guest's own flags, robust list and `clear_child_tid` word, so waiters wake exactly as they do
//! natively. Only the stack and the [thread-local storage](crate::linux::thread_storage) are plait's.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use super::Syscall;
use super::clone::CloneRequest;
use super::shared_vm::ChildSlot;
use crate::cpu::ReturnStack;
use crate::host::syscall;
use crate::linux::signals::{ASYNCHRONOUS, host};
use crate::linux::thread_storage::{StorageTemplate, ThreadStorage};
use crate::linux::{Ending, Errno, SyscallResult, Thread, allocator, kernel, lock, pages};
use crate::memory::OwnMapping;

pub const STACK_BYTES: u64 = 1 << 20;
/// Of each kind. Unmapping one interrupts every processor that runs the process.
const KEPT_STACKS: usize = 4;

/// The stack and thread-local storage on which plait runs a child.
pub struct StackAndTls {
    pub stack: OwnMapping,
    pub storage: ThreadStorage,
}

/// What plait has lent to children that share memory, and takes back once they have left it.
#[derive(Default)]
pub struct ChildMemory {
    template: Option<StorageTemplate>,
    free_storage: Vec<ThreadStorage>,
    /// Each flag is set by the last instruction of its thread that touches memory.
    ending_threads: Vec<(StackAndTls, Arc<AtomicBool>)>,
    free_stacks: Vec<OwnMapping>,
    free_return_stacks: Vec<ReturnStack>,
    pub(super) processes: Vec<ChildSlot>,
}

impl ChildMemory {
    /// Takes back the memory of the threads that have left.
    fn reap(&mut self) {
        for (StackAndTls { stack, storage }, _) in
            self.ending_threads.extract_if(.., |(_, has_left)| has_left.load(SeqCst))
        {
            self.free_storage.push(storage);
            keep_for_reuse(&mut self.free_stacks, Some(stack));
        }
    }
}

fn keep_for_reuse<Stack>(free: &mut Vec<Stack>, stack: Option<Stack>) {
    free.extend(stack.filter(|_| free.len() < KEPT_STACKS));
}

/// The word that is to be cleared when a thread ends, for those who wait to join it.
#[derive(Clone, Copy, Default)]
pub struct ClearedWord {
    pub address: u64,
    /// The C library's `fork` has given the kernel a word of its own instead.
    pub is_displaced: bool,
}

struct NewThread {
    thread: Thread,
    request: CloneRequest,
    memory: StackAndTls,
}

/// # Safety
/// `new` must be a box that has been given up to the calling thread.
unsafe extern "C" fn run_thread(new: *mut NewThread) -> ! {
    // SAFETY: the caller's promise.
    let NewThread { mut thread, request, memory } = *unsafe { Box::from_raw(new) };
    let process = thread.process;
    thread.start_as_child(&request);
    let status = thread.run_until_exit();
    host::set_mask(u64::MAX);
    let return_stack = thread.cpu.jit.return_stack.take();
    drop(thread);

    let has_left = Arc::new(AtomicBool::new(false));
    // SAFETY: the list keeps the flag until it is set.
    let flag = unsafe { &*Arc::as_ptr(&has_left) };
    let mut child_memory = lock(&process.child_memory);
    child_memory.reap();
    keep_for_reuse(&mut child_memory.free_return_stacks, return_stack);
    child_memory.ending_threads.push((memory, has_left));
    drop(child_memory);
    syscall::announce_and_exit(flag, status)
}

impl Thread {
    pub(super) fn start_thread(&mut self, request: CloneRequest, number: i64) -> SyscallResult {
        let memory = self.lend_stack_and_tls()?;
        let host_request = request.on(&memory);
        let mut thread = self.child(&request, self.group.clone());
        thread.cpu.jit.return_stack = lock(&self.process.child_memory).free_return_stacks.pop();
        let new = Box::into_raw(Box::new(NewThread { thread, request, memory }));
        self.group.living.fetch_add(1, SeqCst);
        // SAFETY: nothing else uses the stack or the storage, and the box is the child's if there is one.
        let outcome =
            host_request.pass_on(number, |number, args| unsafe { syscall::clone(number, args, run_thread, new) });
        if outcome.is_err() {
            self.group.living.fetch_sub(1, SeqCst);
            // SAFETY: there is no child to have taken the box.
            let unused = unsafe { Box::from_raw(new) };
            lock(&self.process.child_memory).free_storage.push(unused.memory.storage);
        }
        outcome
    }

    /// For a child that will run beside this thread, in the same memory.
    pub(super) fn lend_stack_and_tls(&self) -> Result<StackAndTls, Errno> {
        self.process.dispatcher().share_memory();
        self.prepare_for_threads()?;
        let mut memory = lock(&self.process.child_memory);
        memory.reap();
        let stack = memory
            .free_stacks
            .pop()
            .map_or_else(|| OwnMapping::stack(STACK_BYTES), Ok)
            .map_err(|_| Errno(libc::EAGAIN))?;
        let storage = memory.free_storage.pop().or_else(|| memory.template.as_mut().map(StorageTemplate::copy));
        Ok(StackAndTls { stack, storage: storage.expect("there is a template") })
    }

    /// Makes the calls that plait needs once before it can start threads. The caller must have blocked [`ASYNCHRONOUS`].
    pub(super) fn prepare_for_threads(&self) -> Result<(), Errno> {
        let mut actions = lock(&self.group.actions);
        let mut memory = lock(&self.process.child_memory);
        if memory.template.is_none() {
            allocator::expect_threads();
            memory.template = Some(StorageTemplate::new(&mut actions)?);
        }
        Ok(())
    }

    pub(super) fn set_tid_address(&mut self, call: &Syscall) -> SyscallResult {
        let id = self.forward(call)?;
        self.cleared_word = ClearedWord { address: call.args[0], is_displaced: false };
        Ok(id)
    }

    pub(super) fn exit(&mut self, status: i32) -> SyscallResult {
        if self.process.is_filtered() && !self.process.has_tools() && self.group.living.load(SeqCst) == 1 {
            // A strict filter allows this call and no other.
            kernel::exit_thread(status);
        }
        // From here on, the kernel gives the process's signals to other threads.
        self.set_host_mask(ASYNCHRONOUS)?;
        let ClearedWord { address, is_displaced } = self.cleared_word;
        self.process.dispatcher().address_space().expect_changes_to_code(pages(address, 4));
        if !self.shares_parent_memory() && self.group.living.load(SeqCst) > 1 {
            self.process.notify(|tool| tool.thread_exited(self));
        }
        if self.group.living.fetch_sub(1, SeqCst) == 1 {
            self.end_process(Ending::Exit(status));
        }
        // SAFETY: this replaces a word that the C library uses only to join the thread, which plait never does.
        if is_displaced && let Err(error) = unsafe { kernel::call(libc::SYS_set_tid_address, [address]) } {
            log::warn!("no thread can join the one that is ending: set_tid_address: {error}");
        }
        self.exit_status = Some(status);
        Ok(0)
    }
}
