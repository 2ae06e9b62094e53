//! Writes a tool's result whole or not at all, holding no descriptor while the guest runs.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::kernel;

#[derive(Clone, Debug)]
pub struct OutputFile {
    /// Absolute, because the guest may change directory.
    path: PathBuf,
}

impl OutputFile {
    /// Checks now that `path` can be written later.
    pub fn new(path: &Path) -> io::Result<OutputFile> {
        let path = match fs::metadata(path) {
            Ok(metadata) if metadata.is_dir() => return Err(io::Error::from_raw_os_error(libc::EISDIR)),
            Ok(metadata) if metadata.is_file() => fs::canonicalize(path)?,
            _ => std::path::absolute(path)?,
        };
        let output = OutputFile { path };
        if !output.is_stream() {
            fs::File::create(output.draft())?;
            fs::remove_file(output.draft())?;
        }
        Ok(output)
    }

    /// For a path that an earlier plait has checked, before the guest changed what it may do.
    pub fn checked_earlier(path: &Path) -> OutputFile {
        OutputFile { path: path.to_owned() }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn write(&self, contents: &[u8]) -> io::Result<()> {
        if self.is_stream() {
            return self.append(contents);
        }
        let draft = self.draft();
        fs::write(&draft, contents).and_then(|()| fs::rename(&draft, &self.path)).inspect_err(|_| {
            let _ = fs::remove_file(&draft);
        })
    }

    /// Adds to the end in one write, so that the threads and processes which share a file do not cut into each other.
    pub fn append(&self, contents: &[u8]) -> io::Result<()> {
        fs::File::options().append(true).open(&self.path)?.write_all(contents)
    }

    /// A device or a pipe must be written to, not replaced.
    fn is_stream(&self) -> bool {
        fs::metadata(&self.path).is_ok_and(|metadata| !metadata.is_file())
    }

    fn draft(&self) -> PathBuf {
        self.path.with_file_name(format!(".plait-{}.part", kernel::thread_id()))
    }
}
