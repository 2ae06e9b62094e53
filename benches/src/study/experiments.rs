//! What the study turns on and off, and what was published for each.

use std::path::Path;
use std::{fs, io};

use plait_translator::machine::{BUILT_IN, Machine};
use plait_translator::{Technique, Techniques};

/// One way to run a program under `plait sim`.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Configuration {
    pub machine: &'static str,
    pub options: Vec<String>,
    pub core: &'static str,
}

pub struct Experiment {
    pub name: String,
    pub off: Configuration,
    pub on: Configuration,
    /// The speed-up that its authors report. The sources are in `docs/study.md`.
    pub published: Option<f64>,
}

const BASE: &str = "itanium2";
pub const TWO_ALUS: &str = "./two-alus.toml";
/// Elbrus with only its channels and its branch unit, and no limit on literals.
const CHANNELS_ALONE: &str = "./channels.toml";

/// Puts it where the runs will find it.
pub fn write_channels_alone(directory: &Path) -> io::Result<()> {
    let elbrus = BUILT_IN.iter().filter(|(name, _)| *name == "elbrus").flat_map(|(_, text)| text.lines());
    let is_beside =
        |line: &str| ["predicate-logic", "buffer-read", "literals ="].iter().any(|word| line.contains(word));
    let lines = elbrus.filter(|line| !is_beside(line)).map(|line| line.replace("issue-width = 14", "issue-width = 7"));
    fs::write(directory.join(CHANNELS_ALONE), lines.collect::<Vec<_>>().join("\n"))
}

/// The machine that has what a technique needs, and the published speed-up.
fn background(technique: Technique) -> (&'static str, Option<f64>) {
    match technique.name() {
        "global" => (BASE, Some(1.09)),
        "p-ready" => (BASE, Some(1.01)),
        "control-speculation" => (BASE, Some(1.57)),
        "speculative-stores" => (BASE, Some(1.07)),
        "array-prefetch" => ("elbrus", None),
        "automaton-bundling" => (BASE, Some(1.045)),
        "value-prediction" => (BASE, Some(1.06)),
        "width-packing" => (BASE, Some(1.026)),
        // Its loads take two cycles, as in the paper.
        "early-address" => ("itanium", Some(1.34)),
        _ => (BASE, None),
    }
}

pub fn configuration(machine: &'static str, core: &'static str, options: &[&str]) -> Configuration {
    Configuration { machine, core, options: options.iter().map(|&option| option.to_owned()).collect() }
}

fn usual_techniques(machine: &str) -> Techniques {
    let machine = Machine::named(machine).expect("the study names built-in machines");
    Techniques::default_for(&machine).expect("built-in machines name real techniques")
}

/// Each technique is changed alone, with the others as the machine has them.
pub fn techniques() -> Vec<Experiment> {
    let alone = |&technique: &Technique| {
        let (machine, published) = background(technique);
        let with = |options: &[&str]| configuration(machine, "in-order", options);
        let (off, on) = if usual_techniques(machine).has(technique) {
            (with(&["--disable", technique.name()]), with(&[]))
        } else {
            (with(&[]), with(&["--enable", technique.name()]))
        };
        let name = if machine == BASE { technique.to_string() } else { format!("{technique}, on {machine}") };
        Experiment { name, off, on, published }
    };
    let usual: Vec<_> = usual_techniques(BASE).iter().map(Technique::name).collect();
    let off = configuration(BASE, "in-order", &["--disable", &usual.join(",")]);
    let on = baseline();
    let together = Experiment { name: format!("{BASE}'s set, against none"), off, on, published: None };
    Technique::ALL.iter().map(alone).chain([together]).collect()
}

pub fn baseline() -> Configuration {
    configuration(BASE, "in-order", &[])
}

pub fn experiments<const N: usize>(rows: [(&str, Configuration, Configuration, Option<f64>); N]) -> Vec<Experiment> {
    rows.map(|(name, off, on, published)| Experiment { name: name.to_owned(), off, on, published }).into()
}

/// Each is where its part has most to do: loads take three cycles on Elbrus and five on C62x, which has no ALAT.
pub fn other_machines() -> Vec<Experiment> {
    let on = |machine, options: &[&str]| configuration(machine, "in-order", options);
    let without = |machine, technique| on(machine, &["--disable", technique]);
    experiments([
        ("pipelining, on c62x", without("c62x", "pipelining"), on("c62x", &[]), None),
        ("speculative-stores, on c62x", without("c62x", "speculative-stores"), on("c62x", &[]), Some(1.07)),
        ("value-prediction, on elbrus", on("elbrus", &[]), on("elbrus", &["--enable", "value-prediction"]), Some(1.06)),
        ("width-packing, with two ALUs", on(TWO_ALUS, &[]), on(TWO_ALUS, &["--enable", "width-packing"]), Some(1.026)),
        ("elbrus, against its channels alone", on(CHANNELS_ALONE, &[]), on("elbrus", &[]), None),
    ])
}

pub fn cores() -> Vec<Experiment> {
    let core = |name| configuration(BASE, name, &[]);
    let without = |setting| configuration(BASE, "multipass", &["--set", setting]);
    let on_strands = |name| configuration("strands", name, &[]);
    experiments([
        ("dependency-bits", baseline(), core("dependency-bits"), Some(1.32)),
        ("runahead", baseline(), core("runahead"), Some(1.10)),
        ("multipass", baseline(), core("multipass"), Some(1.36)),
        ("multipass's regrouping", without("multipass.regrouping=off"), core("multipass"), None),
        ("multipass's restart", without("multipass.restart=off"), core("multipass"), Some(1.06)),
        ("speculative-threads", baseline(), core("speculative-threads"), None),
        ("out-of-order", baseline(), core("out-of-order"), Some(1.55)),
        ("strands", baseline(), on_strands("strands"), None),
        ("superscalar, on strands", baseline(), on_strands("superscalar"), None),
        ("out-of-order, on strands", baseline(), on_strands("out-of-order"), None),
        ("strands, on strand-tokens", baseline(), configuration("strand-tokens", "strands", &[]), None),
    ])
}

/// A core on the `strands` machine, with its scheduler's size set by `key`.
pub fn with_scheduler(core: &'static str, key: &str, size: u32) -> Configuration {
    configuration("strands", core, &["--set", &format!("{key}={size}")])
}

pub fn with_predictor(name: &str) -> Configuration {
    configuration(BASE, "in-order", &["--set", &format!("branch.predictor={name}")])
}

pub fn predictors() -> Vec<Experiment> {
    experiments([
        ("counter-btb", with_predictor("simple-btb"), with_predictor("counter-btb"), None),
        ("forward-semantic", with_predictor("simple-btb"), with_predictor("forward-semantic"), None),
        ("prepared", with_predictor("simple-btb"), with_predictor("prepared"), None),
        ("history", with_predictor("simple-btb"), baseline(), None),
    ])
}
