//! The host kernel's calls and error numbers, in the form that the guest sees them.

use std::{fmt, io};

use crate::host::syscall;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Errno(pub i32);

/// How a system call ended.
pub type SyscallResult = Result<u64, Errno>;

impl Errno {
    /// The call had no effect, and the guest makes it again once signals are dealt with.
    pub const RESTART: Errno = Errno(-syscall::NOT_MADE as i32);
    /// A seccomp filter has turned the call into a SIGSYS, and it has no result.
    pub(crate) const TRAPPED: Errno = Errno(514);
    pub const FAULT: Errno = Errno(libc::EFAULT);
    pub const INTERRUPTED: Errno = Errno(libc::EINTR);
    pub const INVALID: Errno = Errno(libc::EINVAL);
    pub const NO_SUCH_CALL: Errno = Errno(libc::ENOSYS);

    pub(super) fn last() -> Errno {
        io::Error::last_os_error().into()
    }
}

impl From<io::Error> for Errno {
    fn from(error: io::Error) -> Errno {
        Errno(error.raw_os_error().unwrap_or(libc::EIO))
    }
}

impl fmt::Display for Errno {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let text = io::Error::from_raw_os_error(self.0).to_string();
        out.write_str(text.split(" (os error").next().unwrap_or_default())
    }
}

pub fn decode(result: i64) -> SyscallResult {
    match result {
        -4095..0 => Err(Errno(-result as i32)),
        _ => Ok(result as u64),
    }
}

pub fn encode(outcome: SyscallResult) -> u64 {
    outcome.unwrap_or_else(|Errno(number)| -i64::from(number) as u64)
}

/// Fills the unused arguments with zeros.
pub fn padded<const N: usize>(args: [u64; N]) -> [u64; 6] {
    std::array::from_fn(|index| args.get(index).copied().unwrap_or(0))
}

/// Makes a call that signals do not hold back.
///
/// # Safety
/// The call must leave alone whatever Rust code relies on.
pub unsafe fn call<const N: usize>(number: i64, args: [u64; N]) -> SyscallResult {
    // SAFETY: the caller's promise.
    decode(unsafe { syscall::raw(number, &padded(args)) })
}

/// The address of a value, as an argument that the kernel reads through.
pub fn input<T: ?Sized>(value: &T) -> u64 {
    std::ptr::from_ref(value).cast::<u8>() as u64
}

/// The address of a value, as an argument that the kernel writes through.
pub fn output<T: ?Sized>(value: &mut T) -> u64 {
    std::ptr::from_mut(value).cast::<u8>() as u64
}

/// The resource limits that count plait's own memory.
pub const MEMORY_LIMITS: [u32; 2] = [libc::RLIMIT_AS, libc::RLIMIT_DATA];

pub fn process_id() -> u64 {
    std::process::id().into()
}

pub fn thread_id() -> u64 {
    // SAFETY: the call has no effects.
    encode(unsafe { call(libc::SYS_gettid, []) })
}

/// A limit that cannot be read counts as none.
pub fn soft_limit(resource: u32) -> u64 {
    let mut limits = [0; 2];
    // SAFETY: the kernel fills exactly these words.
    unsafe { call(libc::SYS_getrlimit, [resource.into(), output(&mut limits)]) }.map_or(u64::MAX, |_| limits[0])
}

/// Sends a signal to a thread of this process. Signal 0 only asks whether the thread exists.
pub fn signal_thread(thread: u64, signal: i32) -> SyscallResult {
    // SAFETY: the call touches no memory.
    unsafe { call(libc::SYS_tgkill, [process_id(), thread, signal as u64]) }
}

/// Maps fresh memory at `address`, or where the kernel likes if that is 0, replacing nothing.
pub fn map_fresh(address: u64, length: u64, protection: i32, more_flags: i32) -> SyscallResult {
    let placement = if address == 0 { 0 } else { libc::MAP_FIXED_NOREPLACE };
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | placement | more_flags;
    // SAFETY: no existing memory changes.
    unsafe { call(libc::SYS_mmap, [address, length, protection as u64, flags as u64, u64::MAX]) }
}

/// Writes to stderr without the heap, for a failure that nothing could add to.
pub fn complain(line: &[u8]) {
    // SAFETY: the kernel only reads the line.
    let _ = unsafe { call(libc::SYS_write, [libc::STDERR_FILENO as u64, input(line), line.len() as u64]) };
}

/// Ends the process at once, with no exit handlers.
pub fn exit_process(status: i32) -> ! {
    // SAFETY: nothing runs afterwards.
    unsafe { libc::_exit(status) }
}

/// Ends this thread at once, freeing nothing.
pub fn exit_thread(status: i32) -> ! {
    loop {
        // SAFETY: the thread's memory stays, so nothing that others borrow from it goes away.
        let _ = unsafe { call(libc::SYS_exit, [status as u64]) };
    }
}
