//! Real programs, one or two of each family, against their native runs.

use std::fs;
use std::process::Command;

use plait_guest_tests::installed;
use tempfile::TempDir;

use crate::{EVERY_ENGINE, JIT, assert_native, shell};

/// A directory holding one file.
fn directory_with(name: &str, text: &str) -> (TempDir, String) {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join(name);
    fs::write(&path, text).unwrap();
    (directory, path.to_str().unwrap().to_owned())
}

fn numbers(count: u64) -> (TempDir, String) {
    directory_with("numbers", &(0..count).map(|n| format!("{}\n", n * n % 7919)).collect::<String>())
}

#[track_caller]
fn matches_native(command: &[&str], option_sets: &[&[&str]]) {
    if installed(command[0]) {
        assert_native(command, "exit 0", option_sets);
    }
}

/// Compiles `source` natively with `compiler ARGS -o PROGRAM FILE`, and compares the program.
fn compiled_matches_native(compiler: &[&str], file: &str, source: &str) {
    if installed(compiler[0]) {
        let (directory, path) = directory_with(file, source);
        let program = directory.path().join("program");
        let built = Command::new(compiler[0]).args(&compiler[1..]).arg("-o").arg(&program).arg(path).status();
        assert!(built.unwrap().success());
        assert_native(&[program.to_str().unwrap()], "exit 0", &[JIT]);
    }
}

#[test]
fn text_tools_and_compressors() {
    let (directory, input) = numbers(1500);
    matches_native(&["ls", "-l", directory.path().to_str().unwrap()], EVERY_ENGINE);
    let tools: [&[&str]; 6] =
        [&["sort", "-n"], &["sha256sum"], &["gzip", "-c"], &["bzip2", "-c"], &["xz", "-1c"], &["busybox", "md5sum"]];
    for tool in tools {
        matches_native(&[tool, &[&input]].concat(), EVERY_ENGINE);
    }
}

#[test]
fn interpreters() {
    let query =
        "with recursive n(i) as (select 1 union all select i + 1 from n where i < 500) select avg(i * i) from n";
    matches_native(&["sqlite3", ":memory:", query], EVERY_ENGINE);
    matches_native(&["lua5.4", "-e", "local s = 0 for i = 1, 3000 do s = s + i ^ 0.5 end print(s)"], EVERY_ENGINE);
    matches_native(
        &["perl", "-e", "my %h; $h{$_ % 7} += $_ for 1..2000; print join ',', sort values %h"],
        EVERY_ENGINE,
    );
    matches_native(&["python3", "-Sc", "print(sum(i / 7 for i in range(2000)), 3 ** 200)"], &[JIT, EVERY_ENGINE[1]]);
}

#[test]
fn a_shell_with_pipelines_and_traps() {
    let script = r#"
        trap 'echo leaving' EXIT; trap 'echo caught' USR1; kill -USR1 $$
        yes | head -2; echo "${PIPESTATUS[@]}"
        { sh -c 'kill $$' & wait $!; } 2>/dev/null; echo $?
        diff <(echo a) <(echo b | tr b a) && (exit 4); echo $?
        set -m; { sh -c 'kill -STOP $$; echo resumed'; echo $?; fg; } 2>/dev/null"#;
    matches_native(&["bash", "-c", script], &[JIT]);
}

#[test]
fn make_driving_gcc() {
    let rules = "all: a.o b.o ; @gcc $^ -o all && ./all\n%.o: ; @echo '$($*)' | gcc -O -xc -c - -o $@\n\
                 a = int f(void); int main(void) { return f() - 6; }\nb = int f(void) { return 6; }\n";
    let (_directory, makefile) = directory_with("Makefile", rules);
    matches_native(&["make", "-j2", "--no-print-directory", "-f", &makefile], &[JIT]);
}

#[test]
fn git() {
    let script = "export HOME=$PWD GIT_AUTHOR_DATE='1700000000 +0000' GIT_COMMITTER_DATE='1700000000 +0000'
        git init -q -b main && echo text > file && git add file &&
        git -c user.name=A -c user.email=a@example.org commit -qm First && git log --stat";
    if installed("git") {
        matches_native(&["sh", "-c", script], &[JIT]);
    }
}

