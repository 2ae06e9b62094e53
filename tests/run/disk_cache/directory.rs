//! Where the cache lies, who may write there, how large it grows, and `plait cache`.

use super::{sum, words};
use crate::shell;

#[test]
fn the_environment_says_where_it_is() {
    let script = r#"export HOME=$PWD/home XDG_CACHE_HOME=$PWD/caches PLAIT_CACHE_DIR=own
        try() { $PLAIT run "$@" sh -c 'cd /; /bin/true'; find . -name plait-usage -printf '%h\n'; rm -rf ./*; }
        try --disk-cache=given; try; unset PLAIT_CACHE_DIR; try; XDG_CACHE_HOME=relative; try
        $PLAIT run true; stat -c %a home/.cache/plait home/.cache/plait/*.log | uniq"#;
    assert_eq!(words(script), "./given ./own ./caches/plait ./home/.cache/plait 700 600");
}

#[test]
fn it_can_be_turned_off_for_a_whole_job() {
    let script = "run --no-disk-cache sh -c '/bin/true; exec /bin/true'; ls $cache | wc -l
        warm true; run --no-disk-cache true; cached; $PLAIT profile --no-disk-cache -o /dev/null true";
    assert_eq!(words(script), "0 0");
}

#[test]
fn with_no_usable_directory_a_run_is_silent() {
    for setting in [
        "PLAIT_CACHE_DIR=/dev/null",
        "PLAIT_CACHE_DIR=/proc/none/cache",
        "-u PLAIT_CACHE_DIR -u HOME -u XDG_CACHE_HOME",
    ] {
        let run = shell(&format!("env {setting} $PLAIT run -- sh -c 'HOME=$PWD /bin/echo 42'; ls -A"));
        assert_eq!((&run.stdout[..], &run.stderr[..], &run.ending[..]), ("42\n", "", "exit 0"), "{setting}");
    }
}

#[test]
fn what_another_user_could_write_is_not_used() {
    let try_with = |change: &str| {
        words(&format!(
            "warm true; {change}; ls -l $cache >before; run true; cached; ls -l $cache | cmp - before; $PLAIT cache"
        ))
    };
    for change in ["chmod 707 $cache", "chmod 770 $cache", "chmod 602 $cache/*.image", "chmod 620 $cache/*.log"] {
        let found = try_with(change);
        assert!(
            found.starts_with("0 ") && found.contains("is not used: other users can write to it"),
            "{change}: {found}"
        );
    }
    let found = try_with("for file in $cache/*.image; do mv $file .; ln -s $PWD/${file##*/} $file; done");
    assert!(found.starts_with("0 ") && found.contains("it is not a regular file"), "{found}");
    if words("id -u") == "0" {
        for change in ["chown 1234 $cache", "chown 1234 $cache/*.image"] {
            let found = try_with(change);
            assert!(found.starts_with("0 ") && found.contains("another user (uid 1234)"), "{change}: {found}");
        }
    }
}

#[test]
fn the_least_recently_used_go_first() {
    let script = r#"for name in a b c d e f; do sum 7 | build $name -static; done
        warm ./a; export PLAIT_CACHE_SIZE=$(($(du -sb $cache | cut -f1) * 9 / 2))
        for name in b c d e f; do
            warm ./$name; sleep 0.02; run ./a >/dev/null; sleep 0.02
            [ $(cat $cache/* | wc -c) -le $PLAIT_CACHE_SIZE ]
        done
        $PLAIT cache | sed -n "s|.*$PWD/||p" >kept; head -n 2 kept; grep -c b kept || true"#;
    assert_eq!(words(script), "a f 0");
}

#[test]
fn a_cap_too_small_for_anything_is_kept_to() {
    let script = "sum 7 | build p; warm --disk-cache-size=0 ./p; run --disk-cache-size=20K ./p; [ $(cat $cache/* | wc -c) -le 20480 ]";
    assert_eq!(words(script), sum(7).to_string());
}

#[test]
fn a_bad_cap_is_refused() {
    for command in ["run true", "cache"] {
        let run = shell(&format!("PLAIT_CACHE_SIZE=lots $PLAIT {command}"));
        assert!(run.ending == "exit 125" && run.stderr.contains("PLAIT_CACHE_SIZE is \"lots\""), "{run:?}");
    }
}

#[test]
fn it_is_listed_and_cleared_and_other_files_stay() {
    let script = r#"name=$(printf 'odd\033name'); sum 7 | build "$name" -static; warm "./$name"; echo mine >$cache/notes.log
        $PLAIT cache | sed "s|$cache|CACHE|; s|$PWD||; s/[0-9.]* [KM]iB/SIZE/; s/[0-9]* s ago/NOW/"
        $PLAIT cache --clear | cut -d' ' -f1-3; ls $cache; $PLAIT cache | cut -d' ' -f2-3"#;
    let found = words(script);
    assert!(
        found.starts_with("CACHE: 1 object in SIZE, of at most 1.0 GiB SIZE LAST USED OBJECT SIZE NOW /odd"),
        "{found}"
    );
    assert!(found.ends_with("name Removed 1 object notes.log 0 objects") && !found.contains('\x1b'), "{found}");
}
