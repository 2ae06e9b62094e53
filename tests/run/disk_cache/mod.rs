//! The cache of translations on disk. `guests::from_the_cache_on_disk` also runs every guest from it.

mod directory;
mod files;
mod programs;

use crate::options::stdout_of;

/// `say` is an `echo` that leaves backslashes alone. `build NAME FLAGS...` compiles its input, and waits for the file
/// system's clock to tick. `run ARGS...` is `plait run`, after which `cached` and `translated` give its numbers of
/// regions. `warm ARGS...` runs until all is cached.
const PRELUDE: &str = r#"set -e
    cache=$PLAIT_CACHE_DIR
    build() { name=$1; shift; gcc -O1 -x c - -o "$name" "$@"; sleep 0.05; }
    say() { printf '%s\n' "$1"; }
    run() { $PLAIT run --stats stats "$@"; }
    warm() { for turn in 1 2 3; do run "$@" >/dev/null; done; }
    statistic() { sed -n "s/^  \"$1\": \([0-9]*\),/\1/p" stats; }
    cached() { statistic cached_regions; }
    translated() { statistic regions; }
    is_warm() { if [ "$(cached)" -gt 500 ] && [ "$(translated)" -lt 30 ]; then echo warm; else echo cold; fi; }
    sum() { printf '#include <stdio.h>
        __attribute__((noipa)) long step(long n) { return n * %s; }
        int main(void) { long total = 0; for (long n = 0; n < 10000; n++) total += step(n); printf("%%ld\\n", total); }' "$1"; }
"#;

/// What the program `sum N` prints.
fn sum(factor: u64) -> u64 {
    factor * 49_995_000
}

/// Runs a script that has a cache of its own, and gives the words that it prints.
#[track_caller]
fn words(script: &str) -> String {
    stdout_of(&format!("{PRELUDE}{script}")).split_whitespace().collect::<Vec<_>>().join(" ")
}
