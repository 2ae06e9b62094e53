//! Whatever happens to the cache's files, results stay right and the cache comes back.

use super::{sum, words};

/// `damage` is done to each `$file` with one of the `extensions`.
#[track_caller]
fn assert_recovers(extensions: &str, damage: &str) {
    let script = format!(
        "sum 7 | build p; warm ./p; sleep 0.05; warm ./p
        for extension in {extensions}; do for file in $cache/*.$extension; do {damage}; done; done
        run ./p; warm ./p; run ./p; is_warm"
    );
    assert_eq!(words(&script), format!("{0} {0} warm", sum(7)), "{extensions}: {damage}");
}

/// It fills the middle half of the file with breakpoints, and keeps its size and time.
const OVERWRITE: &str = r"touch -r $file time; quarter=$(($(wc -c <$file) / 4))
    head -c $((2 * quarter)) /dev/zero | tr '\0' '\314' | dd of=$file oflag=seek_bytes seek=$quarter conv=notrunc status=none
    touch -r time $file";

#[test]
fn damaged_files_are_replaced() {
    let damages = [OVERWRITE, ": >$file", "truncate -s -4097 $file", "echo 'from another release' >$file", "rm $file"];
    for extensions in ["image", "log", "image log stamp"] {
        damages.iter().for_each(|damage| assert_recovers(extensions, damage));
    }
}

#[test]
fn the_files_of_another_object_are_not_taken() {
    assert_recovers("image log", "cp -n $file first.$extension; cp first.$extension $file");
}

/// This is what SIGKILL in the middle of either kind of write leaves.
#[test]
fn unfinished_writes_are_dropped() {
    assert_recovers("log", "head -c 1001 $file >part; cat part >>$file; cp part ${file%.log}.new");
    let script = "sum 7 | build p; run ./p; for file in $cache/*.log; do cp $file ${file%.log}.new; done
        run ./p; ls $cache | grep -c new || true";
    assert_eq!(words(script), format!("{0} {0} 0", sum(7)));
}

#[test]
fn processes_may_race_and_be_killed() {
    let script = "sum 7 | build p
        for delay in 0.01 0.02 0.04 0.06 0.08 0.1; do timeout -s KILL $delay $PLAIT run ./p >/dev/null 2>&1 || true & done
        for each in 1 2 3 4 5 6; do (for turn in 1 2 3; do $PLAIT run ./p; done >out$each) & done
        wait; cat out? | uniq -c; warm ./p; is_warm";
    assert_eq!(words(script), format!("18 {} warm", sum(7)));
}

#[test]
fn a_limit_on_the_size_of_files_raises_no_signal() {
    let script = "sum 7 | build p; limited() { (ulimit -f 8; $PLAIT run ./p); }
        limited; run ./p; limited; run ./p; is_warm";
    assert_eq!(words(script), format!("{0} {0} {0} {0} warm", sum(7)));
}

#[test]
fn a_full_disk_keeps_only_whole_files() {
    let script = r#"sum 7 | build p; mkdir small
        unshare -rm mount -t tmpfs none small 2>/dev/null || { echo unable; exit; }
        for size in 8k 300k 900k; do unshare -rm sh -ec "
            mount -t tmpfs -o size=$size,mode=700 none small; export PLAIT_CACHE_DIR=small
            for turn in 1 2 3; do $PLAIT run ./p; done | uniq -c; ls small | grep -c new || true
            mount -o remount,size=20m small; for turn in 1 2 3; do $PLAIT run --stats stats ./p >/dev/null; done"
            is_warm
        done"#;
    match words(script).as_str() {
        "unable" => eprintln!("SKIPPED: a test needs a user namespace"),
        found => assert_eq!(found, vec![format!("3 {} 0 warm", sum(7)); 3].join(" ")),
    }
}
