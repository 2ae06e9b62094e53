//! What the command line says of itself.

use crate::shell;

fn output(arguments: &str) -> String {
    let transcript = shell(&format!("\"$PLAIT\" {arguments}"));
    assert_eq!(transcript.ending, "exit 0", "{arguments}");
    transcript.stdout
}

#[test]
fn every_subcommand_has_an_example_a_manual_page_and_completions() {
    let (help, manual, completions) = (output("--help"), output("manual"), output("completions bash"));
    let listed =
        help.lines().skip_while(|line| *line != "Commands:").skip(1).map_while(|line| line.split_whitespace().next());
    let subcommands: Vec<_> = listed.filter(|name| *name != "help").collect();
    assert!(subcommands.contains(&"run"));
    for name in subcommands {
        let own_help = output(&format!("{name} --help"));
        assert!(
            own_help.split_once("Example").is_some_and(|(_, rest)| rest.contains(&format!("plait {name}"))),
            "{name}"
        );
        assert!(manual.contains(&format!("plait\\-{name}")), "{name}");
        assert!(output(&format!("manual {name}")).contains(".SH SYNOPSIS"), "{name}");
        assert!(completions.contains(&format!("plait,{name})")), "{name}");
    }
}
