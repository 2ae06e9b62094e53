//! Guests that use AVX-512, on the host's own and emulated.

use std::io::Write;

use plait_frontend::features::Features;
use plait_guest_tests::installed;
use plait_runtime::host;

use crate::{EVERY_ENGINE, guest, isa, shell};

const CPU: &str = "--cpu icelake-server";
const HOSTS: [&str; 3] = ["", "--host-cpu x86-64-v3", "--host-cpu x86-64-v2"];

/// What the guest prints natively.
const STATE_IS_KEPT: &str =
    "timers 1\nframes 1\nxsavec 80000000000000e6 1\nmasks 1bc7fdcd5cf3d3db\nindices ffff after 2 faults\n";

#[track_caller]
fn output(script: &str) -> String {
    let run = shell(script);
    assert_eq!(run.ending, "exit 0", "{script}: {run:?}");
    run.stdout
}

fn host_has_avx512() -> bool {
    let has = host::detected().includes(Features::V4);
    if !has {
        _ = writeln!(std::io::stderr(), "NOT CHECKED against this CPU, which lacks AVX-512: the engines are compared");
    }
    has
}

/// `command` must write what it does natively, hosted and emulated, and have used these extensions.
#[track_caller]
fn takes_its_avx512_paths(command: &str, extensions: &[&str]) {
    let digest = |runner: &str| output(&format!("{runner} {command} >out && cksum <out"));
    let expected =
        digest(&if host_has_avx512() { String::new() } else { format!("$PLAIT run {CPU} --engine epic --") });
    for host in HOSTS {
        assert_eq!(digest(&format!("$PLAIT run {CPU} {host} --")), expected, "{host}");
    }
    let (report, _) = isa::report(CPU, &format!("sh -c \"{command} >out\""));
    for extension in extensions {
        assert!(report["extensions"][extension].as_u64() > Some(10_000), "{extension}: {:#}", report["extensions"]);
    }
}

#[test]
fn its_state_survives_signals_calls_and_faults() {
    let command = format!("{} check", guest("avx512_state_is_kept").display());
    if host_has_avx512() {
        assert_eq!(output(&command), STATE_IS_KEPT);
    }
    let engines = EVERY_ENGINE.iter().skip(1).map(|engine| engine.join(" "));
    for options in HOSTS.map(String::from).into_iter().chain(engines) {
        assert_eq!(output(&format!("$PLAIT run {CPU} {options} -- {command}")), STATE_IS_KEPT, "{options}");
    }
}

#[test]
fn every_command_takes_it() {
    let program = guest("avx512_state_is_kept");
    for command in ["profile --cache-sim", "diff --host-cpu x86-64-v3", "sim --core strands --limit 300000"] {
        let printed = output(&format!("$PLAIT {command} {CPU} -- {program:?} check"));
        assert!(printed.starts_with(STATE_IS_KEPT), "{command}: {printed}");
    }
}

#[test]
fn bundle_text_reads_what_explain_prints() {
    // vpternlogd under a mask with a broadcast, vaddps that rounds down, vpcmpeqb, a masked store, a gather, kmovq, ret
    let bytes = "62f37d5925070c 62f17cb958c1 62f1754874d1 62f17f4a7f0f 62f27d4990048f c4e1fb93c1 c3";
    let text =
        output(&format!("$PLAIT explain {CPU} --machine itanium2 --bytes '{bytes}' | tee text; $PLAIT asm text"));
    for part in ["12, merge(k1.32), broadcast(32)", "zero(k1.32), round(down)", "merge(k2.8)"] {
        assert!(text.contains(part), "{part}: {text}");
    }
    let program = "mov.64 r1 = 5 ;;\nkmov.16 k1 = r1 ;;\nvsplat.i64.512 v17 = r1, zero(k1.64) ;;\n\
        vextract.i128.512 v2 = v17, 1 ;;\nvlowest.i64.128 r3 = v2 ;;\nvextract.i64.128 r2 = v17, 1 ;;";
    for engine in ["jit", "epic"] {
        let changed = output(&format!("echo '{program}' | $PLAIT asm --run --engine {engine} -"));
        assert!(changed.contains("r3") && !changed.contains("r2 "), "{changed}");
    }
}

#[test]
fn the_c_library_sorts_with_it() {
    takes_its_avx512_paths("env LC_ALL=C sort -r /usr/include/stdlib.h /usr/include/unistd.h", &["AVX512BW"]);
}

#[test]
fn openssl_encrypts_and_signs_with_it() {
    if installed("openssl") {
        let directory = tempfile::tempdir().unwrap();
        let (key, secret) = (directory.path().join("key.pem").display().to_string(), "0123456789abcdef".repeat(2));
        output(&format!("openssl genrsa -out {key} 2048"));
        takes_its_avx512_paths(
            &format!("openssl enc -chacha20 -K {secret}{secret} -iv {secret} -in /bin/sh"),
            &["AVX512F"],
        );
        takes_its_avx512_paths(&format!("openssl dgst -sha256 -sign {key} /bin/sh"), &["AVX512_IFMA"]);
    }
}

#[test]
fn numpy_computes_with_it() {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/run/arrays.py");
    // Debian's package is for Debian's Python, whichever comes first in the PATH.
    if installed("f2py3") {
        takes_its_avx512_paths(&format!("/usr/bin/python3 {script}"), &["AVX512F", "AVX512DQ"]);
    }
}

#[test]
fn x264_encodes_with_it() {
    if installed("x264") {
        let options = "--quiet --no-progress --threads 1 --asm avx512 --demuxer raw --input-res 96x64 --frames 8";
        takes_its_avx512_paths(&format!("x264 {options} -o - /bin/sh"), &["AVX512F", "AVX512BW"]);
    }
}
