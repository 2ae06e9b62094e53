//! `plait manual` and `plait completions`: what the command line says of itself, in the forms that other tools read.

use clap::{Args, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;

use super::{Cli, Failure};
use plait_tool::command_line::{STDOUT, print};

/// Prints the manual page
#[derive(Args)]
#[command(after_help = "Example:\n  plait manual | man -l -")]
pub struct Manual {
    /// Prints the page of this subcommand
    subcommand: Option<String>,
}

/// Prints completions for a shell
#[derive(Args)]
#[command(after_help = "Example:\n  plait completions bash > ~/.local/share/bash-completion/completions/plait")]
pub struct Completions {
    #[arg(ignore_case = true)]
    shell: Shell,
}

impl Manual {
    pub fn execute(self) -> Result<i32, Failure> {
        let mut plait = Cli::command().disable_help_subcommand(true);
        plait.build();
        let command = match &self.subcommand {
            None => &plait,
            Some(name) => plait.find_subcommand(name.to_ascii_lowercase()).ok_or_else(|| {
                let names: Vec<_> = plait.get_subcommands().map(clap::Command::get_name).collect();
                Failure::own(format!("unknown subcommand {name:?}; the subcommands are {}", names.join(", ")))
            })?,
        };
        let mut page = Vec::new();
        Man::new(command.clone()).render(&mut page).map_err(Failure::own)?;
        print(STDOUT, &String::from_utf8_lossy(&page));
        Ok(0)
    }
}

impl Completions {
    pub fn execute(self) -> Result<i32, Failure> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Cli::command(), "plait", &mut script);
        print(STDOUT, &String::from_utf8_lossy(&script));
        Ok(0)
    }
}
