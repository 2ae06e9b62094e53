//! Starts and ends guest threads, each of which is a host thread.
//!
//! The guest's robust list and `clear_child_tid` word are registered with the kernel in place of the C library's, so
//! waiters wake exactly as they do natively. The library then cannot tell when a thread has left its stack, so plait
//! provides the stacks, and frees each once the kernel no longer knows its thread.

use std::ffi::c_void;
use std::mem::MaybeUninit;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};

use super::clone::CloneRequest;
use super::shared_vm::ChildSlot;
use crate::linux::own_memory::HostStack;
use crate::linux::signals::{ASYNCHRONOUS, host};
use crate::linux::{Ending, Errno, Process, SyscallResult, Thread, kernel, lock};

pub const STACK_BYTES: u64 = 1 << 20;
/// The C library installs a handler for this signal when it starts its first thread.
const SIGSETXID: i32 = 33;
const NEW_NAMESPACES: i32 = libc::CLONE_NEWCGROUP
    | libc::CLONE_NEWIPC
    | libc::CLONE_NEWNET
    | libc::CLONE_NEWNS
    | libc::CLONE_NEWPID
    | libc::CLONE_NEWUSER
    | libc::CLONE_NEWUTS;

/// Memory that can be reclaimed only when the kernel no longer knows its user.
#[derive(Default)]
pub struct PendingReclaim {
    /// The stacks of threads that are ending, with their ids.
    stacks: Vec<(u64, HostStack)>,
    pub(super) child_slots: Vec<ChildSlot>,
}

impl PendingReclaim {
    /// Frees the stacks whose threads are gone, but for one, which it returns.
    fn reap(&mut self) -> Option<HostStack> {
        let is_gone = |(id, _): &mut (u64, HostStack)| kernel::signal_thread(*id, 0) == Err(Errno(libc::ESRCH));
        self.stacks.extract_if(.., is_gone).map(|(_, stack)| stack).last()
    }
}

struct Start {
    process: &'static Process,
    stack: HostStack,
    body: Box<dyn FnOnce() + Send>,
}

extern "C" fn run_host_thread(start: *mut c_void) -> *mut c_void {
    // SAFETY: `spawn_host_thread` gave up this box to this thread.
    let Start { process, stack, body } = *unsafe { Box::from_raw(start.cast::<Start>()) };
    body();
    let mut pending_reclaim = lock(&process.pending_reclaim);
    pending_reclaim.reap();
    pending_reclaim.stacks.push((kernel::thread_id(), stack));
    std::ptr::null_mut()
}

#[derive(Default)]
struct Handshake {
    ids_written: OnceLock<()>,
    unshared: OnceLock<()>,
}

impl Thread {
    pub(super) fn start_thread(&mut self, request: CloneRequest) -> SyscallResult {
        let is_refused = request.has(NEW_NAMESPACES | libc::CLONE_PIDFD | libc::CLONE_VFORK) || request.is_placed();
        if is_refused || !request.has(libc::CLONE_VM) || !request.has(libc::CLONE_SIGHAND) {
            return Err(Errno::INVALID);
        }
        // A host thread shares all of these.
        let private: i32 = [libc::CLONE_FS, libc::CLONE_FILES].into_iter().filter(|flag| !request.has(*flag)).sum();
        let mut child = self.child(&request, self.group.clone());
        let handshake = Arc::new(Handshake::default());
        let shared = handshake.clone();
        let spawned = self.spawn_host_thread(move || {
            shared.ids_written.wait();
            if private != 0 {
                // SAFETY: plait holds no descriptors and does not rely on its directory.
                unsafe { libc::unshare(private) };
                shared.unshared.get_or_init(|| ());
            }
            request.register_clearing();
            child.attach();
            let status = child.run_until_exit();
            if kernel::thread_id() == kernel::process_id() {
                // A fork has made this the first thread of a process, and the C library would call `exit` for it.
                kernel::exit_thread(status);
            }
            host::set_mask(u64::MAX);
        });
        let id = id_of(spawned?);
        self.group.living.fetch_add(1, SeqCst);
        for address in request.id_addresses().into_iter().flatten() {
            let _ = address.write(self.process, &(id as u32).to_le_bytes());
        }
        handshake.ids_written.get_or_init(|| ());
        if private != 0 {
            handshake.unshared.wait();
        }
        Ok(id)
    }

    pub(super) fn spawn_host_thread(&self, body: impl FnOnce() + Send + 'static) -> Result<libc::pthread_t, Errno> {
        let process = self.process;
        process.dispatcher().share_memory();
        let reused = lock(&process.pending_reclaim).reap();
        let stack = reused.map_or_else(|| HostStack::new(STACK_BYTES), Ok).map_err(|_| Errno(libc::EAGAIN))?;
        let base = stack.base as *mut c_void;
        let size = stack.size as usize;
        let start = Box::into_raw(Box::new(Start { process, stack, body: Box::new(body) }));
        let mut actions = lock(&self.group.actions);
        let guests_action = actions.get(SIGSETXID);
        let mut thread = 0;
        let mut attributes = MaybeUninit::uninit();
        // SAFETY: the attributes are initialised before use, and `start` goes to the new thread or is taken back.
        let error = unsafe {
            libc::pthread_attr_init(attributes.as_mut_ptr());
            libc::pthread_attr_setstack(attributes.as_mut_ptr(), base, size);
            libc::pthread_attr_setdetachstate(attributes.as_mut_ptr(), libc::PTHREAD_CREATE_DETACHED);
            let error = libc::pthread_create(&mut thread, attributes.as_ptr(), run_host_thread, start.cast());
            if error != 0 {
                drop(Box::from_raw(start));
            }
            error
        };
        if self.group.living.load(SeqCst) == 1 {
            actions.set(SIGSETXID, guests_action);
        }
        if error == 0 { Ok(thread) } else { Err(Errno(error)) }
    }

    pub(super) fn exit(&mut self, status: i32) -> SyscallResult {
        // From here on, the kernel gives the process's signals to other threads.
        self.set_host_mask(ASYNCHRONOUS)?;
        self.release_cleared_word();
        if !self.shares_parent_memory() && self.group.living.load(SeqCst) > 1 {
            self.process.notify(|tool| tool.thread_exited(self));
        }
        if self.group.living.fetch_sub(1, SeqCst) == 1 {
            self.end_process(Ending::Exit(status));
        }
        self.exit_status = Some(status);
        Ok(0)
    }
}

/// The kernel's id for a thread that has not ended. Asking the thread itself would mean waiting until it is scheduled.
fn id_of(thread: libc::pthread_t) -> u64 {
    let mut clock = 0;
    // SAFETY: the thread is alive, and the call fills exactly `clock`.
    unsafe { libc::pthread_getcpuclockid(thread, &mut clock) };
    // The id of a thread's CPU clock is the complement of the thread's id, above three bits for the kind of clock.
    !(clock >> 3) as u64
}
