//! `plait machines`: lists the built-in machines, or prints one.

use clap::Args;
use plait_translator::machine::{BUILT_IN, Machine};

use super::Failure;
use plait_tool::command_line::{Files, STDOUT, load_machine, machine_file, machine_name, print};

/// Lists the machines that can be scheduled for, or prints one's description
#[derive(Args)]
#[command(after_help = "Example:\n  plait machines itanium2 > mine.toml\n  plait run --machine mine.toml -- ls")]
pub struct Machines {
    /// A built-in machine to print as TOML, or a file to check and sum up
    #[arg(value_name = "NAME|FILE", value_parser = machine_name)]
    name: Option<String>,
}

impl Machines {
    pub fn execute(self) -> Result<i32, Failure> {
        self.name
            .as_deref()
            .and_then(machine_file)
            .into_iter()
            .fold(Files::default(), Files::reading)
            .output(STDOUT)?;
        let text = match &self.name {
            None => summary(BUILT_IN.iter().filter_map(|(name, _)| Machine::named(name))),
            Some(name) => match BUILT_IN.iter().find(|(built_in, _)| built_in == name) {
                Some((_, description)) => description.to_string(),
                None => summary([load_machine(name)?.0]),
            },
        };
        print(STDOUT, &text);
        Ok(0)
    }
}

fn summary(machines: impl IntoIterator<Item = Machine>) -> String {
    let row = |[name, width, units, clusters, description]: [&str; 5]| {
        format!("{name:<13} {width:>5} {units:>5} {clusters:>8}  {description}\n")
    };
    machines.into_iter().fold(row(["NAME", "WIDTH", "UNITS", "CLUSTERS", "DESCRIPTION"]), |table, machine| {
        let [width, units, clusters] =
            [machine.issue_width, machine.units.len(), machine.clusters].map(|n| n.to_string());
        table + &row([&machine.name, &width, &units, &clusters, &machine.description])
    })
}
