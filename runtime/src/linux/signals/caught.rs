//! Catches host signals and keeps them until their thread can act on them.

use std::ffi::c_void;
use std::mem::MaybeUninit;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use super::{ASYNCHRONOUS, FAULTS, SignalInfo, bit, host, interrupt, refused_writes};
use crate::fail;
use crate::host::{self as back_end, syscall};
use crate::linux::{Errno, kernel};

const STACK_WORDS: usize = 8 << 10;

pub struct CaughtSignals {
    slots: Box<Slots>,
    /// The host's alternate stack. The word after it points to `slots`, which lets the handler find them without
    /// thread-local storage: a `vfork` child has none of its own.
    stack: Box<[MaybeUninit<u64>]>,
}

struct Slots {
    attention: Arc<AtomicBool>,
    held: AtomicU64,
    ever_held: AtomicU64,
    information: [[AtomicU64; 16]; 64],
}

impl CaughtSignals {
    pub fn new(attention: Arc<AtomicBool>) -> CaughtSignals {
        let information = [const { [const { AtomicU64::new(0) }; 16] }; 64];
        let slots = Box::new(Slots { attention, held: AtomicU64::new(0), ever_held: AtomicU64::new(0), information });
        let mut stack = Box::new_uninit_slice(STACK_WORDS + 1);
        stack[STACK_WORDS].write(kernel::input(&*slots));
        CaughtSignals { slots, stack }
    }

    /// Makes the calling thread's handler keep signals here, and blocks all but faults. The thread must block every signal
    /// before dropping it.
    pub fn attach(&mut self) {
        let (start, bytes) = (kernel::output(&mut *self.stack), 8 * STACK_WORDS as u64);
        // SAFETY: the memory is used for nothing else.
        if unsafe { syscall::set_signal_stack_and_mask(start..start + bytes, ASYNCHRONOUS) } {
            return;
        }
        // SAFETY: as above.
        if let Err(error) = unsafe { kernel::call(libc::SYS_sigaltstack, [kernel::input(&[start, 0, bytes])]) } {
            fail(format_args!("cannot give a thread a stack for signals: {error}"));
        }
        host::set_mask(ASYNCHRONOUS);
    }

    pub fn held(&self) -> u64 {
        self.slots.held.load(SeqCst)
    }

    pub(super) fn wants_attention(&self) -> bool {
        self.slots.attention.load(SeqCst)
    }

    pub fn ever_held(&self) -> u64 {
        self.slots.ever_held.load(Relaxed)
    }

    /// Takes the most urgent signal of those in `wanted`: faults, then the lowest number.
    pub fn take(&self, wanted: u64) -> Option<SignalInfo> {
        let ready = self.held() & wanted;
        let index = [ready & FAULTS, ready].into_iter().find(|set| *set != 0)?.trailing_zeros();
        let signal = SignalInfo(self.slots.information[index as usize].each_ref().map(|word| word.load(Relaxed)));
        self.discard(1 << index);
        Some(signal)
    }

    /// Keeps a signal that the guest blocks, and that the host blocks for now.
    pub fn hold(&self, signal: &SignalInfo) {
        self.slots.put(signal);
    }

    pub fn discard(&self, signals: u64) {
        self.slots.held.fetch_and(!signals, SeqCst);
    }
}

impl Slots {
    fn put(&self, signal: &SignalInfo) {
        // Only a fault signal can arrive while one of its kind is held, and those merge.
        if self.held.load(SeqCst) & bit(signal.number()) == 0 {
            let slot = &self.information[signal.number() as usize - 1];
            for (word, value) in slot.iter().zip(signal.0) {
                word.store(value, Relaxed);
            }
            self.ever_held.fetch_or(bit(signal.number()), Relaxed);
            self.held.fetch_or(bit(signal.number()), SeqCst);
        }
    }
}

/// The one host handler.
pub extern "C" fn catch(number: i32, information: &libc::siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes a context that is this handler's to change, and 128 bytes of information.
    let (context, signal) = unsafe {
        (
            &mut *context.cast::<libc::ucontext_t>(),
            SignalInfo(std::ptr::from_ref(information).cast::<[u64; 16]>().read()),
        )
    };
    // A guest may queue itself a signal that looks like a fault, as crash reporters do.
    if signal.is_fault() && !syscall::just_returned(context) {
        if !refused_writes::claim(number, signal.0[2], context) && !back_end::claim_fault(number, information, context)
        {
            crash(&signal, syscall::instruction_pointer(context));
        }
        return;
    }
    if let Some(call) = signal.trapped_call()
        && !back_end::is_in_generated_code(context)
    {
        // The guest's handler knows nothing of plait's own calls, which just fail.
        let is_guests = syscall::just_returned(context) || [libc::SYS_clone, libc::SYS_clone3].contains(&call);
        let error = if is_guests { Errno::TRAPPED } else { Errno::NO_SUCH_CALL };
        syscall::set_result(context, kernel::encode(Err(error)) as i64);
        if !is_guests {
            return;
        }
    }
    let mask = std::ptr::from_mut(&mut context.uc_sigmask).cast::<u64>();
    if context.uc_stack.ss_size == 0 {
        // The thread has nowhere to keep a signal yet. It sets its mask when it has.
        // SAFETY: the kernel's mask is the first word of the C library's.
        unsafe { *mask |= bit(number) };
        return host::requeue(&signal);
    }
    // SAFETY: the mask is as above, and the only alternate stacks are those of `CaughtSignals::attach`.
    let (mask, slots) =
        unsafe { (&mut *mask, &*context.uc_stack.ss_sp.cast::<*const Slots>().add(STACK_WORDS).read()) };
    if !interrupt::is_interrupt(&signal) {
        *mask |= ASYNCHRONOUS;
        slots.put(&signal);
    }
    slots.attention.store(true, SeqCst);
    syscall::abandon(context);
    back_end::interrupt(context);
}

fn crash(signal: &SignalInfo, at: u64) -> ! {
    use std::io::Write;
    // The heap may be what is broken.
    let mut line = std::io::Cursor::new([0; 160]);
    let number = signal.number();
    let address = signal.0[2];
    let _ =
        writeln!(line, "plait: internal error: signal {number} in plait's own code at {at:#x}, address {address:#x}");
    kernel::complain(&line.get_ref()[..line.position() as usize]);
    host::die_by(number)
}
