//! What the host's CPU can execute.

use std::arch::asm;
use std::arch::x86_64::__cpuid;
use std::sync::LazyLock;

use plait_frontend::features::{Feature, Features};
use plait_frontend::state::FloatState;

pub fn features() -> Features {
    static FEATURES: LazyLock<Features> = LazyLock::new(detect);
    *FEATURES
}

fn detect() -> Features {
    use Feature::*;
    const HWCAP2_FSGSBASE: libc::c_ulong = 2;
    #[allow(unused_unsafe, reason = "older compilers call `__cpuid` unsafe")]
    // SAFETY: every x86-64 CPU has this leaf, and `getauxval` has no preconditions.
    let (extended, kernel_allows) = unsafe { (__cpuid(0x8000_0001), libc::getauxval(libc::AT_HWCAP2)) };
    let mut features = Features::BASELINE;
    let mut add_if = |feature, is_present| {
        if is_present {
            features = features.with(&[feature]);
        }
    };
    let has_rdtscp = extended.edx & 1 << 27 != 0;
    add_if(LahfSahf, extended.ecx & 1 != 0);
    add_if(Rdtscp, has_rdtscp);
    // It is carried out with `rdtscp`.
    add_if(Rdpid, has_rdtscp);
    add_if(FsGsBase, kernel_allows & HWCAP2_FSGSBASE != 0);
    macro_rules! ask_std {
        ($($feature:ident $name:tt)*) => { $(add_if($feature, is_x86_feature_detected!($name));)* };
    }
    ask_std! {
        CompareExchange16 "cmpxchg16b" Popcnt "popcnt" Sse3 "sse3" Ssse3 "ssse3" Sse41 "sse4.1" Sse42 "sse4.2"
        Aes "aes" Pclmul "pclmulqdq" Avx "avx" Avx2 "avx2" Bmi1 "bmi1" Bmi2 "bmi2" F16c "f16c" Fma "fma"
        Lzcnt "lzcnt" Movbe "movbe" Xsave "xsave" Adx "adx" Sha "sha" Rdrand "rdrand" Rdseed "rdseed"
    }
    features
}

/// What the host's `fxsave` writes after an x87 instruction.
static SAVED: LazyLock<FloatState> = LazyLock::new(|| {
    let mut state = FloatState::default();
    // SAFETY: a `FloatState` has the size and alignment of an image, any bits make a valid one, and the x87 is left reset.
    unsafe { asm!("fninit", "fld1", "fxsave64 [{}]", "fninit", in(reg) &raw mut state, clobber_abi("C")) };
    state
});

/// Whether `loop` is as quick as any other branch, as it is on AMD's processors and not on Intel's.
pub(super) fn has_fast_loop() -> bool {
    #[allow(unused_unsafe, reason = "older compilers call `__cpuid` unsafe")]
    // SAFETY: every x86-64 CPU has this leaf.
    static FAST: LazyLock<bool> = LazyLock::new(|| unsafe { __cpuid(0) }.ebx.to_le_bytes() == *b"Auth");
    *FAST
}

/// All about the host that the JIT's code depends on.
pub(crate) fn fingerprint() -> impl std::fmt::Debug {
    (features(), has_fast_loop(), always_saves_x87_pointers())
}

/// The bits of MXCSR that may be set. The guest's `ldmxcsr` is the host's, so they are the guest's too.
pub(crate) fn mxcsr_mask() -> u32 {
    SAVED.mxcsr_mask
}

/// Whether its images have the x87's last opcode and pointers even when no exception is pending. AMD's do not.
pub(crate) fn always_saves_x87_pointers() -> bool {
    SAVED.instruction_pointer != 0
}
