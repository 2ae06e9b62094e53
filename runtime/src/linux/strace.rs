//! Logs the guest's system calls and signals to stderr, one line each.

use std::ffi::OsString;

use super::output::stream;
use super::syscalls::{Argument, Signature};
use super::{Ending, Errno, OutputFile, SignalInfo, Syscall, SyscallResult, Thread, Tool, guest_memory, kernel};
use crate::dispatcher::Needs;

/// The most that is shown of a buffer.
const SHOWN_BYTES: u64 = 32;

pub struct Strace;

impl Tool for Strace {
    fn needs(&self) -> Needs {
        Needs::EVERY_SYSCALL
    }

    fn before_syscall(&self, _: &mut Thread, call: &Syscall) -> Option<SyscallResult> {
        if matches!(call.number, libc::SYS_exit | libc::SYS_exit_group | libc::SYS_execve | libc::SYS_execveat) {
            print(format!("{} ...", describe(call, None)));
        }
        None
    }

    fn after_syscall(&self, _: &mut Thread, call: &Syscall, outcome: SyscallResult) {
        let result = match outcome {
            Ok(value) if value > u32::MAX.into() || matches!(call.number, libc::SYS_brk | libc::SYS_mmap) => {
                format!("{value:#x}")
            }
            Ok(value) => value.to_string(),
            Err(Errno::RESTART) => "? (to be restarted)".to_owned(),
            Err(error) => format!("-{} ({error})", error.0),
        };
        print(format!("{} = {result}", describe(call, outcome.ok())));
    }

    fn before_signal(&self, thread: &mut Thread, signal: &SignalInfo) -> bool {
        print(format!("--- signal {}, code {}, at {:#x} ---", signal.number(), signal.code(), thread.cpu.regs.rip));
        true
    }

    fn before_exec(&self, _: &mut Thread, relaunch: &mut Vec<OsString>) {
        relaunch.push("--strace".into());
    }

    fn ending(&self, _: &mut Thread, ending: Ending) {
        print(match ending {
            Ending::Exit(status) => format!("+++ exited with {} +++", status & 0xff),
            Ending::Signal(signal) => format!("+++ killed by signal {signal} +++"),
        });
    }
}

fn describe(call: &Syscall, result: Option<u64>) -> String {
    let Some(signature) = Signature::of(call.number) else {
        return format!("syscall_{}({})", call.number, call.args.map(|value| format!("{value:#x}")).join(", "));
    };
    let arguments = signature.arguments().enumerate().map(|(index, kind)| {
        let value = call.args[index];
        let text = match kind {
            Argument::Integer => Some((value as i32).to_string()),
            Argument::Size => Some((value as i64).to_string()),
            Argument::String => string(value),
            Argument::Bytes => bytes(value, call.args[index + 1]),
            Argument::OutBytes => result.and_then(|length| bytes(value, length.min(call.args[index + 1]))),
            _ => None,
        };
        text.unwrap_or_else(|| format!("{value:#x}"))
    });
    format!("{}({})", signature.name, arguments.collect::<Vec<_>>().join(", "))
}

fn string(address: u64) -> Option<String> {
    let mut buffer = [0; libc::PATH_MAX as usize];
    Some(format!("\"{}\"", guest_memory::read_string(address, &mut buffer).ok()?.to_bytes().escape_ascii()))
}

fn bytes(address: u64, length: u64) -> Option<String> {
    let mut shown = vec![0; length.min(SHOWN_BYTES) as usize];
    guest_memory::read(address, &mut shown).ok()?;
    Some(format!("\"{}\"{}", shown.escape_ascii(), if length > SHOWN_BYTES { "..." } else { "" }))
}

/// One write for each line keeps threads apart, without a lock that a fork could leave held.
fn print(text: String) {
    let line = format!("[{}] {text}\n", kernel::thread_id());
    match stream::write_all(libc::STDERR_FILENO, line.as_bytes()) {
        // Many programs close stderr as they end, which is no failure of theirs or plait's.
        Err(error) if error.raw_os_error() != Some(libc::EBADF) => {
            OutputFile::checked_earlier("/dev/stderr".as_ref()).fail(&error)
        }
        _ => {}
    }
}
