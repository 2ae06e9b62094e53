//! `plait diff` as a command. `tools/diff/tests` has the faults that are planted in translations.

use std::fs;
use std::path::Path;

use plait_guest_tests::{Transcript, installed};
use serde_json::{Value, json};

use crate::hosts::{self, CONTAINER, LINUX_5_4, WITHOUT_FSGSBASE};
use crate::{guest, shell};

/// Gives the guest's output.
#[track_caller]
fn assert_agrees(arguments: &str, summary: &str) -> String {
    let transcript = shell(&format!("\"$PLAIT\" diff {arguments}"));
    let is_agreed = transcript.ending == "exit 0" && transcript.stderr.contains("plait diff: agrees");
    assert!(is_agreed && transcript.stderr.contains(summary), "{arguments}: {transcript:?}");
    transcript.stdout
}

#[test]
fn a_dynamically_linked_program() {
    assert_eq!(assert_agrees("-- ls -l /dev/null", "exited with 0"), shell("ls -l /dev/null").stdout);
}

#[test]
fn children_are_compared_and_side_effects_happen_once() {
    let script = "echo one >> log; (echo two >> log); cat log; exit 3";
    assert_eq!(assert_agrees(&format!("-- sh -c '{script}'"), "in 3 processes"), "one\ntwo\n");
}

#[test]
fn death_by_a_signal_is_agreement() {
    assert_agrees("-- sh -c 'kill -USR1 $$'", "killed by signal 10");
}

#[test]
fn threads_signals_faults_and_changing_code() {
    let program = guest("every_kind_of_event");
    let native = shell(&format!("{program:?}")).stdout;
    for options in ["", "--engine=strand --machine=itanium2"] {
        assert_eq!(assert_agrees(&format!("--hot-threshold=20 {options} -- {program:?}"), "exited with 0"), native);
    }
}

#[test]
fn in_a_container_on_an_old_kernel() {
    let host = hosts::script_on(&[CONTAINER, LINUX_5_4, WITHOUT_FSGSBASE]);
    let transcript = shell(&format!("{host} \"$PLAIT\" diff -- {:?}", guest("every_kind_of_event")));
    assert!(transcript.ending == "exit 0" && transcript.stderr.contains("agrees"), "{transcript:?}");
}

#[test]
fn a_leak_checker_stops_threads_that_wait_for_their_turns() {
    let source = "#include <pthread.h>
        void *spin(void *unused) { for (;;) sched_yield(); }
        int main(void) { pthread_t thread; for (int n = 0; n < 3; n++) pthread_create(&thread, 0, spin, 0); }";
    let transcript = shell(&format!("echo '{source}' | gcc -fsanitize=leak -xc - && \"$PLAIT\" diff -- ./a.out"));
    assert!(transcript.stderr.contains("; the program exited with 0"), "{transcript:?}");
}

#[test]
fn what_was_not_compared_is_not_called_agreement() {
    let transcript = shell("\"$PLAIT\" diff -- sh -c 'kill -KILL $$'");
    assert_eq!(transcript.ending, "exit 2");
    assert!(transcript.stderr.contains("NOT COMPARED") && !transcript.stderr.contains("agrees"), "{transcript:?}");
}

#[test]
fn a_missing_program_is_named() {
    let transcript = shell("\"$PLAIT\" diff -- ./absent");
    assert_eq!(transcript.ending, "exit 127");
    assert!(transcript.stderr.contains("absent"), "{transcript:?}");
}

/// Compiles the `body` of `main` to `a.out`, and then runs the script.
fn with_program(body: &str, script: &str) -> Transcript {
    let includes = ["signal.h", "stdio.h", "stdlib.h", "sys/mman.h", "unistd.h"].map(|name| format!("-include {name}"));
    shell(&format!("gcc -O1 {} -xc - <<'END' || exit\nint main(void) {{ {body} }}\nEND\n{script}", includes.join(" ")))
}

fn json_verdict(transcript: &Transcript) -> Value {
    serde_json::from_str(&transcript.stdout).unwrap_or_else(|error| panic!("{error} in {transcript:?}"))
}

const SPINS: &str = "for (volatile long turns = 0;; turns++);";

#[test]
fn optimised_frames_are_exact_wherever_the_engine_stops() {
    for name in ["stack_variables_are_shared", "inlined_frames_stay_exact"] {
        assert_agrees(&format!("--no-disk-cache -- {:?}", guest(name)), "exited with 0");
    }
}

