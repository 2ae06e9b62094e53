//! Why a program cannot be started.

use std::path::{Path, PathBuf};
use std::{fmt, io};

use crate::linux::{Errno, OWN_FAILURE};

#[derive(Debug)]
pub enum Cause {
    /// What `execve` itself would say.
    Refused(Errno),
    Directory,
    Unreadable(Errno),
    UnknownFormat,
    ThirtyTwoBit,
    Foreign(u16),
    Truncated,
    Malformed(&'static str),
    Privileged,
    Interpreter(PathBuf, Box<Cause>),
    NoRoom(Errno),
    Dispatcher(io::Error),
}

impl Cause {
    /// Whether the kernel may be able to run what plait cannot.
    pub fn is_plaits_limit(&self) -> bool {
        match self {
            Cause::Interpreter(_, cause) => cause.is_plaits_limit(),
            _ => matches!(self, Cause::Unreadable(_) | Cause::ThirtyTwoBit | Cause::Foreign(_) | Cause::Privileged),
        }
    }

    fn exit_status(&self) -> i32 {
        match self {
            Cause::Refused(Errno(libc::ENOENT)) => 127,
            Cause::Interpreter(_, cause) => cause.exit_status(),
            Cause::Dispatcher(_) => OWN_FAILURE,
            _ => 126,
        }
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Cause::Refused(errno) => write!(out, "{errno}"),
            Cause::Directory => write!(out, "Is a directory"),
            Cause::Unreadable(errno) => write!(out, "cannot be read: {errno}"),
            Cause::UnknownFormat => write!(out, "neither an ELF executable nor a #! script"),
            Cause::ThirtyTwoBit => write!(out, "a 32-bit ELF file, and plait translates only x86-64"),
            Cause::Foreign(machine) => {
                write!(out, "an ELF file for another architecture ({}), not x86-64", machine_name(*machine))
            }
            Cause::Truncated => write!(out, "truncated ELF file"),
            Cause::Malformed(what) => write!(out, "malformed ELF file: {what}"),
            Cause::Privileged => write!(out, "gains privileges when run, which translated code cannot"),
            Cause::Interpreter(path, cause) => write!(out, "interpreter {path:?}: {cause}"),
            Cause::NoRoom(errno) => write!(out, "cannot be mapped into memory: {errno}"),
            Cause::Dispatcher(error) => write!(out, "cannot start the engine: {error}"),
        }
    }
}

fn machine_name(machine: u16) -> String {
    use object::elf::*;
    const NAMES: [(u16, &str); 7] = [
        (EM_AARCH64, "AArch64"),
        (EM_ARM, "Arm"),
        (EM_IA_64, "Itanium"),
        (EM_MIPS, "MIPS"),
        (EM_PPC64, "PowerPC"),
        (EM_RISCV, "RISC-V"),
        (EM_S390, "s390"),
    ];
    NAMES
        .iter()
        .find(|(number, _)| *number == machine)
        .map_or(format!("machine {machine}"), |(_, name)| name.to_string())
}

#[derive(Debug)]
pub struct LoadError {
    path: Option<PathBuf>,
    pub(in crate::linux) cause: Cause,
}

impl LoadError {
    pub(in crate::linux) fn new(path: &Path, cause: Cause) -> LoadError {
        LoadError { path: Some(path.to_owned()), cause }
    }

    pub(in crate::linux) fn engine(error: io::Error) -> LoadError {
        LoadError { path: None, cause: Cause::Dispatcher(error) }
    }

    /// 127 for a missing program and 126 for one that cannot run, as with `env`; 125 for a failure of plait's own.
    pub fn exit_status(&self) -> i32 {
        self.cause.exit_status()
    }
}

impl fmt::Display for LoadError {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match &self.path {
            Some(path) => write!(out, "{path:?}: {}", self.cause),
            None => self.cause.fmt(out),
        }
    }
}

impl std::error::Error for LoadError {}
