//! Options and inputs mean the same however people type or save them.

use crate::options::stdout_of;
use crate::outputs::INPUTS;
use crate::shell;

/// Each pair of command lines must succeed, and print the same.
#[track_caller]
fn assert_same(prelude: &str, pairs: &[(&str, &str)]) {
    for (plain, typed) in pairs {
        let run =
            shell(&format!("set -e; {prelude}; ({plain}) >plain; ({typed}) >typed; [ -s plain ]; cmp plain typed"));
        assert_eq!(run.ending, "exit 0", "{typed}: {run:?}");
    }
}

#[test]
fn names_may_be_in_any_case() {
    let commands = [
        "machines $(say itanium2)",
        "manual $(say run)",
        "completions $(say bash)",
        "report saved.json --format $(say folded)",
        "report saved.json -o out.$(say html); cat out.*; rm out.*",
        "explain --machine $(say itanium2) --stages $(say ir,bundles) --format $(say text) --bytes $(say 0xc3)",
        "explain --disable $(say all) --enable $(say global) --cpu $(say x86-64-v2) --bytes c3 --stages bundles",
        "sim --replay trace --core $(say multipass) --set $(say branch.predictor=perfect) --format $(say json)",
        "asm --run --engine $(say epic) --set $(say r14=0xa) fibonacci.s",
        "run --engine $(say jit) --cpu $(say max) --user-msr $(say 0x1b=1k:rw) -- env echo ran",
    ];
    let prelude = format!("{INPUTS}; cp {}/examples/fibonacci.s .", env!("CARGO_MANIFEST_DIR"));
    for command in commands {
        let with = |filter: &str| format!("say() {{ echo $1 | {filter}; }}; $PLAIT {command}");
        assert_same(&prelude, &[(&with("cat"), &with("tr a-z A-Z"))]);
    }
}

#[test]
fn a_file_comes_before_a_built_in_machine_in_another_case() {
    assert!(stdout_of("$PLAIT machines itanium2 >Host; $PLAIT machines Host").contains("itanium2"));
}

#[test]
fn numbers_may_have_fractions_units_and_other_bases() {
    let pairs = [
        ("$PLAIT fuzz --cases 16 --first 1500 --seed 255", "$PLAIT fuzz --cases 0x10 --first 1.5K --seed 0XFF"),
        (
            "$PLAIT sim --skip 1500 --limit 4096 --hot-threshold 100 -o - -- true",
            "$PLAIT sim --skip 1.5k --limit 0x1000 --hot-threshold 1e2 -o - -- true",
        ),
        (
            "$PLAIT sim --keys --set l2.size=1536K --set l2.ways=16 --set memory.latency=1500 --set tlb.l2-entries=4096",
            "$PLAIT sim --keys --set l2.size=1.5MiB --set l2.ways=0x10 --set memory.latency=1.5k --set tlb.l2-entries=4K",
        ),
        (
            "$PLAIT compare saved.json saved.json --top 16 --fail-above 1",
            "$PLAIT compare saved.json saved.json --top 0x10 --fail-above 0x1%",
        ),
        (
            "echo 'mov r1 = r2' | $PLAIT asm --run --set r2=-1500 -",
            "echo 'mov r1 = r2' | $PLAIT asm --run --set r2=-1.5k -",
        ),
        ("echo ran", "$PLAIT run --code-cache 4.1m -- env echo ran"),
    ];
    assert_same(INPUTS, &pairs);
}

#[test]
fn every_input_may_be_standard_input() {
    let pairs = [
        ("$PLAIT report saved.json", "cat saved.json | $PLAIT report -"),
        ("$PLAIT compare saved.json saved.json", "$PLAIT compare saved.json - <saved.json"),
        ("$PLAIT sim --replay trace", "cat trace | $PLAIT sim --replay -"),
        ("$PLAIT machines machine", "cat machine | $PLAIT machines -"),
        ("echo ran", "cat machine | $PLAIT run --machine - -- env echo ran"),
        ("echo ran", "cat machine | $PLAIT sim --limit 1K --machine /dev/stdin -- env echo ran"),
        ("$PLAIT sim --machine machine -o - -- env true", "cat machine | $PLAIT sim --machine - -o - -- env true"),
    ];
    assert_same(&format!("{INPUTS}; $PLAIT machines itanium2 >machine"), &pairs);
    let twice = shell("$PLAIT profile --format json -o - -- true | $PLAIT compare - -");
    assert!(twice.ending == "exit 125" && twice.stderr.contains("only one input"), "{twice:?}");
}

#[test]
fn text_may_be_utf_16_or_have_a_byte_order_mark() {
    let inputs = "$PLAIT profile -o saved.json -- true; $PLAIT machines host >machine; echo 'mov r1 = r2' >text.s";
    for (command, file) in [("report", "saved.json"), ("machines", "machine"), ("asm --print", "text.s")] {
        let script = format!(
            r"{inputs}; $PLAIT {command} {file} >expected
              for mark in '' '\357\273\277'; do for encoding in UTF-8 UTF-16LE UTF-16BE; do
                  (printf $mark'\n'; cat {file}) | iconv -f UTF-8 -t $encoding >other
                  $PLAIT {command} other | cmp - expected && echo same
              done; done"
        );
        assert_eq!(stdout_of(&script), "same\n".repeat(6), "{command}");
    }
}
