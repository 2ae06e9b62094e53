//! Each format says the same, and keeps guest text as text.

use plait_guest_tests::installed;
use plait_profile::schema::Profile;

use crate::exactness::annotated;
use crate::{Scratch, function, guest};

const ODD_NAME: &str = "</script><!--<img src=x onerror=alert(1)>;a b\nfn=(1) \x1b[2J\"\\";

/// Profiles a program whose hottest function has [`ODD_NAME`].
pub fn profile_odd_name(scratch: &Scratch) -> Profile {
    let program = guest("calls_end_in_every_way");
    let (stand_in, name) = ("x".repeat(ODD_NAME.len()), ODD_NAME.as_bytes());
    scratch.stdout_of(&format!("objcopy --redefine-sym work={stand_in} {program:?} program"));
    let mut bytes = std::fs::read(scratch.path("program")).unwrap();
    let at = bytes.windows(name.len()).position(|window| window == stand_in.as_bytes()).unwrap();
    bytes[at..][..name.len()].copy_from_slice(name);
    std::fs::write(scratch.path("program"), bytes).unwrap();
    scratch.profile("-- ./program '</title><b>\n'")
}

#[test]
fn odd_names_stay_text() {
    let scratch = Scratch::new();
    let profile = profile_odd_name(&scratch);
    let count = function(&profile, ODD_NAME).own.instructions;
    let report = |format| scratch.stdout_of(&format!("$PLAIT report saved.json --format {format}"));
    for format in ["text", "json", "callgrind", "folded", "html"] {
        let text = report(format);
        assert!(!text.contains('\x1b') && !text.contains("b\nfn="), "{format}");
    }
    let page = report("html");
    assert_eq!(["</script>", "<!--", "<img", "<b>"].map(|markup| page.matches(markup).count()), [2, 0, 0, 0]);

    let folded = report("folded");
    let stacks = folded.lines().map(|line| line.rsplit_once(' ').unwrap());
    let stacks = stacks.map(|(path, count)| (path.rsplit(';').next().unwrap(), count.parse::<u64>().unwrap()));
    assert_eq!(stacks.clone().map(|(_, count)| count).sum::<u64>(), profile.instructions);
    assert_eq!(stacks.filter(|(leaf, _)| leaf.starts_with("</script>")).map(|(_, count)| count).sum::<u64>(), count);

    if installed("callgrind_annotate") {
        scratch.stdout_of("$PLAIT report saved.json -o callgrind.out.1");
        let counts = annotated(&scratch, "callgrind.out.1");
        assert_eq!(counts.iter().find(|(name, _)| name.starts_with("</script>")).map(|(_, count)| *count), Some(count));
        assert_eq!(counts["even"], function(&profile, "even").own.instructions);
        let inclusive = annotated(&scratch, "--inclusive=yes callgrind.out.1");
        for name in ["even", "tail_first", "catcher", "interrupted"] {
            assert_eq!(inclusive[name], function(&profile, name).inclusive, "{name}");
        }
    }
}

#[test]
fn the_summary_goes_to_stderr_and_fits_a_screen() {
    let transcript = Scratch::new().shell("$PLAIT profile -- sh -c 'seq 3000 | sort | tail -1'");
    assert_eq!((transcript.stdout.as_str(), transcript.ending.as_str()), ("999\n", "exit 0"));
    let summary = transcript.stderr;
    assert!(summary.contains(" instructions in sh -c") && summary.contains("hot region"), "{summary}");
    assert!(summary.lines().count() <= 24 && summary.lines().all(|line| line.chars().count() <= 120), "{summary}");
}

#[test]
fn a_report_is_what_the_profile_would_have_been() {
    let (scratch, program) = (Scratch::new(), guest("loop_has_a_known_length"));
    scratch.profile(&format!("-- {program:?}"));
    scratch.stdout_of("$PLAIT report saved.json --format json | cmp - saved.json");
    for format in ["text", "callgrind", "folded"] {
        scratch.stdout_of(&format!(
            "$PLAIT profile --format {format} -o direct -- {program:?} && $PLAIT report saved.json --format {format} | cmp - direct"
        ));
    }
    assert_eq!(scratch.stdout_of("cat direct"), "_start 40008\n_start;leaf 20000\n");
}

#[test]
fn compare_lists_changes_and_fails_past_its_limit() {
    let scratch = Scratch::new();
    let source = "volatile int sink; void steady(void) { sink++; }
        void grows(int turns) { while (turns--) sink++; }
        int main(int count, char **arguments) { steady(); grows(10000 + 150 * count); }";
    scratch.compile("gcc -xc", source);
    scratch.stdout_of("$PLAIT profile --only-in main -o old.json -- ./program");
    scratch.stdout_of("$PLAIT profile --only-in main -o new.json -- ./program more");
    let listing = scratch.stdout_of("$PLAIT compare old.json new.json");
    assert!(listing.contains("+1.48%  grows") && !listing.contains("steady"), "{listing}");
    let ending = |arguments| scratch.shell(&format!("$PLAIT compare {arguments}")).ending;
    assert_eq!(ending("old.json new.json --fail-above 1%"), "exit 1");
    assert_eq!(ending("old.json new.json --fail-above 1.5%"), "exit 0");
    assert_eq!(ending("new.json old.json --fail-above 0%"), "exit 0");
    assert_eq!(ending("old.json absent.json --fail-above 1%"), "exit 125");
}

#[test]
fn the_name_of_the_output_keeps_runs_apart() {
    let scratch = Scratch::new();
    scratch.stdout_of("for program in true /bin/true echo; do $PLAIT profile -o '%n.%p.json' -- $program; done");
    assert_eq!(scratch.stdout_of("ls | sed -E 's/[0-9]+/N/'"), "echo.N.json\ntrue.N.json\ntrue.N.json\n");
    assert_eq!(Scratch::new().stdout_of("$PLAIT profile -o '%%n.%x.%n%' -- env true && ls"), "%n.%x.env%\n");
}
