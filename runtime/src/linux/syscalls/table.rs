//! The name and arguments of every system call, for logging calls and for finding the memory that they write.

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Argument {
    Integer,
    Size,
    /// Flags, or a pointer that the kernel only reads through.
    Bits,
    String,
    /// A buffer with its length in the next argument.
    Bytes,
    OutStructure,
    /// Each of these four has its count in the next argument.
    OutBytes,
    OutArray,
    OutVectors,
    OutMessages,
}

pub struct Signature {
    pub name: &'static str,
    letters: &'static str,
}

impl Signature {
    pub fn of(number: i64) -> Option<Signature> {
        let number = usize::try_from(number).ok()?;
        let row = FROM_0.get(number).or_else(|| FROM_424.get(number.checked_sub(424)?))?;
        let (name, letters) = row.strip_suffix(')')?.split_once('(')?;
        Some(Signature { name, letters })
    }

    pub fn arguments(&self) -> impl Iterator<Item = Argument> {
        self.letters.bytes().map(|letter| match letter {
            b'd' => Argument::Integer,
            b'u' => Argument::Size,
            b's' => Argument::String,
            b'b' => Argument::Bytes,
            b'o' => Argument::OutStructure,
            b'O' => Argument::OutBytes,
            b'A' => Argument::OutArray,
            b'V' => Argument::OutVectors,
            b'M' => Argument::OutMessages,
            _ => Argument::Bits,
        })
    }
}

