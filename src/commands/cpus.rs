//! `plait cpus`: lists the CPUs that a guest can be given, or describes one.

use clap::Args;
use plait_frontend::features::{Feature, Features};
use plait_runtime::assists::{Model, ModelName};
use plait_tool::command_line::{Files, STDOUT, print};

use super::Failure;

/// Lists the CPUs that --cpu takes, or describes one
#[derive(Args)]
#[command(after_help = "Example:\n  plait cpus haswell,-fma\n  plait run --cpu haswell,-fma -- ./program")]
pub struct Cpus {
    /// A CPU to describe as /proc/cpuinfo would
    #[arg(value_name = "CPU", value_parser = |name: &str| name.parse::<ModelName>())]
    name: Option<ModelName>,
}

impl Cpus {
    pub fn execute(self) -> Result<i32, Failure> {
        Files::default().output(STDOUT)?;
        let text = match self.name {
            Some(name) => {
                let model = Model::named(name, Vec::new()).map_err(Failure::own)?;
                model.cpuinfo().iter().map(|(key, value)| format!("{key:<16}{value}\n")).collect()
            }
            None => list(),
        };
        print(STDOUT, &text);
        Ok(0)
    }
}

fn list() -> String {
    let row = |name: &str, vendor: &str, features: &str| format!("{name:<15} {vendor:<13} {features}\n");
    let mut text = row("NAME", "VENDOR", "FEATURES");
    let mut listed: Vec<(String, Features)> = Vec::new();
    for name in ModelName::all() {
        let label = name.to_string();
        match Model::named(name, Vec::new()) {
            Ok(model) => {
                text += &row(&label, model.vendor(), &in_terms_of(&listed, model.features()));
                listed.push((label, model.features()));
            }
            Err(refusal) => text += &row(&label, "-", &refusal),
        }
    }
    let features: Vec<_> = ModelName::adjustable().map(Feature::name).collect();
    text + &format!("\nAfter a name, ,+FEATURE adds and ,-FEATURE removes one of: {}\n", features.join(" "))
}

/// The largest of the CPUs above that it includes, and what it adds to that.
fn in_terms_of(listed: &[(String, Features)], features: Features) -> String {
    let included = listed.iter().rev().filter(|(_, set)| features.includes(*set));
    let Some((name, base)) = included.max_by_key(|(_, set)| set.iter().count()) else { return "up to sse2".into() };
    features.difference(*base).iter().fold(name.clone(), |text, feature| format!("{text} +{}", feature.name()))
}
