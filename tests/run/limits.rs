//! plait under tight resource limits either works or names the cause.

use crate::{guest, shell};

#[test]
fn a_small_stack_is_only_the_guests_concern() {
    for limit in ["64", "unlimited"] {
        let run = shell(&format!("ulimit -s {limit} 2>/dev/null; $PLAIT run -- sh -c '/bin/echo ran'"));
        assert_eq!((run.stdout.as_str(), run.ending.as_str()), ("ran\n", "exit 0"), "{run:?}");
    }
}

#[test]
fn little_address_space() {
    let program = guest("computes_and_formats");
    // With less, it is the kernel that fails, as it loads plait.
    let least = std::fs::metadata(crate::PLAIT).unwrap().len() / 1024;
    for kibibytes in (1..=30).map(|step| least + step * step * 200) {
        let run = shell(&format!("ulimit -s 1024; ulimit -v {kibibytes}; exec $PLAIT run -- {program:?}"));
        let causes = ["memory", "failed to map", "errno 11", "errno 12"];
        let names_the_cause =
            run.ending.starts_with("exit") && causes.iter().any(|words| format!("{run:?}").contains(words));
        assert!(run.ending == "exit 3" || kibibytes < 100_000 && names_the_cause, "{kibibytes} KiB: {run:?}");
    }
}

#[test]
fn few_descriptors() {
    assert_eq!(shell("ulimit -n 4; $PLAIT run -- env /bin/echo ran").stdout, "ran\n");
}

#[test]
fn a_closed_or_full_stdout() {
    for redirection in [">&-", ">/dev/full"] {
        assert_eq!(
            shell(&format!("$PLAIT run -- /bin/echo x {redirection}")),
            shell(&format!("/bin/echo x {redirection}"))
        );
    }
}

#[test]
fn stats_that_do_not_fit_are_reported_and_leave_the_old_file() {
    let run = shell("$PLAIT run --stats /dev/full -- true");
    assert!(run.stderr.contains("No space left"), "{run:?}");

    let run = shell("echo old >s.json; (ulimit -f 0; $PLAIT run --stats s.json -- true) 2>&1 | cat; ls -A; cat s.json");
    assert!(run.stdout.contains("File too large") && run.stdout.ends_with("\ns.json\nold\n"), "{run:?}");
}
