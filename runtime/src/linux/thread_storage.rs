//! Thread-local storage for plait's own code, on threads that the C library has not started.
//!
//! A guest's `clone` goes to the kernel with its own flags. `pthread_create` would honour few of them, would unblock two
//! signals, and would make calls that a seccomp filter may forbid. So the library starts just one thread, which ends at
//! once. Its storage is the template of which the others get copies.

use std::ffi::c_void;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use super::signals::{ASYNCHRONOUS, Actions, bit, host};
use super::{Errno, PAGE, kernel};
use crate::memory::OwnMapping;

/// The library puts the storage at the top of the stack.
const TEMPLATE_STACK_BYTES: u64 = 256 << 10;
/// As it starts its first thread, the library unblocks both of these and handles the second.
const SIGCANCEL: i32 = 32;
const SIGSETXID: i32 = 33;
/// The library tells the owners of its locks apart by id. These are above all of the kernel's.
const FIRST_ID: u32 = 1 << 24;

/// It is never freed, since the allocator keeps memory in it. It may serve one thread after another.
#[derive(Clone, Copy)]
pub struct ThreadStorage {
    pub thread_pointer: u64,
}

pub struct StorageTemplate {
    /// The library still lists the thread that has left it.
    _stack: OwnMapping,
    used: Range<u64>,
    thread_pointer: u64,
    id_address: Option<u64>,
    copies: u32,
}

#[derive(Default)]
struct Report {
    stack_pointer: AtomicU64,
    id: AtomicU64,
}

extern "C" fn report_and_exit(report: *mut c_void) -> *mut c_void {
    let id = kernel::thread_id();
    // SAFETY: the report lasts until this thread is gone.
    let report = unsafe { &*report.cast::<Report>() };
    report.stack_pointer.store(kernel::input(&id), SeqCst);
    report.id.store(id, SeqCst);
    kernel::exit_thread(0)
}

impl StorageTemplate {
    /// The caller must have blocked [`ASYNCHRONOUS`].
    pub fn new(actions: &mut Actions) -> Result<StorageTemplate, Errno> {
        let stack = OwnMapping::stack(TEMPLATE_STACK_BYTES)?;
        let report = Report::default();
        let pending: Vec<_> = std::iter::from_fn(|| host::dequeue(bit(SIGCANCEL) | bit(SIGSETXID))).collect();
        let guests_action = actions.get(SIGSETXID);
        let thread_pointer = run_library_thread(&stack, &report);
        actions.set(SIGSETXID, guests_action);
        host::set_mask(ASYNCHRONOUS);
        pending.iter().for_each(host::requeue);

        let thread_pointer = thread_pointer?;
        let used = report.stack_pointer.into_inner()..stack.range().end;
        let id_address = (thread_pointer..used.end).step_by(4).find(|&address| {
            // SAFETY: the word is in the library's description of a thread that is gone, and is put back.
            unsafe {
                let before = (address as *mut u32).replace(FIRST_ID);
                let is_id = library_id(thread_pointer) == Some(FIRST_ID);
                (address as *mut u32).write(before);
                is_id
            }
        });
        Ok(StorageTemplate { _stack: stack, used, thread_pointer, id_address, copies: 0 })
    }

    pub fn copy(&mut self) -> ThreadStorage {
        let count = (self.used.end - self.used.start) as usize / 8;
        // SAFETY: the words are on the template's stack, which nothing uses.
        let template = unsafe { std::slice::from_raw_parts(self.used.start as *const u64, count) };
        let room = vec![0u64; count + PAGE as usize / 8].leak();
        // At the same place within a page, everything is aligned as it was.
        let skipped = self.used.start.wrapping_sub(kernel::input(room)) % PAGE / 8;
        let words = &mut room[skipped as usize..][..count];
        let start = kernel::output(words);
        let moved = |address: u64| address - self.used.start + start;
        for (word, &value) in words.iter_mut().zip(template) {
            *word = if self.used.contains(&value) { moved(value) } else { value };
        }
        if let Some(address) = self.id_address {
            let offset = (address - self.used.start) as usize;
            object::pod::bytes_of_slice_mut(words)[offset..][..4]
                .copy_from_slice(&(FIRST_ID + self.copies).to_ne_bytes());
        }
        self.copies += 1;
        ThreadStorage { thread_pointer: moved(self.thread_pointer) }
    }
}

/// Gives its thread pointer, once the kernel no longer counts it among the process's threads.
fn run_library_thread(stack: &OwnMapping, report: &Report) -> Result<libc::pthread_t, Errno> {
    let checked = |error| if error == 0 { Ok(()) } else { Err(Errno(error)) };
    let mut thread = 0;
    let mut attributes = MaybeUninit::uninit();
    // SAFETY: the attributes are initialised before use, and the stack and the report outlast the thread.
    unsafe {
        checked(libc::pthread_attr_init(attributes.as_mut_ptr()))?;
        checked(libc::pthread_attr_setstack(
            attributes.as_mut_ptr(),
            stack.start() as _,
            TEMPLATE_STACK_BYTES as usize,
        ))?;
        checked(libc::pthread_create(&mut thread, attributes.as_ptr(), report_and_exit, kernel::input(report) as _))?;
    }
    // A sleep lets the thread run whatever its priority.
    while report.id.load(SeqCst) == 0 || kernel::signal_thread(report.id.load(SeqCst), 0).is_ok() {
        std::thread::sleep(std::time::Duration::from_micros(1));
    }
    Ok(thread)
}

/// The id that the C library has for a thread. Asking takes no system call.
///
/// # Safety
/// The library's description of the thread must still be there.
pub unsafe fn library_id(thread: libc::pthread_t) -> Option<u32> {
    let mut clock = 0;
    // SAFETY: the caller's promise, and the call fills exactly `clock`.
    let error = unsafe { libc::pthread_getcpuclockid(thread, &mut clock) };
    // The id of a thread's CPU clock is the complement of the thread's id, above three bits for the kind of clock.
    (error == 0).then_some(!(clock >> 3) as u32)
}
