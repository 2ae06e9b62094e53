//! Output that cannot be written is an error.

use std::os::unix::process::ExitStatusExt;
use std::process::Command;

use crate::options::stdout_of;
use crate::outputs::INPUTS;
use crate::{PLAIT, shell};

#[test]
fn every_command_notices_a_stdout_that_takes_nothing() {
    let commands = [
        "--help",
        "--version",
        "sim --help",
        "manual",
        "completions bash",
        "machines",
        "report saved.json",
        "compare saved.json saved.json",
        "explain --bytes c3",
        "fuzz --cases 1",
        "sim --keys",
        "sim --replay trace",
        "asm text.s",
        "run --stats - -- true",
    ];
    for command in commands {
        let run = shell(&format!(
            "{INPUTS}; echo 'add r1 = r2, r3' >text.s
             $PLAIT {command} >/dev/full; echo $?; $PLAIT {command} >&-; echo $?
             (ulimit -f 0; $PLAIT {command} >file; echo $?) 2>&1 | cat"
        ));
        assert_eq!(run.stdout, "125\n125\nplait: cannot write standard output: File too large (os error 27)\n125\n");
        assert!(run.stderr.contains("No space left") && run.stderr.contains("Bad file"), "{command}: {run:?}");
    }
}

#[test]
fn every_command_notices_a_stderr_that_takes_nothing() {
    for command in
        ["profile -- true", "sim --limit 1K -- true", "diff -- true", "run --strace -- true", "asm --run text.s"]
    {
        let script = format!(
            "echo 'add r1 = r2, r3' >text.s; $PLAIT {command} 2>/dev/full; echo $?; $PLAIT {command} 2>&-; echo $?
             (ulimit -f 1000; head -c 512000 /dev/zero >log; $PLAIT {command} 2>>log; echo $?)"
        );
        assert_eq!(stdout_of(&script), "125\n".repeat(3), "{command}");
    }
}

#[test]
fn a_failure_during_the_run_names_its_cause() {
    let cases = [
        ("ulimit -f 1; $PLAIT profile -- true", "temporary directory"),
        ("ulimit -f 1; $PLAIT explain --hot-threshold 2 -- true", "temporary directory"),
        ("ulimit -f 1; $PLAIT sim -- true", "temporary directory"),
        ("ulimit -f 40; $PLAIT sim --trace trace -- true", "the trace"),
        ("$PLAIT profile -o saved.json -- sh -c '(ulimit -f 0); true'", "temporary directory"),
        ("$PLAIT run --stats stats -- sh -c 'ulimit -f 0'", "stats"),
        ("$PLAIT run --perf-map -- sh -c 'echo $$ >id; ulimit -f 0; : $((1 + 1))'", ".map"),
    ];
    for (script, output) in cases {
        let run = shell(&format!("({script}; echo status $?) 2>&1 | cat; [ -e id ] && rm /tmp/perf-$(cat id).map"));
        let names_it = |line: &str| line.contains(output) && line.contains("File too large");
        assert!(run.stdout.ends_with("status 125\n") && run.stdout.lines().any(names_it), "{script}: {run:?}");
    }
}

#[test]
fn a_reader_that_has_gone_ends_plait_as_it_does_other_programs() {
    for command in ["manual", "run --stats - -- true", "profile -o - -- true", "sim --trace - -o /dev/null -- true"] {
        let run = |prelude: &str| {
            // Another test's child may hold the reading end for a moment, so wait until the pipe is broken.
            let script = format!("(trap '' PIPE; while echo; do :; done 2>&-); {prelude} exec {PLAIT} {command}");
            let (reader, writer) = std::io::pipe().unwrap();
            drop(reader);
            Command::new("sh")
                .args(["-c", &script])
                .env("PLAIT_CACHE_DIR", "/dev/null")
                .stdout(writer)
                .output()
                .unwrap()
        };
        let (usual, ignoring) = (run(""), run("trap '' PIPE;"));
        assert_eq!((usual.status.signal(), &usual.stderr[..]), (Some(libc::SIGPIPE), &b""[..]), "{usual:?}");
        assert_eq!(ignoring.status.code(), Some(125), "{command}");
        assert!(String::from_utf8_lossy(&ignoring.stderr).contains("Broken pipe"), "{ignoring:?}");
    }
}