#[test]
fn loops_whose_counts_are_in_no_general_register() {
    let in_memory =
        "for (volatile long turns = 0; turns < 50000000; turns++) __asm__(\"xor %%eax, %%eax\" ::: \"rax\");";
    let in_a_vector = "for (double sum = 0; sum < 5e7; sum++) __asm__(\"\" : \"+x\"(sum));";
    let on_the_x87 = "for (long double sum = 0; sum < 2e7; sum++) __asm__(\"\" : \"+t\"(sum));";
    let transcript = with_program(&[in_memory, in_a_vector, on_the_x87].concat(), "\"$PLAIT\" diff -- ./a.out");
    assert!(transcript.ending == "exit 0" && transcript.stderr.contains("agrees"), "{transcript:?}");
}

#[test]
fn calls_that_are_logged_give_both_sides_their_results() {
    let sort = "sort -n --parallel=1 numbers";
    let transcript =
        shell(&format!("seq 200000 | tac > numbers; \"$PLAIT\" diff -- {sort} > sorted && {sort} | cmp - sorted"));
    assert!(transcript.ending == "exit 0" && transcript.stderr.contains("agrees"), "{transcript:?}");
}

#[test]
fn a_change_to_a_file_that_is_mapped_for_reading_is_followed() {
    let body = "FILE *file = tmpfile(); int sum = 0; ftruncate(fileno(file), 1);
        volatile char *view = mmap(0, 1, PROT_READ, MAP_SHARED, fileno(file), 0);
        for (char next = 1; next < 9; next++) sum += *view, pwrite(fileno(file), &next, 1, 0);
        return sum;";
    let transcript = with_program(body, "\"$PLAIT\" diff -- ./a.out");
    assert!(transcript.ending == "exit 0" && transcript.stderr.contains("exited with 28"), "{transcript:?}");
}

#[test]
fn a_large_file_is_mapped_at_the_same_address_each_time() {
    let body =
        "FILE *file = tmpfile(); printf(\"%p\\n\", mmap(0, (5 << 20) + 1, PROT_READ, MAP_PRIVATE, fileno(file), 0));";
    let transcript = with_program(body, "for run in 1 2; do \"$PLAIT\" diff --no-disk-cache -- ./a.out; done | uniq");
    assert_eq!(transcript.stdout.lines().count(), 1, "{transcript:?}");
}

#[test]
fn the_verdict_as_json() {
    let verdict =
        json_verdict(&shell("\"$PLAIT\" diff --no-disk-cache -o verdict.json -- sh -c 'exit 3'; cat verdict.json"));
    let expected = json!({
        "version": 1, "verdict": "agrees", "command": ["sh", "-c", "exit 3"], "ending": {"exit": 3}, "stopped_by": null,
        "processes": 1, "instructions": null, "not_compared": [], "not_as_native": [], "divergence": null,
    });
    expected.as_object().unwrap().iter().for_each(|(key, value)| assert_eq!(&verdict[key], value, "{key}"));
    let [translated, compared, share] =
        ["translated", "compared", "share_compared"].map(|key| &verdict["regions"][key]);
    let [translated, compared, share] = [translated, compared, share].map(|number| number.as_f64().unwrap());
    assert!(compared > 0.0 && compared <= translated && (share - compared / translated).abs() < 1e-9, "{verdict}");
}

#[test]
fn thorough_compares_the_exit_of_every_region() {
    assert_agrees(&format!("--thorough -- {:?}", guest("hot_loop_has_landmarks")), "exits compared: 100.0% of regions");
}

#[test]
fn a_limit_ends_an_endless_program_and_its_children() {
    let script = "\"$PLAIT\" diff --limit 50M --format json -- sh -c './a.out & ./a.out' 2>&1";
    let transcript = with_program(SPINS, script);
    let verdict = json_verdict(&transcript);
    assert_eq!(
        (&verdict["verdict"], &verdict["stopped_by"], &*transcript.ending),
        (&json!("agrees"), &json!("limit"), "exit 0")
    );
    assert!((50_000_000..101_000_000).contains(&verdict["instructions"].as_u64().unwrap()), "{verdict}");
}

#[test]
fn a_signal_ends_the_comparison_with_a_verdict() {
    for (prelude, ending) in [("", "; the program was killed by signal 15"), ("signal(SIGTERM, SIG_IGN);", " so far; ")]
    {
        let script = "mkfifo ready; \"$PLAIT\" diff -- ./a.out > ready & read line < ready; kill $!; wait $!";
        let transcript = with_program(&format!("{prelude} puts(\"\"); fflush(stdout); {SPINS}"), script);
        let has_verdict = transcript.stderr.contains(&format!("agrees with the real CPU{ending}"));
        assert!(transcript.ending == "exit 0" && has_verdict, "{transcript:?}");
    }
}