#[test]
fn runtimes_that_compile() {
    let javascript = "let s = 0; for (let i = 0; i < 3e6; i++) s = (s * 31 + i) % 1000003; console.log(s)";
    matches_native(&["node", "-e", javascript], &[JIT]);
    matches_native(&["luajit", "-e", "local s = 0 for i = 1, 1e6 do s = s + i % 7 / 3 end print(s)"], &[JIT]);
}

#[test]
fn java_compiling_a_threaded_program() {
    let source = "class Sum { public static void main(String[] args) throws Exception {
        var total = new java.util.concurrent.atomic.AtomicLong();
        Runnable add = () -> { for (int i = 0; i < 200000; i++) total.addAndGet(i); };
        var other = new Thread(add); other.start(); add.run(); other.join();
        try { args = null; System.out.println(args.length); } catch (NullPointerException e) { System.out.println(total); }
    } }";
    let (_directory, path) = directory_with("Sum.java", source);
    matches_native(&["java", &path], &[JIT]);
}

#[test]
fn go_preempting_goroutines() {
    let source = "package main
        import \"runtime\"
        func main() {
            runtime.GOMAXPROCS(1)
            go func() { for {} }()
            results := make(chan int)
            for i := 0; i < 8; i++ { go func(n int) { runtime.GC(); results <- n * n }(i) }
            sum := 0
            for i := 0; i < 8; i++ { sum += <-results }
            defer func() { println(sum, recover() != nil) }()
            var missing *int
            sum = *missing
        }";
    compiled_matches_native(&["go", "build"], "main.go", source);
}

#[test]
fn unwinding() {
    let rust = "fn main() {
        std::panic::set_hook(Box::new(|_| println!(\"panicked\")));
        let results: Vec<_> = (0..3).map(|n| std::thread::spawn(move || 6 / n).join().ok()).collect();
        println!(\"{results:?}\");
    }";
    compiled_matches_native(&["rustc"], "main.rs", rust);
    let cpp = "extern \"C\" int printf(const char *, ...);
        int unwound; struct Guard { ~Guard() { unwound++; } };
        void dive(int n) { Guard guard; if (!n) throw 7; dive(n - 1); }
        int main() { int sum = 0; for (int i = 0; i < 300; i++) try { dive(i % 9); } catch (int n) { sum += n; }
                     printf(\"%d %d\", sum, unwound); }";
    compiled_matches_native(&["g++"], "main.cc", cpp);
}

#[test]
fn a_sanitizer_that_stops_the_world() {
    let source = "#include <stdlib.h>\nvoid *kept; int main(void) { kept = malloc(1); }";
    compiled_matches_native(&["gcc", "-fsanitize=address"], "main.c", source);
}

#[test]
fn threaded_compression_and_cryptography() {
    let (_directory, input) = numbers(60_000);
    matches_native(&["xz", "-1c", "-T2", "--block-size=32K", &input], &[JIT]);
    matches_native(&["openssl", "dgst", "-sha512", &input], &[JIT]);
    let key = "000102030405060708090a0b0c0d0e0f";
    matches_native(&["openssl", "enc", "-aes-128-ctr", "-K", key, "-iv", key, "-in", &input], &[JIT]);
}

#[test]
fn stressors_verify_their_results() {
    let stressors = "fp:5 vecmath:5 vecwide:5 memcpy:1 mprotect:100 mmapaddr:100 sigsegv:200 sigfpe:200 sigq:200 \
                     signest:50 bad-altstack:20 futex:200 pthread:50 fork:10 vfork:10";
    for (name, count) in stressors.split(' ').filter_map(|stressor| stressor.split_once(':')) {
        if installed("stress-ng") {
            let run = shell(&format!("$PLAIT run -- stress-ng --{name} 1 --{name}-ops {count} --verify --quiet"));
            assert_eq!((run.ending.as_str(), run.stderr.as_str()), ("exit 0", ""), "{name}");
        }
    }
}
