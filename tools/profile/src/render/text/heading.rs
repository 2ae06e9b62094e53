//! What was run, what was counted, and the totals.

use std::fmt::{self, Formatter};

use super::Summary;
use crate::render::{clipped, counted, file_name, grouped, names};
use crate::schema::{Event, Match, Measure, Object, Profile};

const OBJECTS: usize = 4;
const MATCHES: usize = 3;

/// The events of a group are simulated together. Two groups make a line.
const EVENT_GROUPS: [&[(Event, &str)]; 4] = [
    &[(Event::Reads, "reads"), (Event::Writes, "writes")],
    &[(Event::L1iMisses, "L1i misses"), (Event::L1dMisses, "L1d misses"), (Event::LlMisses, "LL misses")],
    &[(Event::Branches, "branches"), (Event::Mispredictions, "mispredicted")],
    &[(Event::EstimatedCycles, "estimated cycles")],
];

impl Summary<'_> {
    pub(super) fn heading(&self, out: &mut Formatter) -> fmt::Result {
        let Profile { instructions, repetitions, setting, .. } = self.profile;
        writeln!(out, "{} instructions in {}", grouped(*instructions), clipped(&setting.command.join(" "), 64))?;
        writeln!(out, "{}; {}", clipped(&self.facts(), 160), self.objects())?;
        if let Some(repetitions) = *repetitions {
            let sum = grouped(self.profile.total().get(Measure::Sum));
            writeln!(out, "{} of rep instructions, so {sum} in all", counted(repetitions, "repetition"))?;
        }
        self.events(out)?;
        setting.matches.iter().try_for_each(|matched| self.matched(out, matched))
    }

    fn facts(&self) -> String {
        let Profile { setting, processes, threads, missing_processes, .. } = self.profile;
        let facts = [
            Some(format!("cpu {}", setting.cpu)),
            Some(setting.ending.clone()),
            setting.only_in.as_ref().map(|name| format!("only in {name}")),
            setting.with_threads.then(|| "with the threads started there".into()),
            (processes.len() > 1).then(|| format!("{} programs", processes.len())),
            (threads.len() > processes.len()).then(|| format!("{} threads", threads.len())),
            (*missing_processes > 0).then(|| format!("{missing_processes} more not counted")),
        ];
        facts.into_iter().flatten().collect::<Vec<_>>().join(", ")
    }

    fn objects(&self) -> String {
        let share = |Object { name, instructions }: &Object| {
            format!("{} {}", clipped(file_name(name), 24), self.cells.percent(*instructions))
        };
        listed(self.profile.objects.iter().take(OBJECTS).map(share).collect(), self.profile.objects.len())
    }

    fn events(&self, out: &mut Formatter) -> fmt::Result {
        let total = self.profile.total();
        let count = |&(event, name): &(Event, &str)| format!("{} {name}", grouped(total.get(Measure::Event(event))));
        let groups = EVENT_GROUPS.into_iter().filter(|events| self.profile.setting.simulates(events[0].0));
        let groups: Vec<String> =
            groups.map(|events| events.iter().map(count).collect::<Vec<_>>().join(", ")).collect();
        groups.chunks(2).try_for_each(|line| writeln!(out, "{}", line.join("; ")))
    }

    fn matched(&self, out: &mut Formatter, Match { pattern, functions }: &Match) -> fmt::Result {
        let shown = names::shortened(functions.iter().take(self.most(MATCHES)), 40);
        let list = if functions.is_empty() { "nothing that ran".into() } else { listed(shown, functions.len()) };
        writeln!(out, "--only-in {} matched {list}", clipped(pattern, 40))
    }
}

fn listed(mut shown: Vec<String>, all: usize) -> String {
    let more = all - shown.len();
    shown.extend((more > 0).then(|| format!("{more} more")));
    shown.join(", ")
}
