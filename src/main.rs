//! The `plait` command.
//!
//! Rust's own start-up would ignore SIGPIPE, install signal handlers and reopen closed standard descriptors, all of
//! which the guest would inherit. So the C library calls straight in here.
#![cfg_attr(not(test), no_main)]

mod allocator;
mod commands;

use std::io::Write;

use clap::Parser;
use commands::Cli;
use plait_runtime::linux::OWN_FAILURE;

#[cfg_attr(not(test), unsafe(no_mangle))]
extern "C" fn main() -> ! {
    plait_runtime::linux::leave_stack_to_guest(|| {
        start_logging();
        exit_on_panic();
        match Cli::try_parse() {
            Ok(cli) => cli.execute().unwrap_or_else(|failure| {
                let _ = writeln!(std::io::stderr(), "plait: {}", failure.message);
                failure.status
            }),
            Err(message) => {
                let _ = message.print();
                if message.use_stderr() { OWN_FAILURE } else { 0 }
            }
        }
    })
}

fn start_logging() {
    env_logger::Builder::from_env(env_logger::Env::new().filter_or("PLAIT_LOG", "warn"))
        .format(|out, record| writeln!(out, "plait: {}: {}", record.level().as_str().to_lowercase(), record.args()))
        .init();
}

/// An abort would raise a signal that the guest may be handling, and unwinding would end only one thread.
fn exit_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        // SAFETY: nothing runs afterwards.
        unsafe { libc::_exit(OWN_FAILURE) }
    }));
}
