//! Other hosts, mocked by refusing system calls and by changing the auxiliary vector.

use crate::guest;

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

/// The words that go before a command, to run it on all of `hosts` at once.
pub fn on(hosts: &[Host]) -> Vec<String> {
    let rules = hosts.concat().into_iter().chain(["--"]).map(String::from);
    [guest("host_can_be_mocked").display().to_string()].into_iter().chain(rules).collect()
}

/// The same, for a shell.
pub fn script_on(hosts: &[Host]) -> String {
    on(hosts).iter().map(|word| format!("'{word}' ")).collect()
}
