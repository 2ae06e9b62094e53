//! An output changes nothing but the contents that it is for.

use crate::options::stdout_of;
use crate::shell;

/// Makes `saved.json` and `trace`.
pub const INPUTS: &str =
    "$PLAIT profile -o saved.json -- true; $PLAIT sim --limit 1K --trace trace -o /dev/null -- true";

/// Each writes to the path in `$o`, and a line of what it writes has the second word.
const WRITERS: [(&str, &str); 7] = [
    ("$PLAIT run --stats $o -- true", "dispatcher_exits"),
    ("$PLAIT profile -o $o -- true", "instructions"),
    ("$PLAIT report saved.json -o $o", "instructions"),
    ("$PLAIT explain --bytes c3 -o $o", "strands"),
    ("$PLAIT sim --limit 1K -o $o -- true", "cycles"),
    ("$PLAIT sim --limit 1K -o /dev/null --trace $o -- true", "plait.trace"),
    ("$PLAIT sim --replay trace -o $o", "cycles"),
];

#[test]
fn a_stream_is_written_at_its_own_position() {
    for (command, word) in WRITERS {
        let script = format!(
            "{INPUTS}; ln -s /dev/fd/7 link
             for o in - /dev/stdout /dev/stderr /dev/fd/7 /proc/self/fd/7 link log; do
                 {{ echo before; {command}; printf '\\nafter\\n'; }} >log 2>&1 7>&1
                 echo $(head -1 log) $(grep -aom1 {word} log | wc -l) $(tail -1 log)
             done"
        );
        assert_eq!(stdout_of(&script), "before 1 after\n".repeat(7), "{command}");
    }
}

#[test]
fn a_stream_is_out_of_the_guests_reach() {
    for guest in ["exec >&- 2>&-", "exec >own; exec true", "exec env env true", "trap : INT; kill -INT 0"] {
        let script = format!(": >own; setsid -w $PLAIT run --stats - -- sh -c '{guest}' | grep -c version; cat own");
        assert_eq!(stdout_of(&script), "1\n", "{guest}");
    }
    let trace = "$PLAIT sim --trace - -o live -- sh -c 'exec >&-; exec true' | $PLAIT sim --replay - >again";
    assert_eq!(stdout_of(&format!("{trace}; cmp live again")), "");
}

#[test]
fn the_guest_sees_nothing_of_a_held_stream() {
    let probe = r#"perl -e 'print map("$_\n", glob "/proc/self/fd/*"), wait, "\n"'"#;
    assert_eq!(stdout_of(&format!("$PLAIT run --stats /dev/stderr -- {probe}")), stdout_of(probe));
}

#[test]
fn a_named_pipe_stays_open_to_the_end() {
    let script = "mkfifo pipe; $PLAIT sim --trace pipe -o live -- env true | $PLAIT sim --replay pipe -o again";
    assert_eq!(stdout_of(&format!("{script}; cmp live again")), "");
}

#[test]
fn a_file_keeps_its_mode_owner_and_links() {
    for (command, word) in WRITERS {
        let script = format!(
            "{INPUTS}; seq 99999 >private; cp private linked; chmod 640 private; chown 7:8 private 2>/dev/null
             ln linked twin; ln -s private symbolic; mkdir far; ln -s made far/dangling; stat -c %a%u%g private >before
             for o in symbolic linked far/dangling; do {command}; done
             stat -c %a%u%g private | cmp - before; find . -type l -o -name '.plait*' | sort
             grep -al {word} private twin far/made; grep -ax 99999 private twin || true"
        );
        assert_eq!(stdout_of(&script), "./far/dangling\n./symbolic\nprivate\ntwin\nfar/made\n", "{command}");
    }
}

#[test]
fn the_files_permissions_count_and_not_its_directorys() {
    let script = r#"[ $(id -u) = 0 ] && PLAIT="setpriv --bounding-set=-dac_override $PLAIT"
        mkdir shut; echo old | tee shut/open >read-only; chmod a-w shut read-only
        for o in shut/open shut/new read-only; do $PLAIT run --stats $o -- true; echo $?; done
        chmod u+w shut; grep -c version shut/open; cat read-only"#;
    assert_eq!(stdout_of(script), "0\n125\n125\n1\nold\n");
}

#[test]
fn a_failed_write_leaves_the_old_contents() {
    let script = "$PLAIT profile -o saved.json -- true; echo old | tee single >linked; ln linked twin
        for o in single linked; do (ulimit -f 1; $PLAIT report saved.json --format html -o $o; echo $?); done
        cat single twin; ls -A";
    assert_eq!(stdout_of(script), "125\n125\nold\nold\nlinked\nsaved.json\nsingle\ntwin\n");
}

#[test]
fn an_input_is_not_an_output_by_any_name() {
    let cases = [
        ("saved.json", "report saved.json -o alias"),
        ("saved.json", "report - -o alias <saved.json"),
        ("saved.json", "report saved.json >>alias"),
        ("saved.json", "compare saved.json saved.json >>alias"),
        ("saved.json", "profile -o alias -- cat <saved.json"),
        ("trace", "sim --replay trace -o alias"),
        ("trace", "sim --trace trace -o alias -- true"),
        ("program", "run --stats alias -- ./program"),
        ("program", "profile -o alias -- program"),
        ("program", "sim --trace alias -- ./script"),
        ("script", "explain -o alias -- ./script"),
        ("machine", "run --machine machine --stats alias -- true"),
        ("machine", "explain --machine machine --bytes c3 -o alias"),
        ("machine", "machines machine >>alias"),
        ("script", "sim --trace new -o ./new -- true"),
        ("script", "sim --trace - -o /dev/stdout -- true"),
    ];
    for (input, command) in cases {
        let run = shell(&format!(
            "{INPUTS}; cp /bin/true program; echo '#!./program' >script; chmod +x script; $PLAIT machines host >machine
             cp {input} copy; ln {input} alias; PATH=$PATH:. $PLAIT {command}; echo $?; cmp {input} copy"
        ));
        assert!(run.stdout == "125\n" && run.stderr.contains("the same file as"), "{command}: {run:?}");
    }
}
