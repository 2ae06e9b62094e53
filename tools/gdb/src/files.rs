//! Lets gdb read files. It asks its server even for `/proc/PID/maps`, by which it finds the vDSO.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use gdbstub::target::ext::host_io::*;

use super::target::{Guest, supports};

impl HostIo for Guest<'_> {
    supports!(support_open HostIoOpenOps, support_pread HostIoPreadOps, support_close HostIoCloseOps);
}

impl HostIoOpen for Guest<'_> {
    fn open(&mut self, path: &[u8], flags: HostIoOpenFlags, _: HostIoOpenMode) -> HostIoResult<u32, Self> {
        if flags.intersects(HostIoOpenFlags::O_WRONLY | HostIoOpenFlags::O_RDWR) {
            return Err(HostIoError::Errno(HostIoErrno::EROFS));
        }
        let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(OsStr::from_bytes(path))?;
        let handle = self.files.keys().next_back().map_or(1, |last| last + 1);
        self.files.insert(handle, file);
        Ok(handle)
    }
}

impl HostIoPread for Guest<'_> {
    fn pread(&mut self, handle: u32, most: usize, offset: u64, buffer: &mut [u8]) -> HostIoResult<usize, Self> {
        let file = self.files.get(&handle);
        let length = most.min(buffer.len());
        Ok(file.ok_or(HostIoError::Errno(HostIoErrno::EBADF))?.read_at(&mut buffer[..length], offset)?)
    }
}

impl HostIoClose for Guest<'_> {
    fn close(&mut self, handle: u32) -> HostIoResult<(), Self> {
        self.files.remove(&handle).map(drop).ok_or(HostIoError::Errno(HostIoErrno::EBADF))
    }
}
