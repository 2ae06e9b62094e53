//! What a guest does over and over costs no translation, trap or trip to the dispatcher each time.

use plait_guest_tests::installed;

use crate::guest;
use crate::options::{statistic, stdout_of};

#[test]
fn repeated_work_stays_in_translated_code() {
    // Each guest does its work at least ten times as often as this.
    let limits = [
        ("code_flips_between_writable_and_executable", "/invalidations", 1000),
        ("rewritten_code_comes_back", "/invalidations", 1000),
        ("indirect_targets_collide", "/dispatcher_exits/indirect_miss", 2000),
        ("xgetbv_reads_one_register", "/dispatcher_exits/assist", 1000),
    ];
    for (name, pointer, limit) in limits {
        let count = statistic("", name, pointer);
        assert!(count <= limit, "{name} has {count} at {pointer}");
    }
}

#[test]
fn a_signal_costs_few_traps() {
    if !installed("strace") {
        return;
    }
    let program = guest("signals_stop_long_code");
    let log = stdout_of(&format!("strace -f -e trace=none -o log $PLAIT run -- {program:?} && cat log"));
    let [signals, traps] = ["--- SIGALRM", "--- SIGTRAP"].map(|line| log.matches(line).count());
    assert!(signals >= 100 && traps <= 4 * signals, "{traps} traps for {signals} signals");
}

#[test]
fn an_sse_loop_touches_no_ymm_register() {
    // movaps xmm1, xmm0; movups xmm0, [rdi]; mulps xmm1, xmm0; addps xmm2, xmm1; movups xmm1, [rdi + 16];
    // subps xmm2, xmm1; add rdi, 32; dec rcx; jnz 0; ret
    let code = "0f28c8 0f1007 0f59c8 0f58d1 0f104f10 0f5cd1 4883c720 48ffc9 75e4 c3";
    for machine in ["host", "itanium2"] {
        let listing = stdout_of(&format!("$PLAIT explain --machine {machine} --stages host --bytes '{code}'"));
        assert!(listing.contains("mulps") && !listing.contains("ymm"), "{listing}");
    }
}
