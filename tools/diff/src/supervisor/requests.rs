//! Hears the signals that ask `plait diff` to end. The guest gets the first, and a moment to end by itself.

use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32};
use std::time::{Duration, Instant};

use crate::checked;

const TIME_TO_END: Duration = Duration::from_secs(2);

static COUNT: AtomicU32 = AtomicU32::new(0);
static LATEST: AtomicI32 = AtomicI32::new(0);
/// A terminal sends it to the whole group, and so to the guest too.
static IS_FROM_TERMINAL: AtomicBool = AtomicBool::new(false);

pub struct Requests {
    passed_on: Option<Instant>,
}

impl Requests {
    pub fn catch() -> io::Result<Requests> {
        COUNT.store(0, SeqCst);
        [libc::SIGHUP, libc::SIGINT, libc::SIGQUIT, libc::SIGTERM].into_iter().try_for_each(catch)?;
        Ok(Requests { passed_on: None })
    }

    pub fn are_repeated() -> bool {
        COUNT.load(SeqCst) > 1
    }

    /// The signal, once the comparison is to end. `guest` must be a child that has not been waited for.
    pub fn due(&mut self, guest: i32) -> Option<i32> {
        let signal = (COUNT.load(SeqCst) > 0).then(|| LATEST.load(SeqCst))?;
        let passed_on = self.passed_on.get_or_insert_with(|| {
            // SAFETY: the call touches no memory.
            let pass_on = || checked(unsafe { libc::kill(guest, signal) });
            if let Some(Err(error)) = (!IS_FROM_TERMINAL.load(SeqCst)).then(pass_on) {
                log::warn!("cannot pass signal {signal} on to the guest: {error}");
            }
            Instant::now()
        });
        (Requests::are_repeated() || passed_on.elapsed() > TIME_TO_END).then_some(signal)
    }
}

fn catch(signal: i32) -> io::Result<()> {
    // SAFETY: all zeros is a valid `sigaction`.
    let mut action: libc::sigaction = unsafe { std::mem::zeroed() };
    // SAFETY: the call fills exactly `action`.
    checked(unsafe { libc::sigaction(signal, std::ptr::null(), &mut action) })?;
    // A handler would leave the guest with the default action where it should inherit "ignore".
    if action.sa_sigaction == libc::SIG_IGN {
        return Ok(());
    }
    action.sa_sigaction = note as *const () as usize;
    action.sa_flags = libc::SA_SIGINFO | libc::SA_RESTART;
    // SAFETY: the handler has the signature that SA_SIGINFO asks for.
    checked(unsafe { libc::sigaction(signal, &action, std::ptr::null_mut()) })
}

extern "C" fn note(signal: i32, information: &libc::siginfo_t, _: *mut libc::c_void) {
    LATEST.store(signal, SeqCst);
    IS_FROM_TERMINAL.store(information.si_code == libc::SI_KERNEL, SeqCst);
    COUNT.fetch_add(1, SeqCst);
}