#[rustfmt::skip]
static FROM_0: [&str; 335] = [
    "read(dOu)", "write(dbu)", "open(sxx)", "close(d)", "stat(so)", "fstat(do)", "lstat(so)", "poll(Aud)", "lseek(dud)",
    "mmap(xuxxdx)", "mprotect(xux)", "munmap(xu)", "brk(x)", "rt_sigaction(dxxu)", "rt_sigprocmask(dxxu)",
    "rt_sigreturn()", "ioctl(dxo)", "pread64(dOuu)", "pwrite64(dbuu)", "readv(dVd)", "writev(dxd)", "access(sd)",
    "pipe(o)", "select(doooo)", "sched_yield()", "mremap(xuuxx)", "msync(xux)", "mincore(xuo)", "madvise(xud)",
    "shmget(xux)", "shmat(dxx)", "shmctl(ddo)", "dup(d)", "dup2(dd)", "pause()", "nanosleep(xo)", "getitimer(do)",
    "alarm(d)", "setitimer(dxo)", "getpid()", "sendfile(ddou)", "socket(dxd)", "connect(dxd)", "accept(doo)",
    "sendto(dbuxxd)", "recvfrom(dOuxoo)", "sendmsg(dxx)", "recvmsg(dMx)", "shutdown(dd)", "bind(dxd)", "listen(dd)",
    "getsockname(doo)", "getpeername(doo)", "socketpair(dxdo)", "setsockopt(dddxd)", "getsockopt(dddoo)",
    "clone(xxxxx)", "fork()", "vfork()", "execve(sxx)", "exit(d)", "wait4(doxo)", "kill(dd)", "uname(o)", "semget(xdx)",
    "semop(dxu)", "semctl(dddo)", "shmdt(x)", "msgget(xx)", "msgsnd(dxux)", "msgrcv(dAuux)", "msgctl(ddo)",
    "fcntl(ddx)", "flock(dx)", "fsync(d)", "fdatasync(d)", "truncate(su)", "ftruncate(du)", "getdents(dOu)",
    "getcwd(Ou)", "chdir(s)", "fchdir(d)", "rename(ss)", "mkdir(sx)", "rmdir(s)", "creat(sx)", "link(ss)", "unlink(s)",
    "symlink(ss)", "readlink(sOu)", "chmod(sx)", "fchmod(dx)", "chown(sdd)", "fchown(ddd)", "lchown(sdd)", "umask(x)",
    "gettimeofday(oo)", "getrlimit(do)", "getrusage(do)", "sysinfo(o)", "times(o)", "ptrace(ddxx)", "getuid()",
    "syslog(dOd)", "getgid()", "setuid(d)", "setgid(d)", "geteuid()", "getegid()", "setpgid(dd)", "getppid()",
    "getpgrp()", "setsid()", "setreuid(dd)", "setregid(dd)", "getgroups(do)", "setgroups(dx)", "setresuid(ddd)",
    "getresuid(ooo)", "setresgid(ddd)", "getresgid(ooo)", "getpgid(d)", "setfsuid(d)", "setfsgid(d)", "getsid(d)",
    "capget(oo)", "capset(xx)", "rt_sigpending(xu)", "rt_sigtimedwait(xoxu)", "rt_sigqueueinfo(ddx)",
    "rt_sigsuspend(xu)", "sigaltstack(xx)", "utime(sx)", "mknod(sxx)", "uselib(s)", "personality(x)", "ustat(xo)",
    "statfs(so)", "fstatfs(do)", "sysfs(dxx)", "getpriority(dd)", "setpriority(ddd)", "sched_setparam(dx)",
    "sched_getparam(do)", "sched_setscheduler(ddx)", "sched_getscheduler(d)", "sched_get_priority_max(d)",
    "sched_get_priority_min(d)", "sched_rr_get_interval(do)", "mlock(xu)", "munlock(xu)", "mlockall(x)", "munlockall()",
    "vhangup()", "modify_ldt(dxu)", "pivot_root(ss)", "_sysctl(x)", "prctl(dxxxx)", "arch_prctl(xx)", "adjtimex(o)",
    "setrlimit(dx)", "chroot(s)", "sync()", "acct(s)", "settimeofday(xx)", "mount(sssxx)", "umount2(sx)", "swapon(sx)",
    "swapoff(s)", "reboot(xxxx)", "sethostname(bu)", "setdomainname(bu)", "iopl(d)", "ioperm(xud)", "create_module()",
    "init_module(xus)", "delete_module(sx)", "get_kernel_syms()", "query_module()", "quotactl(xsdx)", "nfsservctl()",
    "getpmsg()", "putpmsg()", "afs_syscall()", "tuxcall()", "security()", "gettid()", "readahead(duu)",
    "setxattr(ssbux)", "lsetxattr(ssbux)", "fsetxattr(dsbux)", "getxattr(ssOu)", "lgetxattr(ssOu)", "fgetxattr(dsOu)",
    "listxattr(sOu)", "llistxattr(sOu)", "flistxattr(dOu)", "removexattr(ss)", "lremovexattr(ss)", "fremovexattr(ds)",
    "tkill(dd)", "time(o)", "futex(xxdxxx)", "sched_setaffinity(dux)", "sched_getaffinity(duo)", "set_thread_area(x)",
    "io_setup(do)", "io_destroy(x)", "io_getevents(xuuox)", "io_submit(xux)", "io_cancel(xxo)", "get_thread_area(o)",
    "lookup_dcookie()", "epoll_create(d)", "epoll_ctl_old()", "epoll_wait_old()", "remap_file_pages(xuxux)",
    "getdents64(dOu)", "set_tid_address(x)", "restart_syscall()", "semtimedop(dxux)", "fadvise64(duud)",
    "timer_create(dxo)", "timer_settime(dxxo)", "timer_gettime(do)", "timer_getoverrun(d)", "timer_delete(d)",
    "clock_settime(dx)", "clock_gettime(do)", "clock_getres(do)", "clock_nanosleep(dxxo)", "exit_group(d)",
    "epoll_wait(dAdd)", "epoll_ctl(dddx)", "tgkill(ddd)", "utimes(sx)", "vserver()", "mbind(xudxux)",
    "set_mempolicy(dxu)", "get_mempolicy(oouxx)", "mq_open(sxxx)", "mq_unlink(s)", "mq_timedsend(dbudx)",
    "mq_timedreceive(dOuox)", "mq_notify(dx)", "mq_getsetattr(dxo)", "kexec_load(xuxx)", "waitid(ddoxo)",
    "add_key(ssxud)", "request_key(sssd)", "keyctl(dxxxx)", "ioprio_set(ddx)", "ioprio_get(dd)", "inotify_init()",
    "inotify_add_watch(dsx)", "inotify_rm_watch(dd)", "migrate_pages(duxx)", "openat(dsxx)", "mkdirat(dsx)",
    "mknodat(dsxx)", "fchownat(dsddx)", "futimesat(dsx)", "newfstatat(dsox)", "unlinkat(dsx)", "renameat(dsds)",
    "linkat(dsdsx)", "symlinkat(sds)", "readlinkat(dsOu)", "fchmodat(dsx)", "faccessat(dsd)", "pselect6(doooox)",
    "ppoll(Auoxu)", "unshare(x)", "set_robust_list(xu)", "get_robust_list(doo)", "splice(dodoux)", "tee(ddux)",
    "sync_file_range(duux)", "vmsplice(dVux)", "move_pages(duxxox)", "utimensat(dsxx)", "epoll_pwait(dAddxu)",
    "signalfd(dxu)", "timerfd_create(dx)", "eventfd(d)", "fallocate(dxuu)", "timerfd_settime(dxxo)",
    "timerfd_gettime(do)", "accept4(doox)", "signalfd4(dxux)", "eventfd2(dx)", "epoll_create1(x)", "dup3(ddx)",
    "pipe2(ox)", "inotify_init1(x)", "preadv(dVdu)", "pwritev(dxdu)", "rt_tgsigqueueinfo(dddx)",
    "perf_event_open(xdddx)", "recvmmsg(dMdxo)", "fanotify_init(xx)", "fanotify_mark(dxxds)", "prlimit64(ddxo)",
    "name_to_handle_at(dsoox)", "open_by_handle_at(dxx)", "clock_adjtime(do)", "syncfs(d)", "sendmmsg(dodx)",
    "setns(dx)", "getcpu(oo)", "process_vm_readv(dVuxux)", "process_vm_writev(dxuVux)", "kcmp(dddxx)",
    "finit_module(dsx)", "sched_setattr(dxx)", "sched_getattr(dodx)", "renameat2(dsdsx)", "seccomp(dxx)",
    "getrandom(Oux)", "memfd_create(sx)", "kexec_file_load(ddusx)", "bpf(dxu)", "execveat(dsxxx)", "userfaultfd(x)",
    "membarrier(dxd)", "mlock2(xux)", "copy_file_range(dodoux)", "preadv2(dVduux)", "pwritev2(dxduux)",
    "pkey_mprotect(xuxd)", "pkey_alloc(xx)", "pkey_free(d)", "statx(dsxxo)", "io_pgetevents(xuuoxx)", "rseq(xuxx)",
];

