//! Runs random bytes as guest code, with system calls refused. The engines must neither panic nor hang.
//!
//! The guest's registers point into its own pages, among them the code, so it also rewrites itself.

use std::ffi::{c_int, c_void};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use fastrand::Rng;
use plait_frontend::ir::{Event, Reg, flag};
use plait_frontend::state::Registers;
use plait_runtime::assists::{Level, Model};
use plait_runtime::cpu::Cpu;
use plait_runtime::dispatcher::{Dispatcher, EngineKind, Options, Standalone, StopReason};
use plait_runtime::host;
use plait_translator::machine::Machine;

const CASES: u64 = 150;
/// How often a case is restarted after it has stopped.
const STARTS: usize = 40;
const PAGE: u64 = 4096;
/// Far from anything of the test's own, even for a guest that adds and scales these addresses.
const CODE: u64 = 0x1000_0000;
const DATA: u64 = CODE + PAGE;
const BYTES: u64 = 4 * PAGE;
const CODE_BYTES: u64 = 160;
/// An endless loop is interrupted after a tick. An dispatcher has hung if it ignores this many.
const TICK: Duration = Duration::from_millis(2);
const PATIENCE: u32 = 60_000;

static STOPS: AtomicU64 = AtomicU64::new(0);

extern "C" fn interrupt(_: c_int, _: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes a context to a handler that has SA_SIGINFO.
    host::interrupt(unsafe { &mut *context.cast() });
}

/// Interrupts the calling thread whenever it has not stopped for a tick, until `attention` has no other owner.
fn watch(attention: Arc<AtomicBool>) -> std::thread::JoinHandle<()> {
    // SAFETY: all zeros is a valid `sigaction`, and the handler has the signature that SA_SIGINFO asks for.
    let watched = unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        (action.sa_sigaction, action.sa_flags) = (interrupt as *const () as usize, libc::SA_SIGINFO);
        libc::sigaction(libc::SIGUSR1, &action, std::ptr::null_mut());
        libc::gettid()
    };
    std::thread::spawn(move || {
        let mut ignored = 0;
        while Arc::strong_count(&attention) > 1 {
            let before = STOPS.load(Relaxed);
            std::thread::sleep(TICK);
            ignored = if STOPS.load(Relaxed) == before { ignored + 1 } else { 0 };
            if ignored > PATIENCE {
                eprintln!("the dispatcher hung after {before} stops");
                std::process::abort();
            } else if ignored > 0 {
                attention.store(true, Relaxed);
                // SAFETY: it only sends a signal, which has a handler, to a thread of this process.
                unsafe { libc::syscall(libc::SYS_tgkill, libc::getpid(), watched, libc::SIGUSR1) };
            }
        }
    })
}

fn write_random_code(dispatcher: &Dispatcher, random: &mut Rng) -> u64 {
    const ESCAPES: [&[u8]; 8] =
        [&[0x0f], &[0x48], &[0x66, 0x0f], &[0x66, 0x0f, 0x38], &[0xc5], &[0xc4, 0xe2], &[0xf3], &[0x0f, 0x05]];
    // Some of it runs on into the data, which cannot be executed.
    let (start, mut bytes) = (DATA - CODE_BYTES - random.u64(..2) * 64, Vec::new());
    while bytes.len() < CODE_BYTES as usize {
        bytes.extend(ESCAPES.get(random.usize(..8 * ESCAPES.len())).copied().unwrap_or_default());
        bytes.push(random.u8(..));
    }
    let everything = libc::PROT_READ | libc::PROT_WRITE | libc::PROT_EXEC;
    let mut space = dispatcher.address_space();
    space.release_for_write(CODE..DATA);
    // SAFETY: the page is mapped and writable, and no guest is running.
    unsafe { (start as *mut u8).copy_from_nonoverlapping(bytes.as_ptr(), CODE_BYTES as usize) };
    space.mapped(CODE..DATA, everything, false);
    start
}

fn aim(regs: &mut Registers, code: u64, random: &mut Rng) {
    for value in &mut regs.scalars[..16] {
        *value = match random.u8(..16) {
            0 => code + random.u64(..CODE_BYTES),
            1..4 => random.u64(..64),
            _ => DATA + PAGE + 64 * random.u64(..32),
        };
    }
    regs[Reg::CONTROL_FLAGS] &= !flag::TRAP;
    // There are few entrances, so that code turns hot.
    regs.rip = code + 16 * random.u64(..CODE_BYTES / 16);
}

#[test]
fn random_bytes_neither_panic_nor_hang() {
    let options = |kind, machine| {
        let (machine, model) = (Machine::named(machine).unwrap(), Model::new(Level::Max, Vec::new()).unwrap());
        Options { hot_threshold: 1, measures: true, ..Options::new(kind, machine, model) }
    };
    let _handles_faults = Standalone::new(&options(EngineKind::Epic, "host")).unwrap();
    Standalone::map(CODE, &[0; BYTES as usize]).unwrap();
    let mut cpu = Cpu::new();
    let watcher = watch(cpu.attention.clone());

    let mut random = Rng::with_seed(1);
    for (kind, machine) in EngineKind::ALL.into_iter().flat_map(|kind| [(kind, "host"), (kind, "itanium2")]) {
        let (dispatcher, mut refused, mut faults) = (Dispatcher::new(options(kind, machine)).unwrap(), 0, 0);
        for _ in 0..CASES {
            let code = write_random_code(&dispatcher, &mut random);
            cpu.regs = Registers::default();
            for _ in 0..STARTS {
                aim(&mut cpu.regs, code, &mut random);
                cpu.attention.store(false, Relaxed);
                match dispatcher.run(&mut cpu) {
                    StopReason::Event { event: Event::Syscall, .. } => refused += 1,
                    StopReason::Fault(_) => faults += 1,
                    stop => assert_ne!(stop, StopReason::OutOfMemory),
                }
                STOPS.fetch_add(1, Relaxed);
            }
        }
        assert!(refused > 0 && faults > 0 && dispatcher.stats().hot.guest_instructions > 0, "{kind:?} on {machine}");
        dispatcher.address_space().release_for_write(CODE..DATA);
    }
    drop(cpu);
    watcher.join().unwrap();
}
