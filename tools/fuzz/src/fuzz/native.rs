//! Runs a test program on the real CPU, and owns the process's fault handlers.
//!
//! A signal frame holds a thread's whole state. So one signal swaps the program's state in, and the trap with which
//! every program ends swaps it out again.

use std::arch::asm;
use std::ffi::{c_int, c_void};
use std::io;
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, Ordering::Relaxed};

use libc::{REG_EFL, REG_RIP, REG_TRAPNO, siginfo_t, ucontext_t};
use plait_frontend::ir::Reg;
use plait_frontend::state::Registers;
use plait_runtime::assists::saved_state::{
    self, AVX, AVX512, Avx512Image, IMAGE_BYTES, Image, LEGACY_BYTES, SSE, UPPER_HALVES, X87,
};
use plait_runtime::host;

use super::final_state::Termination;

const FAULTS: [c_int; 5] = [libc::SIGSEGV, libc::SIGBUS, libc::SIGFPE, libc::SIGILL, libc::SIGTRAP];
const HANDLER_STACK_BYTES: usize = 256 << 10;
/// A run has hung if it sees two ticks, which come after this much processor time.
const TICK_SECONDS: i64 = 2;
/// The part of a frame's legacy image that holds registers. The kernel describes the frame in the rest.
const REGISTER_BYTES: usize = 416;
const EXTENDED_FRAME_MAGIC: (usize, &[u8]) = (464, b"SXPF");
const EXTENDED_FRAME_BYTES: usize = 480;

/// The general registers' indices in a frame, in x86's order.
#[rustfmt::skip]
const GENERAL: [c_int; 16] = {
    use libc::*;
    [
        REG_RAX, REG_RCX, REG_RDX, REG_RBX, REG_RSP, REG_RBP, REG_RSI, REG_RDI,
        REG_R8, REG_R9, REG_R10, REG_R11, REG_R12, REG_R13, REG_R14, REG_R15,
    ]
};

/// The run that is under way.
struct NativeRun<'a> {
    regs: &'a mut Registers,
    components: u64,
    /// The fuzzer's own general registers and segment bases, once the program has been swapped in.
    own: Option<([i64; 23], [u64; 2])>,
    termination: Termination,
}

static RUN: AtomicPtr<NativeRun> = AtomicPtr::new(ptr::null_mut());
static TICKS: AtomicU32 = AtomicU32::new(0);
static ATTENTION: AtomicPtr<AtomicBool> = AtomicPtr::new(ptr::null_mut());

/// Proof that the handlers are installed. They serve only the thread that made it.
pub struct Native {
    components: u64,
    _stays_on_its_thread: std::marker::PhantomData<*const ()>,
}

impl Native {
    /// `attention` is set if an engine hangs. Only these `components` of the state are read back.
    pub fn new(attention: Arc<AtomicBool>, components: u64) -> io::Result<Native> {
        // This looks up the host's layout, which a handler cannot do while FS is the program's.
        Avx512Image::of_host(&[]);
        ATTENTION.store(Arc::into_raw(attention).cast_mut(), Relaxed);
        let stack = vec![0u8; HANDLER_STACK_BYTES].leak();
        let stack = libc::stack_t { ss_sp: stack.as_mut_ptr().cast(), ss_flags: 0, ss_size: HANDLER_STACK_BYTES };
        let tick = libc::timeval { tv_sec: TICK_SECONDS, tv_usec: 0 };
        // SAFETY: the stack is never freed, an all-zero `sigaction` is valid, and the handler has the right signature.
        let failed = unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            action.sa_sigaction = on_signal as *const () as usize;
            action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK | libc::SA_RESTART;
            libc::sigaddset(&mut action.sa_mask, libc::SIGPROF);
            let mut handled = action.sa_mask;
            libc::sigaltstack(&stack, ptr::null_mut()) != 0
                || FAULTS.iter().chain([&libc::SIGPROF]).any(|&signal| {
                    libc::sigaddset(&mut handled, signal) | libc::sigaction(signal, &action, ptr::null_mut()) != 0
                })
                || libc::pthread_sigmask(libc::SIG_UNBLOCK, &handled, ptr::null_mut()) != 0
                || libc::setitimer(
                    libc::ITIMER_PROF,
                    &libc::itimerval { it_interval: tick, it_value: tick },
                    ptr::null_mut(),
                ) != 0
        };
        if failed {
            Err(io::Error::last_os_error())
        } else {
            Ok(Native { components, _stays_on_its_thread: Default::default() })
        }
    }

    /// Runs from `regs.rip` to the first trap. The program must keep to its arena.
    pub fn run(&mut self, regs: &mut Registers) -> Termination {
        TICKS.store(0, Relaxed);
        let mut run = NativeRun { regs, components: self.components, own: None, termination: Termination::Hung };
        RUN.store(ptr::from_mut(&mut run).cast(), Relaxed);
        // SAFETY: the handler comes back after the `int3` with every register that a call must preserve.
        unsafe { asm!("int3", clobber_abi("C")) };
        RUN.store(ptr::null_mut(), Relaxed);
        run.termination
    }
}

