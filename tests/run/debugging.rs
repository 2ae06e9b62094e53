//! `plait run -g`, driven by the real gdb and LLDB, and `--perf-map`.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, Stdio};

use plait_guest_tests::{Transcript, installed};

use crate::hosts::{self, CONTAINER, Host, LINUX_5_4};
use crate::{EVERY_ENGINE, JIT, PLAIT, guest, shell};

const GUEST: &str = "has_things_to_debug";

/// A plait that waits for gdb.
struct Server {
    child: Child,
    address: String,
}

impl Server {
    fn start(options: &[&str]) -> Server {
        Server::start_on(&[], options, GUEST)
    }

    fn start_on(hosts: &[Host], options: &[&str], name: &str) -> Server {
        let words = hosts::on(hosts);
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).args([PLAIT, "run", "-g0"]).args(options).arg(guest(name));
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let line = BufReader::new(child.stderr.as_mut().unwrap()).lines().next().unwrap().unwrap();
        Server { child, address: line.split_once("target remote ").expect(&line).1.to_owned() }
    }

    /// What the guest printed, and then how it ended.
    fn finish(&mut self) -> String {
        let mut output = String::new();
        self.child.stdout.take().unwrap().read_to_string(&mut output).unwrap();
        let status = self.child.wait().unwrap();
        output
            + &status.signal().map_or_else(|| format!("exit {}", status.code().unwrap()), |it| format!("signal {it}"))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill().and(self.child.wait());
    }
}

#[track_caller]
fn assert_in_order(text: &str, parts: &[&str]) {
    parts.iter().fold(text, |rest, part| rest.split_once(part).unwrap_or_else(|| panic!("no {part:?} in\n{text}")).1);
}

/// Runs `commands`, which are separated by semicolons. gdb must say each of `replies`, and the guest each of `outputs`.
#[track_caller]
fn debug(options: &[&str], commands: &str, replies: &[&str], outputs: &[&str]) {
    debug_with(Server::start(options), commands, replies, outputs);
}

#[track_caller]
fn debug_with(mut server: Server, commands: &str, replies: &[&str], outputs: &[&str]) {
    if !installed("gdb") {
        return;
    }
    let mut gdb = Command::new("gdb");
    // Reading the C library's debug information would be most of the work.
    let script = format!("set debug-file-directory; set sysroot; target remote {}; {commands}", server.address);
    gdb.args(["-nx", "-batch"]).args(script.split("; ").flat_map(|command| ["-ex", command]));
    let Transcript { stdout, stderr, .. } =
        Transcript::of(gdb.env_remove("DEBUGINFOD_URLS").env("GUEST", server.child.id().to_string()));
    assert_in_order(&(stdout + &stderr), replies);
    assert_in_order(&server.finish(), outputs);
}

#[test]
fn breakpoints_reach_optimised_code_and_backtraces_cross_libraries() {
    let commands = "break warmed_up; continue; break add; continue; continue; print total; delete; \
                    break compare; continue; backtrace; delete; handle SIGUSR1 nostop; continue";
    let replies =
        ["add (amount=1)", "$1 = 20001", "#0  compare", "in qsort_r () from", "in main ()", "exited normally"];
    for options in EVERY_ENGINE {
        debug(options, commands, &replies, &["descriptor 3\ntotal 40000", "caught 10\nexit 0"]);
    }
}

#[test]
fn breakpoints_reach_code_that_is_cached_on_disk() {
    let cache = tempfile::tempdir().unwrap();
    let directory = format!("--disk-cache={}", cache.path().display());
    for _ in 0..2 {
        Transcript::of(Command::new(PLAIT).args(["run", &directory]).arg(guest(GUEST)));
    }
    debug(&[&directory], "break compare; continue; delete; detach", &["Breakpoint 1, compare"], &["total 40000"]);
}

#[test]
fn steps_and_changes_registers_and_memory() {
    let commands = "break warmed_up; continue; finish; step; next; print total; set var total = 0; \
                    break *halve; continue; print $ymm0.v4_double[0]; set var $xmm0.v2_double[0] = 9; \
                    stepi; print $pc; print $eflags; print/x $ftag; delete; print add(2); print halve(3); detach";
    let replies =
        ["add (amount=1)", "= 20001", "= 5\n", "<halve+1>", " IF ", "= 0xffff", "= 20001", "= 1.5", "detached"];
    debug(JIT, commands, &replies, &["total 20001, half 4.50", "exit 0"]);
}

