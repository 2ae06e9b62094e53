//! Says what to run and how, and starts it.

use std::ffi::OsString;
use std::os::fd::RawFd;
use std::path::PathBuf;

use super::cached_objects::CachedObjects;
use super::loader::{self, LoadError, Program};
use super::{Process, Thread, Tools, heap, own_memory};
use crate::disk_cache::DiskCache;
use crate::dispatcher::Options;

#[derive(Clone)]
pub struct Launch {
    /// The guest's arguments. Unless `resume` is given, the first names the program, which is looked up in `PATH`.
    pub args: Vec<OsString>,
    pub resume: Option<Resume>,
    /// An absolute directory in which the interpreter and libraries are looked for first.
    pub sysroot: Option<PathBuf>,
    pub engine: Options,
    /// Fixes the address layout and `AT_RANDOM`, and hides the vDSO, whose code differs between hosts.
    pub deterministic: bool,
    /// The arguments of plait with which a guest's `execve` carries on: the subcommand and its options, with absolute
    /// paths. The options of [`Resume`] and the guest's arguments follow them.
    pub relaunch: Vec<OsString>,
}

/// The program that a guest's `execve` has already found and opened.
#[derive(Clone, Debug)]
pub struct Resume {
    pub descriptor: RawFd,
    /// The path that was given to `execve`.
    pub name: OsString,
}

impl Resume {
    /// The long options that carry the two fields to the new plait.
    pub const DESCRIPTOR_OPTION: &str = "resume-descriptor";
    pub const NAME_OPTION: &str = "resume-name";
}

impl Launch {
    /// Runs the guest as this process, so returns only if it cannot start.
    pub fn start(self, tools: Tools) -> LoadError {
        self.start_cached(tools, None)
    }

    /// The same, and translations are kept in `cache` unless the options or the tools rule that out. Given one, the
    /// [`relaunch`](Self::relaunch) command must take the options that [`DiskCache`] names.
    pub fn start_cached(self, tools: Tools, cache: Option<DiskCache>) -> LoadError {
        let loaded = self.find_program().and_then(|program| {
            if program.is_privileged() {
                return Err(loader::run_natively(&program));
            }
            self.load_program(program, tools, cache)
        });
        match loaded {
            Ok(thread) => thread.run(),
            Err(error) => error,
        }
    }

    /// Maps the guest into this process and makes the calling thread its first, stopped before the first instruction.
    pub fn prepare(self, tools: Tools) -> Result<Thread, LoadError> {
        self.prepare_cached(tools, None)
    }

    /// The same, with a `cache` as for [`start_cached`](Self::start_cached).
    pub fn prepare_cached(self, tools: Tools, cache: Option<DiskCache>) -> Result<Thread, LoadError> {
        let program = self.find_program()?;
        self.load_program(program, tools, cache)
    }

    fn find_program(&self) -> Result<Program, LoadError> {
        match &self.resume {
            Some(resume) => Program::resume(resume, self.args.clone()),
            None => Program::search(self.args.clone()),
        }
    }

    fn load_program(self, program: Program, tools: Tools, cache: Option<DiskCache>) -> Result<Thread, LoadError> {
        heap::confine();
        let cached_objects = CachedObjects::new(cache, &self, &tools);
        let mut image = loader::load(program, &self, &cached_objects)?;
        let process = Process::new(self, &mut image, tools, cached_objects).map_err(LoadError::engine)?;
        own_memory::keep_spare_mapping();
        Ok(Thread::first(process, &image))
    }
}
