//! Makes a process fit to become a guest, before it reads its command line.

use std::io::{IsTerminal, Write};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use plait_runtime::linux::{OWN_FAILURE, OutputFile, leave_stack_to_guest, on_fatal_instruction};

use crate::failure::Failure;
use crate::files::{STDERR, STDOUT, print};

static INHERITED_SIGPIPE_IGNORED: AtomicBool = AtomicBool::new(false);
static INHERITED_CLOSED: [AtomicBool; 3] = [const { AtomicBool::new(false) }; 3];

/// The C library calls this before Rust's start-up.
#[used]
#[unsafe(link_section = ".init_array")]
static BEFORE_MAIN: extern "C" fn() = note_inheritance;

extern "C" fn note_inheritance() {
    let mut streams = [0, 1, 2].map(|fd| libc::pollfd { fd, events: 0, revents: 0 });
    // SAFETY: all zeros is a valid `sigaction`, and the calls only fill in the locals that they are given.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        if libc::sigaction(libc::SIGPIPE, std::ptr::null(), &mut action) == 0 {
            INHERITED_SIGPIPE_IGNORED.store(action.sa_sigaction == libc::SIG_IGN, Relaxed);
        }
        if libc::poll(streams.as_mut_ptr(), streams.len() as libc::nfds_t, 0) > 0 {
            for (stream, is_closed) in streams.iter().zip(&INHERITED_CLOSED) {
                is_closed.store(stream.revents & libc::POLLNVAL != 0, Relaxed);
            }
        }
    }
}

/// Rust's start-up ignores SIGPIPE and opens `/dev/null` for closed standard streams. The guest must inherit neither.
pub(crate) fn undo_rusts_startup() -> std::io::Result<()> {
    // SAFETY: no handler is installed, and the streams were closed to begin with.
    let failed = unsafe {
        let mut closed = (0..).zip(&INHERITED_CLOSED).filter(|(_, is_closed)| is_closed.load(Relaxed));
        !INHERITED_SIGPIPE_IGNORED.load(Relaxed) && libc::signal(libc::SIGPIPE, libc::SIG_DFL) == libc::SIG_ERR
            || closed.any(|(descriptor, _)| libc::close(descriptor) != 0)
    };
    if failed { Err(std::io::Error::last_os_error()) } else { Ok(()) }
}

/// Parses the command line with `parse`, and exits with the status that `execute` gives for it.
pub fn start<Command>(
    parse: impl Fn() -> Result<Command, clap::Error>,
    execute: impl Fn(Command) -> Result<i32, Failure>,
) -> ! {
    leave_stack_to_guest(|| {
        start_logging();
        exit_on_panic();
        on_fatal_instruction(crate::too_new::explain);
        match parse() {
            Ok(command) => execute(command).unwrap_or_else(|failure| {
                // If it cannot be told, the status still says that something failed.
                let _ = OutputFile::checked_earlier(STDERR.as_ref())
                    .write(format!("plait: {}\n", failure.message).as_bytes());
                failure.status
            }),
            Err(message) => {
                show(&message);
                if message.use_stderr() { OWN_FAILURE } else { 0 }
            }
        }
    })
}

/// Prints help, the version or a mistake in the command line.
fn show(message: &clap::Error) {
    let (stream, is_terminal) = match message.use_stderr() {
        true => (STDERR, std::io::stderr().is_terminal()),
        false => (STDOUT, std::io::stdout().is_terminal()),
    };
    // clap adds colours, but does not notice a closed stream.
    if !is_terminal || message.print().is_err() {
        print(stream, &message.render().to_string());
    }
}

/// A tool may have set up a logger of its own, which then stays.
fn start_logging() {
    let _ = env_logger::Builder::from_env(env_logger::Env::new().filter_or("PLAIT_LOG", "warn"))
        .format(|out, record| writeln!(out, "plait: {}: {}", record.level().as_str().to_lowercase(), record.args()))
        .try_init();
}

/// An abort would raise a signal that the guest may be handling, and unwinding would end only one thread.
fn exit_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        fail_at_once()
    }));
}

pub(crate) fn fail_at_once() -> ! {
    // SAFETY: nothing runs afterwards.
    unsafe { libc::_exit(OWN_FAILURE) }
}