#[test]
fn code_that_gdb_writes_is_run() {
    // A `ret` in place of the first instruction.
    let commands = "break warmed_up; continue; set var *(unsigned char *)add = 0xc3; detach";
    debug(JIT, commands, &["detached"], &["total 20000,", "exit 0"]);
}

#[test]
fn watchpoints_stop_after_the_write() {
    let commands = "tbreak compare; continue; watch watched; continue; backtrace";
    debug(JIT, commands, &["Old value = 0\nNew value = 7", "#0  main"], &["signal 9"]);
}

#[test]
fn a_waiting_thread_is_shown_and_goes_on() {
    let commands = "break thread_is_waiting; continue; info threads; thread 2; backtrace; detach";
    debug(JIT, commands, &["thread_is_waiting ()", "(reader)", "in wait_for_a_byte"], &["caught 10\nexit 0"]);
}

#[test]
fn children_ignore_breakpoints_and_signals_can_be_replaced() {
    let commands = "tbreak thread_is_waiting; continue; break halve; continue; signal SIGTERM";
    let replies = ["received signal SIGUSR1", "terminated with signal SIGTERM"];
    debug(JIT, commands, &replies, &["forked 3\nvforked 4\nsignal 15"]);
}

#[test]
fn a_spinning_guest_can_be_interrupted() {
    // gdb passes on to its target a SIGINT that it gets while that is running.
    let commands = "break caught; continue; continue; set var is_spinning = 1; \
                    shell (until grep -q spinning /proc/$GUEST/comm\ndo sleep 0.05\ndone && kill -INT $PPID) &; \
                    continue; set var is_spinning = 0; continue";
    debug(JIT, commands, &["received signal SIGINT", "exited normally"], &["exit 0"]);
}

#[test]
fn gdb_is_served_in_a_container_on_an_old_kernel() {
    let server = Server::start_on(&[CONTAINER, LINUX_5_4], JIT, GUEST);
    debug_with(
        server,
        "break thread_is_waiting; continue; detach",
        &["thread_is_waiting ()"],
        &["descriptor 3", "exit 0"],
    );
}

#[test]
fn an_old_cpu_has_no_upper_halves() {
    debug(&["--cpu=x86-64"], "print $ymm0; print $xmm0.uint128; kill", &["$1 = void", "$2 = 0"], &["signal 9"]);
}

#[track_caller]
fn debug_waiting_threads(commands: &str, replies: &[&str], outputs: &[&str]) {
    let commands = format!("break all_are_waiting; continue; {commands}");
    debug_with(Server::start_on(&[], JIT, "threads_wait_for_a_debugger"), &commands, replies, outputs);
}

const UNDISTURBED_WAITS: &str = "sigwaitinfo(&all, NULL) = 15\nsignalfd gave 15\n";

#[test]
fn looking_at_threads_leaves_them_in_their_calls() {
    let replies = ["in read_bytes", "in poll_signals", "in take_signal", "received signal SIGUSR1", "exited normally"];
    let outputs = ["the first timeout is left", UNDISTURBED_WAITS, "Interrupted system call\nexit 0"];
    debug_waiting_threads("thread apply all backtrace; continue; continue", &replies, &outputs);
}

#[test]
fn calls_go_on_after_their_threads_have_called_functions() {
    // The last thread's read returns after gdb has seen the thread in it, and must be neither lost nor made again.
    let commands = "set scheduler-locking on; thread 2; print poke(); thread 3; print poke(); \
                    thread 4; shell printf ab >/proc/$GUEST/fd/4; print poke(); detach";
    debug_waiting_threads(
        commands,
        &["$1 = 1", "$2 = 2", "$3 = 3"],
        &["less is left", UNDISTURBED_WAITS, "read ab.\n", "exit 0"],
    );
}

#[test]
fn a_dropped_signal_does_not_end_a_wait() {
    let commands = "continue; print poke(); shell printf a >/proc/$GUEST/fd/4; signal 0";
    debug_waiting_threads(commands, &["received signal SIGUSR1", "exited normally"], &["HOUR) = 1\nexit 0"]);
}

#[test]
fn signals_have_their_numbers_and_details() {
    let value = "$_siginfo._sifields._rt.si_sigval.sival_int";
    let commands = format!(
        "continue; print {value}; set var {value} = '}}'; continue; print nothing(); continue; continue; \
         print $_siginfo._sifields._sigfault.si_addr; continue"
    );
    let replies = ["SIG34", "$1 = 35", "SIG63", "SIG64", "SIGSEGV", "0x1234", "exited with code 03"];
    let outputs = ["signal 34 has 125\nsignal 63 has 35\nsignal 64 has 35\nexit 3"];
    debug_with(Server::start_on(&[], JIT, "signals_carry_their_details"), &commands, &replies, &outputs);
}

