//! The file that all the processes of a guest add their results to.

use std::io::ErrorKind;

use plait_runtime::linux::OutputFile;

use crate::Spool;
use crate::startup::fail_at_once;

/// It holds no descriptor, so the guest can neither see it nor close it.
#[derive(Clone)]
pub struct Output {
    file: OutputFile,
    destination: Destination,
}

#[derive(Clone)]
pub(crate) enum Destination {
    /// The file that the user named.
    Final,
    /// A temporary file, which goes when the first process has ended.
    ForSummary(Spool),
}

impl Output {
    pub(crate) fn new(file: OutputFile, destination: Destination) -> Output {
        Output { file, destination }
    }

    /// Adds to the end of the file in one piece, whatever other threads and processes are adding. If it cannot, the
    /// process says why and exits with 125. Each call opens the file, so make few and large ones.
    pub fn append(&self, contents: &[u8]) {
        let Err(error) = self.file.append(contents) else { return };
        match (&self.destination, error.kind()) {
            (Destination::ForSummary(_), ErrorKind::NotFound) | (Destination::Final, ErrorKind::ConnectionRefused) => {
                let process = std::process::id();
                log::warn!("process {process} is left out: it has outlived the first, or changed its root or network");
            }
            (Destination::ForSummary(spool), _) if OutputFile::lacked_room(&error) => {
                spool.note_own_loss(&error);
                fail_at_once()
            }
            _ => self.file.fail(&error),
        }
    }
}
