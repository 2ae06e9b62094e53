//! Why the counts of two runs may differ though the program's speed does not.

use std::collections::BTreeSet;

use super::Pair;
use crate::render::clipped;
use crate::schema::{Measure, Profile, Setting};

/// ILL, TRAP, ABRT, BUS, FPE, SEGV and SYS. Others, such as PIPE and TERM, end healthy processes too.
const CRASHES: [&str; 7] = ["signal 4", "signal 5", "signal 6", "signal 7", "signal 8", "signal 11", "signal 31"];

type Describe = fn(&Setting) -> String;

const SETTINGS: [(&str, Describe); 4] = [
    ("the two runs ended differently", |setting| setting.ending.clone()),
    ("the profiles were made with different --cpu levels", |setting| setting.cpu.clone()),
    ("the profiles were made with different --only-in", |setting| setting.only_in.clone().unwrap_or("none".into())),
    ("the profiles count different threads", |setting| {
        if setting.with_threads { "with those started" } else { "without those started" }.into()
    }),
];

const GEOMETRY: (&str, Describe) = ("the profiles simulate different hardware", |setting| {
    setting.geometry.iter().map(|(part, value)| format!("{part}={value}")).collect::<Vec<_>>().join(" ")
});

pub(super) fn between(pair: &Pair, measure: Measure) -> Vec<String> {
    let settings = SETTINGS.into_iter().chain(matches!(measure, Measure::Event(_)).then_some(GEOMETRY));
    let mut found: Vec<String> = settings.filter_map(|(what, describe)| difference(pair, what, describe)).collect();

    let (runs, lost, crashed) = (pair.change(|_| 1), pair.change(|it| it.missing_processes), pair.change(crashes));
    let counts = [
        (runs.old != runs.new, "different numbers of runs were summed", runs),
        (lost.old > 0 || lost.new > 0, "some processes were not counted", lost),
        (crashed.new > crashed.old, "more processes crashed", crashed),
    ];
    let counts = counts.into_iter().filter(|(applies, ..)| *applies);
    found.extend(counts.map(|(_, what, count)| format!("{what}: {}, then {}", count.old, count.new)));

    for (one, other, age) in [(&pair.old, &pair.new, "old"), (&pair.new, &pair.old, "new")] {
        let unmatched = &patterns(other, false) - &patterns(other, true);
        for pattern in &patterns(one, true) & &unmatched {
            found.push(format!("--only-in {} matched in the {age} profile alone", clipped(pattern, 100)));
        }
    }
    found
}

fn difference(pair: &Pair, what: &str, describe: Describe) -> Option<String> {
    let [old, new] = [&pair.old, &pair.new].map(|side| {
        let mut values: Vec<String> = side.iter().map(|profile| describe(&profile.setting)).collect();
        values.sort();
        // Where the sides are as long, it also matters how many runs have each value.
        if pair.old.len() != pair.new.len() {
            values.dedup();
        }
        values.join(" and ")
    });
    (old != new).then(|| format!("{what}: {}, then {}", clipped(&old, 100), clipped(&new, 100)))
}

fn crashes(profile: &Profile) -> u64 {
    let endings = profile.processes.iter().filter_map(|process| process.ending.as_deref());
    endings.filter(|ending| CRASHES.contains(ending)).count() as u64
}

/// Those of `--only-in` that matched something, or those that did not.
fn patterns(side: &[Profile], has_matched: bool) -> BTreeSet<&str> {
    let matches = side.iter().flat_map(|profile| &profile.setting.matches);
    matches.filter(|it| it.functions.is_empty() != has_matched).map(|it| it.pattern.as_str()).collect()
}