/// Thread-local storage is out of reach in here until the fuzzer's FS is back.
extern "C" fn on_signal(signal: c_int, info: *mut siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes these, and `RUN` is set only while `Native::run` waits below the handler.
    let (info, context, run) = unsafe { (&*info, &mut *context.cast::<ucontext_t>(), RUN.load(Relaxed).as_mut()) };
    match run {
        _ if signal == libc::SIGPROF && TICKS.fetch_add(1, Relaxed) == 0 => {}
        Some(run) if run.own.is_some() => run.swap_out(signal, info, context),
        Some(run) if signal == libc::SIGTRAP => run.swap_in(context),
        _ if signal == libc::SIGPROF => {
            // SAFETY: it was leaked before this handler was installed.
            unsafe { &*ATTENTION.load(Relaxed) }.store(true, Relaxed);
            host::interrupt(context);
        }
        _ => {
            let at = context.uc_mcontext.gregs[REG_RIP as usize];
            assert!(host::claim_fault(signal, info, context), "plait itself got signal {signal} at {at:#x}");
        }
    }
}

impl NativeRun<'_> {
    fn swap_in(&mut self, context: &mut ucontext_t) {
        let frame = &mut context.uc_mcontext.gregs;
        let own = *frame;
        for (index, value) in GENERAL.into_iter().zip(self.regs.scalars) {
            frame[index as usize] = value as i64;
        }
        frame[REG_RIP as usize] = self.regs.rip as i64;
        frame[REG_EFL as usize] = self.regs.rflags() as i64;
        put_registers(context, self.regs);
        self.own = Some((own, exchange_bases([self.regs[Reg::FS_BASE], self.regs[Reg::GS_BASE]])));
    }

    fn swap_out(&mut self, signal: c_int, info: &siginfo_t, context: &mut ucontext_t) {
        let Some((own, bases)) = self.own.take() else { return };
        self.regs[Reg::SELECTORS] = take_selectors();
        clear_flags();
        [self.regs[Reg::FS_BASE], self.regs[Reg::GS_BASE]] = exchange_bases(bases);
        let frame = std::mem::replace(&mut context.uc_mcontext.gregs, own).map(|value| value as u64);
        for (index, value) in GENERAL.into_iter().zip(&mut self.regs.scalars) {
            *value = frame[index as usize];
        }
        self.regs.rip = frame[REG_RIP as usize];
        self.regs.set_rflags(frame[REG_EFL as usize]);
        if signal != libc::SIGPROF {
            // SAFETY: every fault has an address.
            let address = unsafe { info.si_addr() } as u64;
            self.termination = Termination::trap(signal, info.si_code, frame[REG_TRAPNO as usize], address);
        }

        let mut image = Image([0; IMAGE_BYTES]);
        let saved = frame_image(context);
        let shared = saved.len().min(IMAGE_BYTES);
        image.0[..shared].copy_from_slice(&saved[..shared]);
        Avx512Image::of_host(saved).restore(self.regs, self.components, AVX512);
        let in_use = if saved.len() > LEGACY_BYTES { u64::from(saved[LEGACY_BYTES]) } else { X87 | SSE };
        image.0[LEGACY_BYTES..saved_state::bytes(0)].fill(0);
        image.0[LEGACY_BYTES] = (in_use & self.components) as u8;
        image.restore(self.regs, self.components, self.components).expect("the kernel's image is valid");
        put_registers(context, &Registers::default());
    }
}

