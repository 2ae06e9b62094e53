//! A program has one count, though Linux gives it other addresses and random bytes in each run.

use std::collections::BTreeSet;

use crate::Scratch;
use crate::exactness::EVERY_WAY;

const TABLE: &str = "fn main() {
    let table: std::collections::HashMap<_, _> = (0..500).map(|key| (key, key)).collect();
    println!(\"{:?}\", Vec::from_iter(table.keys().take(20)));
}";

/// Prints a line for each source, and for the insecure one again in a thread, a child and the next program.
const RANDOM: &str = r#"#include <fcntl.h>
    #include <pthread.h>
    #include <stdio.h>
    #include <sys/random.h>
    #include <sys/wait.h>
    #include <unistd.h>
    long bytes;
    void show(const char *source, long length) { dprintf(1, "%s %ld %lx\n", source, length, bytes); }
    void *insecure(void *unused) { show("insecure", getrandom(&bytes, 8, GRND_INSECURE)); }
    int main(int count, char **arguments) {
        pthread_t thread;
        insecure(0);
        if (count > 1) return 0;
        show("secret", getrandom(&bytes, 8, 0));
        show("secret", getrandom(&bytes, 8, GRND_NONBLOCK));
        show("secret", read(open("/dev/urandom", O_RDONLY), &bytes, 8));
        pthread_create(&thread, 0, insecure, 0), pthread_join(thread, 0);
        if (!fork()) insecure(0), _exit(0);
        wait(0), insecure(0);
        execl(*arguments, *arguments, "again", NULL);
    }"#;

impl Scratch {
    /// What the guest prints, and its count, for each of several runs.
    fn outcomes(&self, command: &str) -> BTreeSet<(String, u64)> {
        let run = |options| {
            let printed = self.stdout_of(&format!("env -i $PLAIT profile -o saved.json {options} -- {command}"));
            (printed, self.saved().instructions)
        };
        let cached = "--disk-cache cache";
        [cached, cached, cached, "--no-disk-cache", "--no-disk-cache --cache-sim"]
            .into_iter()
            .chain([EVERY_WAY[5], EVERY_WAY[7]])
            .map(run)
            .collect()
    }
}

#[test]
fn rust_programs_have_one_count() {
    let scratch = Scratch::new();
    for source in ["fn main() {}", TABLE] {
        scratch.compile("rustc -O --edition 2021", source);
        let outcomes = scratch.outcomes("./program");
        assert_eq!(outcomes.len(), 1, "{outcomes:#?}");
    }
    assert_ne!(scratch.stdout_of("./program"), scratch.stdout_of("$PLAIT run -- ./program"));
}

#[test]
fn the_guest_reads_the_same_mappings_in_each_run() {
    let outcomes = Scratch::new().outcomes("/bin/cat /proc/self/maps");
    assert_eq!(outcomes.len(), 1, "{outcomes:#?}");
    let (maps, _) = outcomes.first().unwrap();
    assert!(["/cat\n", "/libc.so", "[stack]\n"].iter().all(|name| maps.contains(name)), "{maps}");
}

#[test]
fn bytes_that_may_become_keys_stay_real_unless_all_are_fixed() {
    let scratch = Scratch::new();
    scratch.compile("gcc -xc -pthread", RANDOM);
    for (option, repeating) in [("", 5), ("--fixed-random", 8)] {
        let [first, second] =
            [(); 2].map(|()| scratch.stdout_of(&format!("$PLAIT profile -o saved.json {option} -- ./program")));
        let values: BTreeSet<_> = first.lines().filter_map(|line| Some(line.split_once(" 8 ")?.1)).collect();
        assert_eq!(values.len(), 8, "no two may be alike: {first}");
        let same: Vec<_> = first.lines().filter(|line| second.contains(line)).collect();
        assert_eq!(same.len(), repeating, "{first}{second}");
        assert_eq!(same.iter().filter(|line| line.starts_with("insecure")).count(), 5, "{first}{second}");
        assert_eq!(scratch.saved().setting.fixed_random, !option.is_empty());
    }
}
