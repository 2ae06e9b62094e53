//! The file that all the processes of a guest add their results to.

use std::io::ErrorKind;

use plait_runtime::linux::OutputFile;

use crate::startup::fail_at_once;

/// It holds no descriptor, so the guest can neither see it nor close it.
#[derive(Clone)]
pub struct Output {
    file: OutputFile,
    destination: Destination,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Destination {
    /// The file that the user named.
    Final,
    /// A temporary file, which goes when the first process has ended.
    ForSummary,
}

impl Output {
    pub(crate) fn new(file: OutputFile, destination: Destination) -> Output {
        Output { file, destination }
    }

    /// Adds to the end of the file in one piece, whatever other threads and processes are adding. If it cannot, the
    /// process says why and exits with 125. Each call opens the file, so make few and large ones.
    pub fn append(&self, contents: &[u8]) {
        match self.file.append(contents) {
            Ok(()) => {}
            Err(error) if error.kind() == ErrorKind::NotFound && self.destination == Destination::ForSummary => {
                log::warn!(
                    "process {} is left out: it has outlived the first, or changed its root",
                    std::process::id()
                );
            }
            Err(error) => {
                log::error!("cannot write {:?}: {error}", self.file.path());
                fail_at_once()
            }
        }
    }
}
