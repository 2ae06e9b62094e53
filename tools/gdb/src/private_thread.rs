//! Starts a thread that the guest cannot reach: it blocks every signal, and has a table of descriptors to itself.
//!
//! Containers refuse `unshare`, and `close_range` is newer than some kernels, but `clone` can always leave out
//! `CLONE_FILES`. Its child needs a stack and thread-local storage, so an ordinary thread is started to leave it those.

use std::ffi::{c_int, c_void};
use std::fs::{self, File};
use std::io::{self, IsTerminal};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::mpsc;

const STACK_BYTES: usize = 2 << 20;
/// The part of the stack that the first thread keeps, since it is still there as the second begins.
const KEPT_BYTES: usize = 64 << 10;
const SHARED: c_int = libc::CLONE_VM | libc::CLONE_FS | libc::CLONE_SIGHAND | libc::CLONE_THREAD | libc::CLONE_SYSVSEM;

const SIGSETXID: c_int = 33;
const MASK_BYTES: usize = 8;

type Body = Box<dyn FnOnce() + Send>;

pub fn checked(result: impl Into<i64>) -> io::Result<()> {
    if result.into() < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// Runs `body` on a thread that has only the `kept` descriptors, and a terminal on stderr. Returns once it has them.
pub fn spawn(name: &str, kept: Vec<RawFd>, body: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let (failure, readiness) = mpsc::channel();
    let started = failure.clone();
    let body = Box::new(move || {
        let outcome = drop_descriptors(&kept);
        let is_ready = outcome.is_ok();
        if started.send(outcome).is_ok() && is_ready {
            body();
        }
    });
    // With its first thread, the C library unblocks two signals and handles one. The guest inherits what was there.
    let (mask, action) = (swap_mask(u64::MAX)?, swap_action(None)?);
    let spawned = std::thread::Builder::new().name(name.into()).stack_size(STACK_BYTES).spawn(move || {
        let error = block_signals().err().unwrap_or_else(|| hand_over(body));
        failure.send(Err(error))
    });
    spawned.and(swap_action(Some(&action))).and(swap_mask(mask))?;
    readiness.recv().map_err(io::Error::other)?
}

/// Includes the two signals that the C library would leave out, and that it unblocks in each new thread.
pub fn block_signals() -> io::Result<()> {
    swap_mask(u64::MAX).map(drop)
}

fn swap_mask(new: u64) -> io::Result<u64> {
    let mut old = 0;
    // SAFETY: the kernel reads one word and writes the other.
    checked(unsafe { libc::syscall(libc::SYS_rt_sigprocmask, libc::SIG_SETMASK, &new, &raw mut old, MASK_BYTES) })?;
    Ok(old)
}

fn swap_action(new: Option<&[u64; 4]>) -> io::Result<[u64; 4]> {
    let (new, mut old) = (new.map_or(std::ptr::null(), std::ptr::from_ref), [0; 4]);
    // SAFETY: the kernel reads one structure and writes the other. plait changes no ids, so needs no handler.
    checked(unsafe { libc::syscall(libc::SYS_rt_sigaction, SIGSETXID, new, &raw mut old, MASK_BYTES) })?;
    Ok(old)
}

/// Ends this thread and leaves its place to one that runs `body`, or says why it cannot.
fn hand_over(body: Body) -> io::Error {
    extern "C" fn run(body: *mut c_void) -> c_int {
        // SAFETY: `hand_over` gave up this box to this thread.
        let body = unsafe { Box::from_raw(body.cast::<Body>()) };
        body();
        0
    }
    let body = Box::into_raw(Box::new(body));
    let stack_top = ((&raw const body).addr() - KEPT_BYTES) & !15;
    // SAFETY: the new thread has the stack below these frames. This one touches no thread-local storage once it exists.
    if unsafe { libc::clone(run, stack_top as *mut c_void, SHARED, body.cast()) } > 0 {
        // SAFETY: leaving without the C library keeps it from freeing the stack and the storage.
        unsafe { libc::syscall(libc::SYS_exit, 0) };
    }
    io::Error::last_os_error()
}

/// A pipe that stayed open here would never end. The numbers stay taken, so that nothing new becomes stderr.
fn drop_descriptors(kept: &[RawFd]) -> io::Result<()> {
    let entries = fs::read_dir("/proc/thread-self/fd")?.map(|entry| Ok(entry?.file_name()));
    let names = entries.collect::<io::Result<Vec<_>>>()?;
    let nothing = File::open("/dev/null")?;
    let is_kept = |open: RawFd| kept.contains(&open) || open == libc::STDERR_FILENO && io::stderr().is_terminal();
    for open in names.iter().filter_map(|name| name.to_str()?.parse().ok()).filter(|&open| !is_kept(open)) {
        // SAFETY: only this thread has the table, and nothing of its own is among these.
        checked(unsafe { libc::dup2(nothing.as_raw_fd(), open) })?;
    }
    Ok(())
}