#[test]
fn lldb_finds_the_program_and_breaks_and_steps() {
    if !installed("lldb") {
        return;
    }
    let mut server = Server::start(JIT);
    let script = format!(
        "settings set symbols.enable-external-lookup false; gdb-remote {}; process handle SIGUSR1 --stop false; \
         breakpoint set --name compare --one-shot true; continue; thread backtrace; \
         breakpoint set --name thread_is_waiting; continue; thread step-out; thread step-over; target variable total; continue",
        server.address
    );
    let mut lldb = Command::new("lldb");
    lldb.args(["--no-lldbinit", "--batch"]).args(script.split("; ").flat_map(|command| ["--one-line", command]));
    let replies =
        ["`compare(", "qsort_r", "`main at", "step over", "join(thread)", "total = 40000", "exited with status = 0"];
    assert_in_order(&Transcript::of(lldb.env_remove("DEBUGINFOD_URLS")).stdout, &replies);
    assert_in_order(&server.finish(), &["caught 10\nexit 0"]);
}

#[test]
fn the_guest_runs_on_after_a_client_that_is_not_gdb() {
    let mut random = fastrand::Rng::with_seed(6);
    for _ in 0..12 {
        let mut server = Server::start(JIT);
        assert!(server.address.starts_with("127.0.0.1:"));
        let mut client = TcpStream::connect(&server.address).unwrap();
        for packet in ["qXfer:auxv:read::0,fff", "g", "m0,10", "Z0,1000,1", "Z2,1000,8", "Hgp1.1", "G00", "T1"] {
            let mut packet = packet.as_bytes().to_vec();
            let position = random.usize(1..=packet.len());
            packet.splice(position..position, (0..random.usize(..20)).map(|_| random.choice(*b"0ff,:-").unwrap()));
            let sum = packet.iter().fold(0u8, |sum, byte| sum.wrapping_add(*byte));
            let _ = write!(client, "${}#{sum:02x}", packet.escape_ascii());
        }
        drop(client);
        assert_in_order(&server.finish(), &["total 40000", "exit 0"]);
    }
}

#[test]
fn a_port_in_use_is_refused_and_waiting_can_be_interrupted() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let refused = shell(&format!("\"$PLAIT\" run -g {} -- true", taken.local_addr().unwrap().port()));
    assert!(refused.ending == "exit 125" && refused.stderr.contains("in use"), "{refused:?}");

    let mut server = Server::start(JIT);
    shell(&format!("kill {}", server.child.id()));
    assert_eq!(server.finish(), "signal 15");
}

#[test]
fn each_process_has_a_perf_map() {
    let run =
        shell(&format!("\"$PLAIT\" run --perf-map -- sh -c 'echo $$; {:?} >&2 & echo $!; wait'", guest("bare_start")));
    let hot = shell(&format!(
        "echo $$; exec \"$PLAIT\" run --perf-map --hot-threshold=20 -- {:?}",
        guest("hot_loop_has_landmarks")
    ));
    let take = |id: &str| {
        let path = format!("/tmp/perf-{id}.map");
        fs::read_to_string(&path).and_then(|map| fs::remove_file(path).map(|()| map)).unwrap()
    };
    let maps: Vec<_> = run.stdout.lines().chain(hot.stdout.lines()).map(take).collect();
    assert!(maps[0].contains(" __libc_start_main"), "{}", maps[0]);
    // A child has its parent's code, and then its own program's.
    assert_in_order(&maps[1], &[" __libc_start_main", " _start [cold +0x0]\n"]);
    assert_in_order(&maps[2], &[" _start [cold +0x0]\n", " turn [hot +0x0]\n"]);
    for line in maps.concat().lines() {
        assert!(line.split(' ').take(2).all(|number| u64::from_str_radix(number, 16).is_ok_and(|it| it > 0)), "{line}");
    }
}

#[test]
fn avx512_registers_are_read_and_written() {
    let commands = "break main; continue; set $k3 = 0x1234; set $zmm20.v8_int64[7] = 77; set $zmm2.v8_int64[5] = 55; stepi; \
        print/x $k3; print $zmm20.v8_int64[7]; print $zmm2.v8_int64[5]; kill";
    debug(&["--cpu=x86-64-v4"], commands, &["= 0x1234", "= 77", "= 55"], &[]);
}
