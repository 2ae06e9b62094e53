//! What `plait_tool::main` does for every tool.

use std::process::Command;

use plait_guest_tests::Transcript;

use crate::tool;

/// Runs a native script once for each example, which is `$TOOL`.
pub fn with_each_example(script: &str) -> [Transcript; 2] {
    ["coverage", "memory_trace"]
        .map(|name| Transcript::of(Command::new("sh").args(["-c", script]).env("TOOL", tool(name))))
}

#[test]
fn the_guest_keeps_its_ending() {
    for (script, ending) in [("exit 3", "exit 3"), ("kill -USR1 $$", "signal 10")] {
        for transcript in with_each_example(&format!("exec $TOOL -o out -- sh -c '{script}'")) {
            assert_eq!(transcript.ending, ending);
        }
    }
}

#[test]
fn the_guest_inherits_nothing_from_rusts_startup() {
    let probe = "sh -c 'grep SigIgn /proc/self/status; [ -e /proc/$$/fd/0 ] || echo closed' <&-";
    for prelude in ["", "trap '' PIPE;"] {
        let native = Transcript::of(Command::new("sh").args(["-c", &format!("{prelude} {probe}")]));
        assert!(native.stdout.ends_with("closed\n"));
        for transcript in with_each_example(&format!("{prelude} $TOOL -o out -- {probe}")) {
            assert_eq!(transcript, native);
        }
    }
}

#[test]
fn options_are_carried_across_execve() {
    // With the default CPU, the loader would list x86-64-v2 as supported.
    let script = "$TOOL --cpu x86-64 -o out -- sh -c 'cd /; exec /lib64/ld-linux-x86-64.so.2 --help'";
    for transcript in with_each_example(script) {
        assert!(transcript.stdout.lines().any(|line| line.trim() == "x86-64-v2"), "{transcript:?}");
    }
}

#[test]
fn failures_name_their_causes() {
    let cases = [
        ("$TOOL -- true", "exit 125", "--output"),
        ("$TOOL -o absent/out -- echo ran", "exit 125", "absent/out"),
        ("$TOOL -o /dev/full -- true", "exit 125", "No space left"),
        ("$TOOL -o out -- ./absent", "exit 127", "absent"),
    ];
    for (script, ending, cause) in cases {
        for transcript in with_each_example(script) {
            let Transcript { stdout, stderr, .. } = &transcript;
            assert!(
                transcript.ending == ending && stdout.is_empty() && stderr.contains(cause),
                "{script}: {transcript:?}"
            );
        }
    }
}
