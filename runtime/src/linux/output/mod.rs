//! Writes a tool's result to a file or a stream, holding no descriptor while the guest runs.

mod keeper;
mod name;
mod replace;
pub(super) mod stream;

use std::fmt::{self, Display, Formatter};
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use keeper::Keeper;

use super::signals::{Action, host};
use super::{OWN_FAILURE, kernel};

#[derive(Clone, Debug)]
pub struct OutputFile {
    /// Absolute, because the guest may change directory; or else a keeper's.
    path: PathBuf,
}

/// How an output is reached. Its path alone says, since that is all that passes through `execve`.
enum Route<'a> {
    Descriptor(RawFd),
    Keeper(Keeper<'a>),
    /// A device, a named pipe or another process's descriptor, which must be written to and not replaced.
    Special,
    File,
}

impl OutputFile {
    /// Checks now that `path` can be written later. `-` is standard output.
    pub fn new(path: &Path) -> io::Result<OutputFile> {
        let output = OutputFile { path: name::resolve(path)? };
        match output.route() {
            Route::Descriptor(descriptor) => stream::check(descriptor)?,
            // Opening and closing a pipe would tell its reader that all had been written.
            Route::Special if !output.is_pipe() => stream::check(output.open()?.as_raw_fd())?,
            Route::File => replace::check(&output.path)?,
            Route::Special | Route::Keeper(_) => {}
        }
        Ok(output)
    }

    /// For the [`path`](Self::path) of one that an earlier plait has checked, before the guest changed what it may do.
    pub fn checked_earlier(path: &Path) -> OutputFile {
        OutputFile { path: path.to_owned() }
    }

    /// Makes it fit to be written from within the guest, which may close or redirect any descriptor. A stream is
    /// then held by another process until this one ends. The caller must be the only thread.
    pub fn out_of_guests_reach(self) -> io::Result<OutputFile> {
        let path = match self.route() {
            Route::Descriptor(descriptor) => Keeper::start(descriptor, &self.path)?,
            Route::Special if self.is_pipe() => Keeper::start(self.open()?.as_raw_fd(), &self.path)?,
            _ => return Ok(self),
        };
        Ok(OutputFile { path })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Replaces a file's contents, whole or not at all, or adds to a stream.
    pub fn write(&self, contents: &[u8]) -> io::Result<()> {
        if self.is_stream() { self.append(contents) } else { replace::replace(&self.path, contents) }
    }

    /// Adds to the end in one write, so that the threads and processes which share a file do not cut into each other.
    pub fn append(&self, contents: &[u8]) -> io::Result<()> {
        match self.route() {
            Route::Descriptor(descriptor) => stream::write(descriptor, contents),
            Route::Keeper(keeper) => keeper.write(contents),
            Route::Special | Route::File => stream::write_and_close(self.open()?, contents),
        }
    }

    /// Ends the process because a write has failed: quietly by SIGPIPE if the reader has gone, as other programs do,
    /// and otherwise with a message and [`OWN_FAILURE`].
    pub fn fail(&self, error: &io::Error) -> ! {
        let ignores_sigpipe = || host::swap_action(libc::SIGPIPE, None).to_words()[0] == Action::IGNORE.to_words()[0];
        if error.kind() == io::ErrorKind::BrokenPipe && !ignores_sigpipe() {
            host::die_by(libc::SIGPIPE);
        }
        let line = format!("plait: cannot write {self}: {error}\n");
        // The guest may have closed stderr, which a keeper still has.
        if !matches!(self.route(), Route::Keeper(keeper) if keeper.complain(&line).is_ok()) {
            // If this fails too, the status has to say it all.
            let _ = stream::write(libc::STDERR_FILENO, line.as_bytes());
        }
        kernel::exit_process(OWN_FAILURE)
    }

    /// Whether a write failed for a full disk or a limit on size.
    pub fn lacked_room(error: &io::Error) -> bool {
        matches!(error.raw_os_error(), Some(libc::ENOSPC | libc::EDQUOT | libc::EFBIG))
    }

    /// Whether what has been written cannot be replaced.
    pub(super) fn is_stream(&self) -> bool {
        !matches!(self.route(), Route::File)
    }

    fn route(&self) -> Route<'_> {
        if let Some(descriptor) = name::descriptor(&self.path) {
            Route::Descriptor(descriptor)
        } else if let Some(keeper) = Keeper::at(&self.path) {
            Route::Keeper(keeper)
        } else if name::is_in_proc(&self.path) || fs::metadata(&self.path).is_ok_and(|metadata| !metadata.is_file()) {
            Route::Special
        } else {
            Route::File
        }
    }

    fn is_pipe(&self) -> bool {
        fs::metadata(&self.path).is_ok_and(|metadata| metadata.file_type().is_fifo())
    }

    fn open(&self) -> io::Result<File> {
        File::options().append(true).custom_flags(libc::O_NOCTTY).open(&self.path)
    }
}

/// Its name in a message.
impl Display for OutputFile {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        match self.route() {
            Route::Descriptor(libc::STDOUT_FILENO) => out.write_str("standard output"),
            Route::Descriptor(libc::STDERR_FILENO) => out.write_str("standard error"),
            Route::Keeper(keeper) => OutputFile::checked_earlier(keeper.stream).fmt(out),
            _ => write!(out, "{:?}", self.path),
        }
    }
}
