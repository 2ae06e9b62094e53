//! What the host's CPU can execute.

use std::arch::asm;
use std::arch::x86_64::{__cpuid, __cpuid_count};
use std::sync::{LazyLock, OnceLock};

use plait_frontend::features::{Feature, Features};
use plait_frontend::state::FloatState;

static CAPPED: OnceLock<Features> = OnceLock::new();

/// What the real CPU has, whatever the [`cap`].
pub fn detected() -> Features {
    static DETECTED: LazyLock<Features> = LazyLock::new(|| uncapped().union(detect_cache_control()));
    *DETECTED
}

/// The same, without the few that the JIT never emits. Each `cpuid` is slow under a hypervisor, so a run does without those.
pub(crate) fn uncapped() -> Features {
    static UNCAPPED: LazyLock<Features> = LazyLock::new(detect);
    *UNCAPPED
}

/// What the host is taken to have.
pub(crate) fn native() -> Features {
    if features() == uncapped() { detected() } else { features() }
}

/// What the JIT may emit.
pub fn features() -> Features {
    *CAPPED.get_or_init(|| usable(uncapped()))
}

/// The JIT uses AVX-512 only if the host has all of x86-64-v4's.
fn usable(host: Features) -> Features {
    use Feature::*;
    if host.includes(Features::BASELINE.with(&[Avx512F, Avx512Cd, Avx512Bw, Avx512Dq, Avx512Vl])) {
        host
    } else {
        host.difference(Avx512F.with_dependents())
    }
}

/// Makes the JIT behave as on a host that has no more than `level`, for the rest of the process. It is too late for that
/// once anything has asked for the [`features`].
pub fn cap(level: Features) -> Result<(), String> {
    let wanted = usable(uncapped().shared_with(level));
    let is_in_force = *CAPPED.get_or_init(|| wanted) == wanted;
    is_in_force.then_some(()).ok_or_else(|| "the host's CPU has already been chosen".to_owned())
}

/// What a guest can be given. Emulation needs x86-64-v2.
pub fn runnable() -> Features {
    if features().includes(Features::V2) { Features::MAX } else { features() }
}

/// The real CPU's EAX, EBX, ECX and EDX, or zeros if it has no such leaf.
pub(crate) fn cpuid(leaf: u32, subleaf: u32) -> [u32; 4] {
    #[allow(unused_unsafe, reason = "older compilers call `__cpuid` unsafe")]
    // SAFETY: every x86-64 CPU has the instruction, and answers for any leaf.
    let (limit, answer) = unsafe { (__cpuid(leaf & 0x8000_0000).eax, __cpuid_count(leaf, subleaf)) };
    if leaf <= limit { [answer.eax, answer.ebx, answer.ecx, answer.edx] } else { [0; 4] }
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
    add_if(Prefetchw, extended.ecx & 1 << 8 != 0);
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
        Sse4a "sse4a" Xsavec "xsavec" Gfni "gfni" Vaes "vaes" Vpclmul "vpclmulqdq" AvxVnni "avxvnni"
        Avx512F "avx512f" Avx512Cd "avx512cd" Avx512Bw "avx512bw" Avx512Dq "avx512dq" Avx512Vl "avx512vl"
        Avx512Ifma "avx512ifma" Avx512Vbmi "avx512vbmi" Avx512Vbmi2 "avx512vbmi2" Avx512Vnni "avx512vnni"
        Avx512Bitalg "avx512bitalg" Avx512Vpopcntdq "avx512vpopcntdq" Avx512Bf16 "avx512bf16"
        Avx512Vp2intersect "avx512vp2intersect"
    }
    features
}

fn detect_cache_control() -> Features {
    let [structured, amds] = [7, 0x8000_0008].map(|leaf| cpuid(leaf, 0)[1]);
    let bits = [(Feature::Clflushopt, structured >> 23), (Feature::Clwb, structured >> 24), (Feature::Clzero, amds)];
    bits.into_iter().filter(|(_, bit)| bit & 1 == 1).map(|(feature, _)| feature).collect()
}

static SAVED: LazyLock<FloatState> = LazyLock::new(probe_fxsave);

/// What the host's `fxsave` writes after an x87 instruction. During a call-out the x87 is the guest's, so it is put back.
fn probe_fxsave() -> FloatState {
    let (mut before, mut probed) = Default::default();
    let [before_at, probed_at]: [*mut FloatState; 2] = [&raw mut before, &raw mut probed];
    // SAFETY: a `FloatState` has the size and alignment of an image, any bits make a valid one, and no register changes.
    unsafe {
        asm!("fxsave64 [{0}]", "fninit", "fld1", "fxsave64 [{1}]", "fxrstor64 [{0}]", in(reg) before_at, in(reg) probed_at)
    };
    probed
}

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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn probing_leaves_the_x87_as_it_was() {
        let (rounding_down, mut after) = (0x77f_u16, 0_u16);
        // SAFETY: only this thread's x87 changes, which Rust does not use.
        unsafe { asm!("fldcw [{}]", in(reg) &raw const rounding_down) };
        assert_eq!(probe_fxsave().control, 0x37f);
        // SAFETY: the same, and only the local is written.
        unsafe { asm!("fnstcw [{}]", "fninit", in(reg) &raw mut after) };
        assert_eq!(after, rounding_down);
    }
}
