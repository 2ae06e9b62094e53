//! Opens what a command reads and writes, and keeps it from writing over its own files.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use plait_runtime::linux::OutputFile;

use crate::failure::Failure;

/// As an input.
pub(crate) const STDIN: &str = "-";
pub const STDOUT: &str = "/dev/stdout";
pub const STDERR: &str = "/dev/stderr";

/// Opens a file, or standard input for `-`.
pub fn open_input(path: &Path) -> io::Result<File> {
    static IS_STDIN_READ: AtomicBool = AtomicBool::new(false);
    if path.as_os_str() != STDIN {
        File::open(path)
    } else if IS_STDIN_READ.swap(true, Relaxed) {
        Err(io::Error::other("only one input can be standard input"))
    } else {
        duplicate(io::stdin().as_fd())
    }
}

fn duplicate(stream: BorrowedFd) -> io::Result<File> {
    stream.try_clone_to_owned().map(File::from)
}

/// Writes all of `contents`, or ends the process.
pub fn write(output: &OutputFile, contents: impl AsRef<[u8]>) {
    output.write(contents.as_ref()).unwrap_or_else(|error| output.fail(&error));
}

/// The same, for [`STDOUT`] or [`STDERR`].
pub fn print(stream: &str, text: &str) {
    write(&OutputFile::checked_earlier(stream.as_ref()), text);
}

#[derive(PartialEq)]
enum Identity {
    Existing { device: u64, inode: u64 },
    Future(PathBuf),
}

impl Identity {
    /// A terminal or `/dev/null` has none, since it keeps nothing that could be lost.
    fn of(file: &Metadata) -> Option<Identity> {
        (!file.file_type().is_char_device()).then(|| Identity::Existing { device: file.dev(), inode: file.ino() })
    }

    /// Only regular files count: one socket may well be both standard input and output.
    fn of_regular(file: io::Result<Metadata>) -> Option<Identity> {
        Identity::of(&file.ok().filter(Metadata::is_file)?)
    }

    fn of_stream(stream: BorrowedFd) -> Option<Identity> {
        Identity::of_regular(duplicate(stream).and_then(|file| file.metadata()))
    }
}

/// The files that a command has so far, each with what a message calls it.
#[derive(Default)]
pub struct Files {
    taken: Vec<(Identity, String)>,
    /// An earlier plait has checked the outputs, and a guest's `execve` started this one.
    is_resumed: bool,
}

impl Files {
    pub(crate) fn resumed() -> Files {
        Files { is_resumed: true, ..Files::default() }
    }

    pub fn reading(mut self, path: impl AsRef<Path>) -> Files {
        let path = path.as_ref();
        let input = if path.as_os_str() == STDIN {
            Identity::of_stream(io::stdin().as_fd()).zip(Some("standard input".into()))
        } else {
            Identity::of_regular(fs::metadata(path)).zip(Some(format!("the input {path:?}")))
        };
        self.taken.extend(input);
        self
    }

    /// Adds the guest's standard input, unless the user has already sent its output there.
    pub(crate) fn with_guests_input(self) -> Files {
        let outputs = [io::stdout().as_fd(), io::stderr().as_fd()].map(Identity::of_stream);
        if outputs.contains(&Identity::of_stream(io::stdin().as_fd())) { self } else { self.reading(STDIN) }
    }

    /// Refuses a path that cannot be written, or that is one of the other files, before any work is done.
    pub fn output(&mut self, path: impl AsRef<Path>) -> Result<OutputFile, Failure> {
        let path = path.as_ref();
        if self.is_resumed {
            return Ok(OutputFile::checked_earlier(path));
        }
        let output = OutputFile::new(path).map_err(|error| refusal(path, error))?;
        let identity = match fs::metadata(output.path()) {
            Ok(metadata) => Identity::of(&metadata),
            Err(_) => Some(Identity::Future(output.path().to_owned())),
        };
        if let Some((_, other)) = self.taken.iter().find(|(taken, _)| Some(taken) == identity.as_ref()) {
            return Err(refusal(path, format!("it is the same file as {other}")));
        }
        self.taken.extend(identity.zip(Some(format!("another output, {output}"))));
        Ok(output)
    }

    /// The same, with one of the standard streams for when the user has named no file.
    pub fn output_or(&mut self, path: Option<&Path>, stream: &str) -> Result<OutputFile, Failure> {
        self.output(path.unwrap_or(stream.as_ref()))
    }

    /// The same, for an output that is written from within the guest's process.
    pub fn output_of_guest(&mut self, path: &Path) -> Result<OutputFile, Failure> {
        let output = self.output(path)?;
        if self.is_resumed { Ok(output) } else { output.out_of_guests_reach().map_err(|error| refusal(path, error)) }
    }
}

fn refusal(path: &Path, cause: impl std::fmt::Display) -> Failure {
    Failure::own(format!("cannot write {}: {cause}", OutputFile::checked_earlier(path)))
}
