//! Makes `/proc/cpuinfo` describe the guest's CPU.
//!
//! The guest's descriptor is turned into one for a file in memory, so it reads the same by any call, and in any program
//! that inherits it.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::path::Path;

use super::executable::FileIdentity;
use crate::assists::Model;
use crate::linux::loader::descriptor_path;
use crate::linux::{Process, kernel};

const PATH: &str = "/proc/cpuinfo";

impl Process {
    /// The guest has just opened a file of that name for reading.
    pub(super) fn replace_cpuinfo(&self, descriptor: RawFd) {
        // A filter might kill the guest for the calls that this takes.
        if self.is_filtered() || FileIdentity::behind(descriptor) != FileIdentity::of(Path::new(PATH)) {
            return;
        }
        let text = fs::read_to_string(PATH).map(|host_text| describe(&self.launch.engine.model, &host_text));
        if let Err(error) = text.and_then(|text| replace(descriptor, &text)) {
            log::warn!("{PATH} describes the host: {error}");
        }
    }
}

/// The host's processors, with their numbers and speeds, as if each were the model.
fn describe(model: &Model, host_text: &str) -> String {
    let values = model.cpuinfo();
    let rewrite = |line: &str| {
        let label = line.split(':').next().unwrap_or_default();
        match values.iter().find(|(key, _)| *key == label.trim_end()) {
            Some((_, value)) => format!("{label}: {value}\n"),
            None => line.to_owned(),
        }
    };
    host_text.split_inclusive('\n').filter(|line| !line.starts_with("vmx flags")).map(rewrite).collect()
}

fn replace(descriptor: RawFd, text: &str) -> io::Result<()> {
    // The write would raise SIGXFSZ.
    if kernel::soft_limit(libc::RLIMIT_FSIZE) < text.len() as u64 {
        return Err(io::ErrorKind::FileTooLarge.into());
    }
    let checked = |result: i32| if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) };
    // SAFETY: the name is a string, and nothing else owns the new descriptor.
    let mut file = unsafe { File::from_raw_fd(checked(libc::memfd_create(c"cpuinfo".as_ptr(), libc::MFD_CLOEXEC))?) };
    file.write_all(text.as_bytes())?;
    let read_only = File::open(descriptor_path(&file.as_raw_fd()))?;
    // SAFETY: the descriptor is the guest's, which has not been told of it yet.
    unsafe {
        let closes_on_exec = checked(libc::fcntl(descriptor, libc::F_GETFD))? & libc::FD_CLOEXEC != 0;
        checked(libc::dup3(read_only.as_raw_fd(), descriptor, if closes_on_exec { libc::O_CLOEXEC } else { 0 }))?;
    }
    Ok(())
}