#[test]
fn progress_shows_only_on_a_terminal_and_makes_way() {
    let command = "\"$PLAIT\" diff -- sh -c 'sleep 2; echo done'";
    assert!(!shell(command).stderr.contains('\x1b'));
    if installed("script") {
        let screen =
            shell(&format!("cat > command <<'END'\n{command}\nEND\nTERM=xterm script -qc 'sh command' /dev/null"))
                .stdout;
        assert!(screen.contains("plait diff: 1 s, ") && screen.contains("\x1b[Kdone"), "{screen:?}");
    }
}

#[track_caller]
fn assert_departs(body: &str, options: &str, kind: &str, verdict: &str) {
    let found =
        json_verdict(&with_program(body, &format!("\"$PLAIT\" diff {options} -o v.json -- ./a.out; cat v.json")));
    assert_eq!((&found["not_as_native"][0]["kind"], &found["verdict"]), (&json!(kind), &json!(verdict)), "{found}");
}

#[test]
fn death_by_an_instruction_that_only_the_real_cpu_has_is_not_agreement() {
    let too_new = "__asm__(\"popcnt %%eax, %%eax\" ::: \"rax\");";
    assert_departs(too_new, "--cpu core2", "beyond_cpu", "inconclusive");
    let probe = format!("void leave(int signal) {{ _exit(0); }} signal(SIGILL, leave); {too_new}");
    assert_departs(&probe, "--cpu core2", "beyond_cpu", "agrees");
    if is_x86_feature_detected!("xsaveopt") {
        let body = "static _Alignas(64) char image[1024]; __asm__ volatile(\"xsaveopt %0\" : \"=m\"(image) : \"a\"(3), \"d\"(0));";
        assert_departs(body, "", "unsupported_instruction", "inconclusive");
    }
    let transcript = with_program("__builtin_trap();", "\"$PLAIT\" diff -- ./a.out");
    assert!(transcript.ending == "exit 0" && !transcript.stderr.contains("NOT AS NATIVE"), "{transcript:?}");
}

#[test]
fn plaits_own_memory_is_blamed_on_no_translation() {
    const TABLES: &str = "(char *)0x7fc00000";
    let maps = format!(
        "char *page = mmap({TABLES}, 1, PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0); *page = 1;"
    );
    assert_departs(&maps, "", "own_memory", "inconclusive");
    assert_departs(&format!("*(volatile char *){TABLES};"), "", "own_memory", "inconclusive");
}

/// Changes the multiplier wherever the image has it, and gives the image the checksum that then suits it.
fn plant_fault_in(image: &Path) -> usize {
    let [right, wrong] = [0x5a_5a5a_u32, 0x5a_5a5b].map(u32::to_le_bytes);
    let mut bytes = fs::read(image).unwrap();
    let places: Vec<_> = (0..bytes.len()).filter(|&at| bytes[at..].starts_with(&right)).collect();
    // Hot code comes first, and the loop's cold block stays right.
    places.iter().take(1).for_each(|&at| bytes[at..at + 4].copy_from_slice(&wrong));
    let end = bytes.len() - 16;
    let key = u128::from_str_radix(image.file_stem().unwrap().to_str().unwrap(), 16).unwrap();
    let seed = key as u64 ^ u64::from_le_bytes(*bytes[end..].first_chunk().unwrap());
    let checksum = xxhash_rust::xxh3::xxh3_64_with_seed(&bytes[..end], seed);
    bytes[end + 8..].copy_from_slice(&checksum.to_le_bytes());
    fs::write(image, bytes).unwrap();
    places.len()
}

#[test]
fn a_fault_in_a_cached_image_is_found() {
    let (cache, program) = (tempfile::tempdir().unwrap(), guest("long_loop_has_landmarks"));
    let compare = |options: &str| {
        let options = format!("--disk-cache {:?} --format json {options}", cache.path());
        json_verdict(&shell(&format!("\"$PLAIT\" diff {options} -- {program:?} 2>&1")))
    };
    // A file that has only just been written is not yet linked.
    let is_warm = |verdict: Value| verdict["regions"]["translated"] == 0 && verdict["verdict"] == "agrees";
    assert!((0..200).any(|_| is_warm(compare(""))));
    let files = fs::read_dir(cache.path()).unwrap().map(|entry| entry.unwrap().path());
    let images = files.filter(|path| path.extension().is_some_and(|it| it == "image"));
    assert!(images.map(|image| plant_fault_in(&image)).sum::<usize>() > 0);

    let divergence = &compare("")["divergence"];
    let [place, instruction, report] = ["place", "instruction", "report"].map(|key| divergence[key].as_str().unwrap());
    assert!(place.starts_with("multiplies ") && instruction.starts_with("imul "), "{report}");
    assert!(report.contains("\nOptimised region at ") && report.contains("came from the cache on disk"), "{report}");
    assert_eq!(compare("--no-disk-cache")["verdict"], "agrees");
}
