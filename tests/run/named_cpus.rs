//! The processors that `--cpu` names, and the features that it switches.

use plait_runtime::assists::{Model, ModelName};

use crate::{EVERY_ENGINE, assert_native, guest, shell};

/// All that this host can run.
fn models() -> impl Iterator<Item = Model> {
    let skipped = |refusal: &String| eprintln!("SKIPPED: {refusal}");
    ModelName::all().filter_map(move |name| Model::named(name, Vec::new()).inspect_err(skipped).ok())
}

#[track_caller]
fn output(cpu: impl std::fmt::Display, command: &str) -> String {
    let run = shell(&format!("$PLAIT run --cpu {cpu} -- {command}"));
    assert_eq!(run.ending, "exit 0", "{cpu}: {run:?}");
    run.stdout
}

#[test]
fn each_has_exactly_the_extensions_that_it_reports() {
    let program = guest("extensions_match_cpuid");
    for model in models() {
        let listed = output(model.name(), &format!("{} strict", program.display()));
        for word in listed.split_whitespace().filter(|word| !word.contains('=') && *word != "lahf") {
            let feature = word.parse().unwrap_or_else(|()| panic!("{word}"));
            assert!(model.features().has(feature), "{}: {word}", model.name());
        }
    }
}

#[test]
fn each_describes_itself_alike_everywhere() {
    let [frames, cpuinfo] = ["cpu_describes_itself_once", "cpuinfo_agrees_with_cpuid"].map(guest);
    for model in models() {
        assert_eq!(output(model.name(), frames.to_str().unwrap()), "consistent\n");
        assert_native(&[cpuinfo.to_str().unwrap()], "exit 0", &[&["--cpu", &model.name().to_string()]]);
    }
}

#[test]
fn gcc_knows_each_processor_by_its_name() {
    let question = "gcc -march=native -### -E - 2>&1";
    let march = |answer: &str| answer.split('"').find_map(|word| word.strip_prefix("-march=")).unwrap().to_owned();
    for name in models().map(|model| model.name().to_string()) {
        let expected = match name.as_str() {
            "native" => march(shell(question).stdout.lines().find(|line| line.contains("cc1")).unwrap()),
            "max" | "x86-64-v2" | "x86-64-v3" | "x86-64-v4" => continue,
            _ if shell(&format!("gcc -march={name} -E - </dev/null")).ending != "exit 0" => {
                eprintln!("SKIPPED: gcc does not know {name}");
                continue;
            }
            _ => name.clone(),
        };
        assert_eq!(march(output(&name, question).lines().find(|line| line.contains("cc1")).unwrap()), expected);
    }
}

#[test]
fn the_c_library_finds_the_caches() {
    let sizes = "sh -c 'for cache in 1_D 1_I 2_ 3_; do getconf LEVEL${cache}CACHE_SIZE; done'";
    for (cpu, kib) in [("nehalem", [32, 32, 256, 8192]), ("znver1,-avx,-bmi,-bmi2,-sha", [32, 64, 512, 8192])] {
        assert_eq!(output(cpu, sizes), kib.map(|kib| format!("{}\n", kib * 1024)).concat(), "{cpu}");
    }
}

#[test]
fn adjustments_reach_children_and_profiles() {
    let extensions = format!("sh -c '{} strict; true'", guest("extensions_match_cpuid").display());
    assert!(output("Nehalem,-SSSE3,-rdtscp", &extensions).starts_with("sse3 popcnt cx16 lahf lzcnt(2)=1"));
    let profile = shell("$PLAIT profile --cpu core2,+SSE4_1 -- true").stderr;
    assert!(profile.contains("cpu core2,+sse4.1"), "{profile}");
}

#[test]
fn cached_code_is_not_used_for_another_cpu() {
    let run = |cpu| format!("$PLAIT run --cpu {cpu} -- {} directly", guest("newer_instructions_are_met").display());
    let script = format!("{0} && {0} && {0} && {1}; echo $?", run("core2,+popcnt"), run("core2"));
    assert_eq!(shell(&script).stdout, "132\n");
}

#[test]
fn a_wrong_name_is_refused_with_the_right_ones() {
    let cases = [
        ("pentium9", "haswell"),
        ("''", "haswell"),
        ("haswell,+tsx", "avx512vbmi"),
        ("haswell,+usermsr", "avx512vbmi"),
        ("haswell,fma", "+FEATURE"),
        ("haswell,", "+FEATURE"),
        ("haswell,é", "+FEATURE"),
    ];
    for (cpu, hint) in cases {
        let run = shell(&format!("$PLAIT run --cpu {cpu} -- true"));
        assert!(run.ending == "exit 125" && run.stderr.contains(hint), "{cpu}: {run:?}");
    }
}

#[test]
fn they_are_listed_and_described() {
    let list = shell("$PLAIT cpus").stdout;
    assert!(ModelName::all().all(|name| list.contains(&format!("\n{name} "))), "{list}");
    assert!(list.contains("GenuineIntel  core2 +movbe\n"), "{list}");
    let description = shell("$PLAIT cpus core2,+popcnt").stdout;
    assert!(description.contains("model           15\n") && description.contains(" popcnt"), "{description}");
}

#[test]
fn cache_lines_are_flushed_and_zeroed_on_any_host() {
    let command = format!("{} list", guest("cache_lines_are_flushed_and_zeroed").display());
    for engine in EVERY_ENGINE {
        let options = format!("x86-64,+clflushopt,+clwb,+clzero {}", engine.join(" "));
        assert_eq!(output(options, &command), "clflushopt\nclwb\nclzero\n");
    }
}