#[rustfmt::skip]
static FROM_424: [&str; 39] = [
    "pidfd_send_signal(ddxx)", "io_uring_setup(do)", "io_uring_enter(dddxxu)", "io_uring_register(ddxd)",
    "open_tree(dsx)", "move_mount(dsdsx)", "fsopen(sx)", "fsconfig(ddsxd)", "fsmount(dxx)", "fspick(dsx)",
    "pidfd_open(dx)", "clone3(xu)", "close_range(ddx)", "openat2(dsxu)", "pidfd_getfd(ddx)", "faccessat2(dsdx)",
    "process_madvise(dxudx)", "epoll_pwait2(dAdxxu)", "mount_setattr(dsxxu)", "quotactl_fd(dxdx)",
    "landlock_create_ruleset(xux)", "landlock_add_rule(ddxx)", "landlock_restrict_self(dx)", "memfd_secret(x)",
    "process_mrelease(dx)", "futex_waitv(xdxxd)", "set_mempolicy_home_node(xuux)", "cachestat(dxox)", "fchmodat2(dsxx)",
    "map_shadow_stack(xux)", "futex_wake(xxdx)", "futex_wait(xxxxxd)", "futex_requeue(xxdd)", "statmount(xOux)",
    "listmount(xAux)", "lsm_get_self_attr(doox)", "lsm_set_self_attr(dxdx)", "lsm_list_modules(oox)", "mseal(xux)",
];

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_are_at_their_numbers() {
        let known = [(libc::SYS_read, "read"), (libc::SYS_rseq, "rseq"), (libc::SYS_mseal, "mseal")];
        for (number, name) in known {
            assert_eq!(Signature::of(number).unwrap().name, name);
        }
        assert!([-1, 400, 9999].into_iter().all(|number| Signature::of(number).is_none()));
    }

    #[test]
    fn every_buffer_is_followed_by_its_length() {
        for signature in (0..1000).filter_map(Signature::of) {
            assert!(signature.letters.len() <= 6, "{}", signature.name);
            assert!(!signature.letters.ends_with(['b', 'O', 'A', 'V', 'M']), "{}", signature.name);
        }
    }
}
