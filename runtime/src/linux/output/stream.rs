//! Writes to a descriptor. Rust's own `stdout` and `stderr` will not do, as they call a write to a closed one a success.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, IntoRawFd, RawFd};

use crate::linux::kernel;

/// The result of a call to the C library.
pub fn checked<T: Default + PartialOrd>(result: T) -> io::Result<T> {
    if result < T::default() { Err(io::Error::last_os_error()) } else { Ok(result) }
}

pub fn status(descriptor: RawFd) -> io::Result<libc::stat> {
    // SAFETY: all zeros is a valid `stat`, and the call only fills it in.
    unsafe {
        let mut status = std::mem::zeroed();
        checked(libc::fstat(descriptor, &mut status)).map(|_| status)
    }
}

fn flags(descriptor: RawFd) -> io::Result<i32> {
    // SAFETY: the call has no effects.
    checked(unsafe { libc::fcntl(descriptor, libc::F_GETFL) })
}

/// Refuses a descriptor that is not open for writing, or a device that takes nothing.
pub fn check(descriptor: RawFd) -> io::Result<()> {
    if flags(descriptor)? & libc::O_ACCMODE == libc::O_RDONLY {
        return Err(io::Error::from_raw_os_error(libc::EBADF));
    }
    // SAFETY: the call has no effects.
    let is_terminal = unsafe { libc::isatty(descriptor) } == 1;
    if status(descriptor)?.st_mode & libc::S_IFMT == libc::S_IFCHR && !is_terminal {
        write_some(descriptor, &[])?;
    }
    Ok(())
}

/// Refuses a size that the kernel would answer with SIGXFSZ, after it had written a part.
pub fn check_size(size: u64) -> io::Result<()> {
    if size > kernel::soft_limit(libc::RLIMIT_FSIZE) { Err(io::Error::from_raw_os_error(libc::EFBIG)) } else { Ok(()) }
}

/// Writes at the descriptor's own position.
pub fn write(descriptor: RawFd, contents: &[u8]) -> io::Result<()> {
    let status = status(descriptor)?;
    if status.st_mode & libc::S_IFMT == libc::S_IFREG && !contents.is_empty() {
        let position = match flags(descriptor)? & libc::O_APPEND {
            // SAFETY: the call has no effects.
            0 => checked(unsafe { libc::lseek(descriptor, 0, libc::SEEK_CUR) })?,
            _ => status.st_size,
        };
        check_size(position as u64 + contents.len() as u64)?;
    }
    write_all(descriptor, contents)
}

/// The same, with no call but `write` unless it has to wait.
pub fn write_all(descriptor: RawFd, mut contents: &[u8]) -> io::Result<()> {
    while !contents.is_empty() {
        let written = write_some(descriptor, contents).or_else(|error| match error.kind() {
            // Whoever shares the stream may have made it non-blocking.
            io::ErrorKind::WouldBlock => wait_for_room(descriptor).and(Err(io::ErrorKind::Interrupted.into())),
            _ => Err(error),
        });
        match written {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(count) => contents = &contents[count..],
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

pub fn write_and_close(file: File, contents: &[u8]) -> io::Result<()> {
    write(file.as_raw_fd(), contents)?;
    close(file)
}

/// A network file system may say only now that it is full.
pub fn close(file: File) -> io::Result<()> {
    // SAFETY: the descriptor was the file's alone.
    checked(unsafe { libc::close(file.into_raw_fd()) }).map(drop)
}

fn write_some(descriptor: RawFd, contents: &[u8]) -> io::Result<usize> {
    // SAFETY: the kernel only reads the contents.
    checked(unsafe { libc::write(descriptor, contents.as_ptr().cast(), contents.len()) }).map(isize::cast_unsigned)
}

fn wait_for_room(descriptor: RawFd) -> io::Result<i32> {
    // SAFETY: the kernel uses only the one entry.
    checked(unsafe { libc::poll(&mut libc::pollfd { fd: descriptor, events: libc::POLLOUT, revents: 0 }, 1, -1) })
}
