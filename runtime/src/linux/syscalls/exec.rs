//! `execve`: checks the new program while failing is still possible, then starts plait again to run it.
//!
//! The program travels as an open descriptor and everything else on plait's command line, so the environment is the
//! guest's own. What plait cannot load is left to the kernel, which either runs it or knows the right error.

use std::ffi::{CString, OsStr, OsString};
use std::fs::File;
use std::os::fd::{AsRawFd, FromRawFd, IntoRawFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::Syscall;
use super::paths::relative_to;
use crate::linux::guest_memory::{read_string, read_words};
use crate::linux::loader::{Cause, Program, c_string};
use crate::linux::signals::{ASYNCHRONOUS, Action, FAULTS, host, members};
use crate::linux::{Errno, LoadError, Resume, SyscallResult, Thread, kernel, lock};

/// The kernel's limits on one argument, and on all of them under any stack limit.
const USUAL_ARGUMENT_BYTES: usize = 1 << 10;
const MAX_ARGUMENT_BYTES: usize = 128 << 10;
const MAX_TOTAL_BYTES: usize = 6 << 20;
/// Makes `execveat` stop after its checks. Kernels before 6.14 reject it.
const AT_EXECVE_CHECK: u64 = 0x10000;

/// An argument vector, as `execve` takes it.
#[derive(Default)]
pub struct ExecArguments {
    _strings: Vec<CString>,
    pointers: Vec<u64>,
}

impl ExecArguments {
    pub fn new(args: &[OsString]) -> ExecArguments {
        let strings: Vec<_> = args.iter().map(|arg| c_string(arg)).collect();
        let pointers = strings.iter().map(|string| string.as_ptr() as u64).chain([0]).collect();
        ExecArguments { _strings: strings, pointers }
    }

    pub fn pointer(&self) -> u64 {
        kernel::input(self.pointers.as_slice())
    }
}

impl Thread {
    pub(super) fn exec(&mut self, call: &Syscall) -> SyscallResult {
        let [first, second, third, ..] = call.args;
        let request = match call.number {
            libc::SYS_execve => [libc::AT_FDCWD as u64, first, second, third, 0, 0],
            _ => call.args,
        };
        let [_, _, _, environment, flags, _] = request;
        let as_asked = Syscall { number: libc::SYS_execveat, args: request };
        if flags as i32 & !(libc::AT_EMPTY_PATH | libc::AT_SYMLINK_NOFOLLOW) != 0 {
            return self.forward(&as_asked);
        }
        // The kernel's checks include those of security modules. Where it has none to offer, plait's own must do.
        if !self.process.is_filtered() {
            match self.forward(&as_asked.with(4, flags | AT_EXECVE_CHECK)) {
                Ok(_) | Err(Errno(libc::EINVAL | libc::ENOSYS | libc::EPERM)) => {}
                Err(error) => return Err(error),
            }
        }
        let process = self.process;
        let descriptor = self.prepare_relaunch(request)?;
        if !self.shares_parent_memory() {
            process.save_translations();
        }
        // The counts of a child that shares memory stay behind with its parent's.
        let _paused = if self.shares_parent_memory() { None } else { process.report_to(&process.tools) };
        if let Some(descriptor) = descriptor {
            let args = [c"/proc/thread-self/exe".as_ptr() as u64, self.exec_arguments.pointer(), environment];
            let outcome = self.replace_process(&Syscall { number: libc::SYS_execve, args: kernel::padded(args) });
            // SAFETY: the descriptor was opened for this attempt.
            drop(unsafe { File::from_raw_fd(descriptor) });
            if !matches!(outcome, Err(Errno(libc::ENOENT | libc::EACCES))) {
                return outcome;
            }
            log::warn!("plait cannot find itself in /proc; running the next program natively");
        }
        self.replace_process(call)
    }

    /// Fills `exec_arguments` and gives the program's descriptor, or `None` if the call is for the kernel.
    fn prepare_relaunch(&mut self, [directory, path, args, _, flags, _]: [u64; 6]) -> Result<Option<RawFd>, Errno> {
        let mut buffer = [0; libc::PATH_MAX as usize];
        let path = Path::new(OsStr::from_bytes(read_string(path, &mut buffer)?.to_bytes()));
        if path.as_os_str().is_empty() && flags as i32 & libc::AT_EMPTY_PATH == 0 {
            return Err(Errno(libc::ENOENT));
        }
        let directory = if path.is_absolute() { libc::AT_FDCWD } else { directory as RawFd };
        if flags as i32 & libc::AT_SYMLINK_NOFOLLOW != 0
            && !path.as_os_str().is_empty()
            && relative_to(directory, path).is_symlink()
        {
            return Err(Errno(libc::ELOOP));
        }
        let opened = self.open_program(directory, path, read_arguments(args)?);
        if let Err(LoadError { cause: Cause::Refused(errno), .. }) = opened {
            return Err(errno);
        }

        let mut command = vec!["plait".into()];
        command.extend_from_slice(&self.process.launch.relaunch);
        command.extend(self.process.disk_cache_args());
        self.process.notify(|tool| tool.before_exec(self, &mut command));
        let (file, name, args) = match opened {
            Ok(opened) => opened,
            Err(error) => {
                if error.cause.is_plaits_limit() {
                    log::warn!("{error}; running it natively");
                }
                return Ok(None);
            }
        };
        let mut name_option = OsString::from(format!("--{}=", Resume::NAME_OPTION));
        name_option.push(name);
        command.extend([
            format!("--{}={}", Resume::DESCRIPTOR_OPTION, file.as_raw_fd()).into(),
            name_option,
            "--".into(),
        ]);
        command.extend(args);
        self.exec_arguments = ExecArguments::new(&command);
        // SAFETY: the call only clears the descriptor's close-on-exec flag.
        unsafe { kernel::call(libc::SYS_fcntl, [file.as_raw_fd() as u64, libc::F_SETFD as u64]) }?;
        Ok(Some(file.into_raw_fd()))
    }

    fn open_program(
        &self,
        directory: RawFd,
        path: &Path,
        args: Vec<OsString>,
    ) -> Result<(File, PathBuf, Vec<OsString>), LoadError> {
        let name = match directory {
            libc::AT_FDCWD => path.to_owned(),
            _ => Path::new("/dev/fd").join(directory.to_string()).iter().chain(path).collect(),
        };
        let behind = self.process.guest_behind(directory, path);
        let found = behind.map_or_else(|| relative_to(directory, path), |program| program.path);
        let count = args.len();
        let (file, args) = Program::open(&found, name.clone(), args)?.commit(self.process.launch.sysroot.as_deref())?;
        let is_script = args.len() > count;
        // SAFETY: the call has no effects.
        if is_script && directory != libc::AT_FDCWD && unsafe { libc::fcntl(directory, libc::F_GETFD) } != 0 {
            // The script's interpreter could not open it, once the descriptor is closed.
            return Err(LoadError::new(&name, Cause::Refused(Errno(libc::ENOENT))));
        }
        Ok((file, name, args))
    }

    /// Makes the call with the guest's true signal state on the host, since that is what the next program inherits.
    fn replace_process(&mut self, call: &Syscall) -> SyscallResult {
        self.set_host_mask(self.signals.mask)?;
        while let Some(signal) = self.signals.caught.take(self.signals.mask) {
            host::requeue(&signal);
        }
        let ignored = |signal: &i32| lock(&self.group.actions).get(*signal).ignores(*signal);
        for signal in members(FAULTS).filter(ignored) {
            host::swap_action(signal, Some(Action::IGNORE));
        }
        let outcome = self.guarded(call.number, &call.args);
        for signal in members(FAULTS) {
            lock(&self.group.actions).reinstall(signal);
        }
        host::set_mask(ASYNCHRONOUS);
        self.call_attention();
        outcome
    }
}

fn read_arguments(address: u64) -> Result<Vec<OsString>, Errno> {
    let too_big = Errno(libc::E2BIG);
    let mut args = Vec::new();
    let mut total = 0;
    // Clearing room for the longest would take a forked child longer than all the rest.
    let mut buffer = vec![0; USUAL_ARGUMENT_BYTES];
    while address != 0
        && let [pointer @ 1..=u64::MAX] = read_words(address + 8 * args.len() as u64)?
    {
        if read_string(pointer, &mut buffer).is_err() {
            buffer.resize(MAX_ARGUMENT_BYTES, 0);
        }
        let arg =
            read_string(pointer, &mut buffer).map_err(|error| if error == Errno::FAULT { error } else { too_big })?;
        total += arg.count_bytes() + 9;
        if total > MAX_TOTAL_BYTES {
            return Err(too_big);
        }
        args.push(OsStr::from_bytes(arg.to_bytes()).to_owned());
    }
    if args.is_empty() {
        // The kernel never leaves a program without an `argv[0]`.
        args.push(OsString::new());
    }
    Ok(args)
}
