//! File tests: each file in `stages/` is x86 code, and what the translator makes of it. `BLESS=1` rewrites the latter.
//!
//! Before the line of dashes come settings, and then instructions in hexadecimal:
//!
//! | Line | Meaning |
//! |---|---|
//! | `machine NAME`, `techniques NAME...` | What to translate for |
//! | `show STAGE...` | Any of `ir`, `packed`, `strands` and `bundles` |
//! | `shared` | Memory is shared |
//! | `runs N` | A block starts here, and has run so often |
//! | `value N`, `predictable`, `failing` | The next instruction has always worked on this value, or on what the predictor gave, or keeps failing |
//!
//! A file whose name starts with a technique's must come out differently without that technique.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use plait_frontend::features::Features;
use plait_frontend::form::{BlockCounts, RegionBuilder};
use plait_frontend::lift::LiftOptions;
use plait_translator::machine::Machine;
use plait_translator::{Hints, Technique, Techniques, Translation, Translator, bundle, strand};

const ORIGIN: u64 = 0x1000;
const DIVIDER: &str = "----\n";

#[derive(Default)]
struct Case<'a> {
    machine: &'a str,
    techniques: Techniques,
    stages: Vec<&'a str>,
    hints: Hints,
    runs: BTreeMap<u64, u32>,
    bytes: Vec<u8>,
}

impl BlockCounts for Case<'_> {
    fn count(&self, address: u64) -> u32 {
        self.runs.get(&address).copied().unwrap_or(0)
    }

    fn is_optimised(&self, _address: u64) -> bool {
        false
    }
}

impl<'a> Case<'a> {
    fn parse(text: &'a str) -> Case<'a> {
        let mut case = Case::default();
        for line in text.lines().filter_map(|line| line.split("//").next()) {
            let here = ORIGIN + case.bytes.len() as u64;
            match line.split_whitespace().collect::<Vec<_>>()[..] {
                ["machine", name] => case.machine = name,
                ["techniques", ref names @ ..] => {
                    case.techniques = names.iter().map(|name| name.parse().unwrap()).collect()
                }
                ["show", ref stages @ ..] => case.stages = stages.to_vec(),
                ["shared"] => case.hints.memory_is_shared = true,
                ["runs", count] => {
                    case.runs.insert(here, count.parse().unwrap());
                }
                ["value", value] => case.hints.samples.assume(here, value.parse().unwrap()),
                ["predictable"] => case.hints.samples.assume_predictable(here),
                ["failing"] => case.hints.blame(here),
                ref bytes => case.bytes.extend(bytes.iter().map(|byte| u8::from_str_radix(byte, 16).unwrap())),
            }
        }
        case
    }

    fn translate(&self, techniques: Techniques) -> String {
        let machine = &Machine::named(self.machine).unwrap();
        let mut lifted = Translation::default();
        RegionBuilder::new(LiftOptions { features: Features::V3 }).region(
            &mut (ORIGIN, &self.bytes[..]),
            self,
            ORIGIN,
            &mut lifted.code,
        );
        let mut translator = Translator::new(machine.clone(), techniques);
        let mut hot = lifted.clone();
        let mut cold = lifted.clone();
        translator.optimise(&mut hot, &self.hints);
        translator.pack(&mut cold);
        let show = |&stage: &&str| match stage {
            "ir" => lifted.code.to_string(),
            "packed" => bundle::Listing { translation: &cold, machine }.to_string(),
            "strands" => strand::Listing(&hot).on(machine).to_string(),
            "bundles" => bundle::Listing { translation: &hot, machine }.to_string(),
            _ => panic!("there is no stage {stage}"),
        };
        self.stages.iter().map(show).collect::<Vec<_>>().join("\n")
    }
}

/// Each file, with the technique that it is named for.
fn files() -> Vec<(PathBuf, Option<Technique>)> {
    let entries = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/stages")).unwrap().map(Result::unwrap);
    entries
        .map(|entry| (entry.path(), entry.file_name().to_str().and_then(|name| name.split('.').next()?.parse().ok())))
        .collect()
}

#[test]
fn every_stage_is_as_recorded() {
    for (path, technique) in files() {
        let text = fs::read_to_string(&path).unwrap();
        let (source, recorded) = text.split_once(DIVIDER).unwrap_or((&text, ""));
        let case = Case::parse(source);
        let found = case.translate(case.techniques);
        if std::env::var_os("BLESS").is_some() {
            fs::write(&path, [source, DIVIDER, &found].concat()).unwrap();
        } else {
            assert!(found == recorded, "{} now gives\n{found}", path.display());
        }
        let is_idle = technique.is_some_and(|technique| case.translate(case.techniques.without(technique)) == found);
        assert!(!is_idle, "{} does not show its technique", path.display());
    }
}

#[test]
fn every_technique_that_changes_code_has_a_file() {
    let shown: Techniques = files().into_iter().filter_map(|(_, technique)| technique).collect();
    assert_eq!(shown, Techniques::ALL.without(Technique::EarlyAddress));
}
