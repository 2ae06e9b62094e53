//! `plait machines`, and machines from files.

use crate::shell;

#[test]
fn every_listed_machine_prints_as_a_file_that_loads() {
    let run = shell(
        "for name in $($PLAIT machines | awk 'NR > 1 { print $1 }'); do
            $PLAIT machines $name > mine.toml && $PLAIT run --machine mine.toml -- echo $name
        done",
    );
    assert_eq!(run.stdout, "host\nzen5\nitanium\nitanium2\nelbrus\nc62x\nstrands\nstrand-tokens\n", "{run:?}");
}

#[test]
fn a_bad_description_is_refused_with_its_line() {
    let run =
        shell("printf 'version = 1\\nnmae = \"x\"\\n' > mine.toml; $PLAIT run --machine mine.toml -- true; echo $?");
    assert!(run.stdout == "125\n" && run.stderr.starts_with("plait: mine.toml:2: unknown key `nmae`"), "{run:?}");
}
