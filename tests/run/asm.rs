//! `plait asm`.

use crate::shell;

const EXAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples");

#[test]
fn examples_give_their_results_on_every_engine() {
    let value = (8.0_f64 + 0.5 * 4.0 - 3.0 * 2.0 + 7.25).to_bits();
    let polynomial = format!("({value:#x})\nr9 = 3 (0x3)\nr10 = {} ", (value | 1 << 63) as i64);
    let examples = [
        ("list-walk", "r8 = 42 "),
        ("dot-product", "r8 = 120 "),
        ("fibonacci", "r8 = 6765 "),
        ("polynomial", &polynomial),
    ];
    for (example, result) in examples {
        let [jit, epic, strand] = ["jit", "epic", "strand"]
            .map(|engine| shell(&format!("$PLAIT asm --run --engine {engine} '{EXAMPLES}/{example}.s'")));
        assert!(jit.stdout.contains(result) && jit == epic && epic == strand, "{jit:?}\n{epic:?}\n{strand:?}");
    }
}

#[test]
fn deep_recursion_spills_and_takes_its_argument_from_the_command_line() {
    let run = shell(&format!("$PLAIT asm --run --set r14=25 '{EXAMPLES}/fibonacci.s'"));
    assert!(run.stdout == "r8 = 75025 (0x12511)\n" && !run.stderr.contains("spilled: 0,"), "{run:?}");
}

#[test]
fn it_reads_what_explain_prints() {
    for machine in ["host", "itanium2", "elbrus"] {
        let run = shell(&format!(
            "$PLAIT explain --machine {machine} --bytes '48 03 07 48 8b 7f 08 48 85 ff 75 f4 c3' | $PLAIT asm -"
        ));
        assert!(run.stdout.contains(&format!("valid for {machine}:")), "{run:?}");
    }
}

#[test]
fn mistakes_and_faults_name_the_file_and_line() {
    for (text, options, complaint) in [
        ("mov r33 = 1\\nmov r34 = r33", "", "bad.s:2: error: read after write"),
        ("mov r2 = 8 ;;\\nld8 r3 = [r2]", "--run", "bad.s:2: error: memory at 0x8"),
        ("ld8.s r2 = [r0] ;;\\nst8 [sp] = r2", "--run", "bad.s:2: error: a NaT was used"),
        ("vfrom.i32.256 v1 = r1", "--run", "bad.s:1: error: `vfrom.i32.256 v1 = %rcx` cannot be run"),
    ] {
        let run = shell(&format!("printf '{text}' > bad.s; $PLAIT asm {options} bad.s; echo $?"));
        assert!(run.stdout == "1\n" && run.stderr.starts_with(complaint), "{run:?}");
    }
    for file in ["missing.s", "."] {
        assert_eq!(shell(&format!("$PLAIT asm {file}; echo $?")).stdout, "125\n");
    }
    assert!(shell("$PLAIT asm /dev/zero").stderr.contains("4 MiB"));
}

#[test]
fn text_of_a_later_version_is_refused() {
    let check = |version: u32| crate::shell(&format!("printf '.version {version}\\nmov r33 = 1\\n' | $PLAIT asm -"));
    assert_eq!(check(1).ending, "exit 0");
    let later = check(2);
    assert!(later.ending == "exit 1" && later.stderr.contains("only version 1"), "{later:?}");
}

#[test]
fn fields_end_at_the_top_of_the_register_and_a_fused_multiply_add_rounds_once() {
    let cases = [
        ("extr r8 = r2, 4, 8", 0xffff_ffff_ffff_ffef_u64),
        ("extr.u r8 = r2, 56, 20", 0xfe),
        ("extr r8 = r2, 0, 64", 0xfedc_ba98_7654_3ef0),
        ("dep r8 = r3, r2, 8, 4", 0xfedc_ba98_7654_35f0),
        ("dep r8 = 1, r2, 0, 3", 0xfedc_ba98_7654_3ef7),
        ("dep r8 = r0, r2, 60, 16", 0x0edc_ba98_7654_3ef0),
        ("dep.z r8 = r3, 62, 8", 0x4000_0000_0000_0000),
        // The square of 1 + 2^-30, less its rounded value, is 2^-60.
        (
            "setf.d f2 = 0x3ff0000000400000; fmpy f3 = f2, f2; fms f4 = f2, f2, f3; getf.d r8 = f4",
            2.0_f64.powi(-60).to_bits(),
        ),
        (
            ".rotf x[2]; mov x[0] = f1; mov ar.ec = 1; l: br.ctop l; fnma f2 = x[1], f1, f0; getf.d r8 = f2",
            (-1.0_f64).to_bits(),
        ),
    ];
    for ((text, value), engine) in cases.into_iter().flat_map(|case| ["jit", "epic"].map(|engine| (case, engine))) {
        let text = format!(".auto; movl r2 = 0xfedcba9876543ef0; mov r3 = 0x75; {text}");
        let run = shell(&format!("echo '{text}' | $PLAIT asm --run --engine {engine} -"));
        assert!(
            run.stdout.lines().any(|it| it.starts_with("r8 = ") && it.ends_with(&format!("({value:#x})"))),
            "{text}: {run:?}"
        );
    }
}