/// The frame's image, as `xsave` or `fxsave` wrote it.
fn frame_image(context: &mut ucontext_t) -> &mut [u8] {
    let start = context.uc_mcontext.fpregs.cast::<u8>();
    // SAFETY: a frame has a legacy image. With the magic number, it has as much as the kernel says.
    unsafe {
        let is_extended = std::slice::from_raw_parts(start.add(EXTENDED_FRAME_MAGIC.0), 4) == EXTENDED_FRAME_MAGIC.1;
        let bytes =
            if is_extended { start.add(EXTENDED_FRAME_BYTES).cast::<u32>().read() as usize } else { LEGACY_BYTES };
        std::slice::from_raw_parts_mut(start, bytes)
    }
}

fn put_registers(context: &mut ucontext_t, regs: &Registers) {
    let (frame, image) = (frame_image(context), Image::of(regs, 0));
    frame[..REGISTER_BYTES].copy_from_slice(&image.0[..REGISTER_BYTES]);
    if frame.len() > LEGACY_BYTES {
        frame[LEGACY_BYTES] |= (X87 | SSE) as u8;
    }
    if frame.len() >= IMAGE_BYTES {
        frame[LEGACY_BYTES] |= AVX as u8;
        frame[UPPER_HALVES].copy_from_slice(&image.0[UPPER_HALVES]);
    }
    Avx512Image::of(regs).write_for_host(frame);
}

/// Sets the bases of FS and GS, which signal frames leave out, and returns the old ones.
fn exchange_bases(new: [u64; 2]) -> [u64; 2] {
    const ARCH_SET_GS: c_int = 0x1001;
    const ARCH_SET_FS: c_int = 0x1002;
    const ARCH_GET_FS: c_int = 0x1003;
    const ARCH_GET_GS: c_int = 0x1004;
    const GET_AND_SET: [(c_int, c_int); 2] = [(ARCH_GET_FS, ARCH_SET_FS), (ARCH_GET_GS, ARCH_SET_GS)];
    let mut old = [0; 2];
    for (((get, set), old), new) in GET_AND_SET.into_iter().zip(&mut old).zip(new) {
        // SAFETY: the callers use neither segment while it is the program's.
        unsafe {
            libc::syscall(libc::SYS_arch_prctl, get, ptr::from_mut(old));
            libc::syscall(libc::SYS_arch_prctl, set, new);
        }
    }
    old
}

/// Returning from a handler keeps its NT and ID, and not the frame's.
fn clear_flags() {
    // SAFETY: compiled code expects none of the flags that a program can change to be set.
    unsafe { asm!("push 0", "popfq") };
}

/// Reads the selectors as [`Reg::SELECTORS`] has them, and clears ES and DS.
fn take_selectors() -> u64 {
    let [es, ds, fs, gs]: [u64; 4];
    // SAFETY: 64-bit code makes no use of ES and DS.
    unsafe {
        asm!(
            "mov {0:e}, es", "mov {1:e}, ds", "mov {2:e}, fs", "mov {3:e}, gs", "mov es, {4:e}", "mov ds, {4:e}",
            out(reg) es, out(reg) ds, out(reg) fs, out(reg) gs, in(reg) 0, options(nomem, nostack),
        );
    }
    es | ds << 16 | fs << 32 | gs << 48
}
