//! Other hosts, mocked by refusing system calls and by changing the auxiliary vector.

use plait_guest_tests::{Guest, Transcript};

use crate::{PLAIT, guest, shell};

/// The rules that `guest-tests/guests/host_can_be_mocked.c` takes.
pub type Host = &'static [&'static str];

/// `unshare` gives `EPERM`, and `clone3` gives `ENOSYS`.
pub const CONTAINER: Host = &["272=1", "435=38"];
/// `AT_HWCAP2` is 0.
pub const WITHOUT_FSGSBASE: Host = &["auxv:26=0"];
/// `close_range`, `openat2`, `pidfd_getfd`, `faccessat2`, `process_madvise` and `epoll_pwait2` give `ENOSYS`, and
/// `GRND_INSECURE` and `AT_EXECVE_CHECK` give `EINVAL`.
pub const LINUX_5_4: Host =
    &["436=38", "437=38", "438=38", "439=38", "440=38", "441=38", "318:2&4=22", "322:4&0x10000=22"];
/// `mmap` and `mprotect` give `EPERM` for memory that is writable and executable, and `mprotect` makes none executable.
const WITHOUT_WRITABLE_CODE: Host = &["9:2=7=1", "10:2&4=1"];

/// The words that go before a command, to run it on all of `hosts` at once.
pub fn on(hosts: &[Host]) -> Vec<String> {
    let rules = hosts.concat().into_iter().chain(["--"]).map(String::from);
    [guest("host_can_be_mocked").display().to_string()].into_iter().chain(rules).collect()
}

/// The same, for a shell.
pub fn script_on(hosts: &[Host]) -> String {
    on(hosts).iter().map(|word| format!("'{word}' ")).collect()
}

/// Each guest must do on `hosts` what it does there natively.
fn match_native_on(hosts: &[Host], options: &[&str], names: &[&str]) {
    let words = on(hosts);
    for name in names {
        let run = |runner: &[&str]| {
            let mut command = std::process::Command::new(&words[0]);
            Transcript::of(command.args(&words[1..]).args(runner).arg(guest(name)))
        };
        let native = run(&[]);
        assert_eq!(native.ending, Guest::named(name).ending(), "{name}: {native:?}");
        assert_eq!(run(&[&[PLAIT], options, &["--"]].concat()), native, "{name}");
    }
}

#[test]
fn an_old_kernel_in_a_container() {
    let names = [
        "bad_arguments_are_refused",
        "exec_keeps_its_arguments",
        "running_programs_are_busy",
        "threads_get_what_they_ask",
        "threads_share_and_end",
    ];
    match_native_on(&[LINUX_5_4, CONTAINER, WITHOUT_FSGSBASE], &["run"], &names);
    // A changed auxiliary vector would differ natively from the kernel's copy.
    match_native_on(&[LINUX_5_4, CONTAINER], &["run"], &["process_sees_itself"]);
}

#[test]
fn a_host_that_forbids_writable_code() {
    let names = ["computes_and_formats", "threads_fork_and_execute", "timers_interrupt_busy_code"];
    for options in [&["run"][..], &["run", "--engine=epic"], &["run", "--code-cache=4M"]] {
        match_native_on(&[WITHOUT_WRITABLE_CODE], options, &names);
    }
}

#[test]
fn the_random_bytes_differ_on_an_old_kernel() {
    let show = "import ctypes as c; f = c.CDLL(None).getauxval; f.restype = c.c_void_p; print(c.string_at(f(25), 16))";
    let run = || shell(&format!("{} $PLAIT run -- /usr/bin/python3 -c '{show}'", script_on(&[LINUX_5_4]))).stdout;
    assert_ne!(run(), run());
}

#[test]
fn a_sysroot_is_used_or_its_failure_shown_on_an_old_kernel() {
    let script = format!(
        "mkdir -p root/etc root/real; echo inside >root/real/passwd; ln -s /../real/passwd root/etc/passwd
         ln -s group root/etc/group; {} $PLAIT run -L root -- cat /etc/passwd /etc/group",
        script_on(&[LINUX_5_4])
    );
    let run = shell(&script);
    assert!(run.stdout == "inside\n" && run.stderr.contains("/etc/group: Too many levels"), "{run:?}");
}

#[test]
fn without_a_tool_a_filter_may_forbid_more() {
    let program = guest("restrictions_spare_the_program");
    let run = |runner: &str| shell(&format!("WITHOUT_TOOLS=1 {runner} {program:?}"));
    assert_eq!(run("$PLAIT run --"), run(""));
}
