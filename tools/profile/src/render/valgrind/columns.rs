//! Valgrind's events, in terms of plait's.

use crate::schema::Event::*;
use crate::schema::{Cost, Event, Measure, Setting};

/// Each is the count of an event, less those of some of its parts.
const EVENTS: [(&str, Event, &[Event]); 12] = [
    ("Dr", Reads, &[]),
    ("Dw", Writes, &[]),
    ("I1mr", L1iMisses, &[]),
    ("D1mr", L1dMisses, &[L1dWriteMisses]),
    ("D1mw", L1dWriteMisses, &[]),
    ("ILmr", LlInstructionMisses, &[]),
    ("DLmr", LlMisses, &[LlInstructionMisses, LlWriteMisses]),
    ("DLmw", LlWriteMisses, &[]),
    ("Bc", Branches, &[IndirectBranches]),
    ("Bcm", Mispredictions, &[IndirectMispredictions]),
    ("Bi", IndirectBranches, &[]),
    ("Bim", IndirectMispredictions, &[]),
];

/// `Ir`, and then the events that were simulated.
pub(super) struct Columns {
    instructions: Measure,
    events: Vec<(&'static str, Event, &'static [Event])>,
}

impl Columns {
    /// `order` has the names of the events, as a tool lists them.
    pub fn new(setting: &Setting, instructions: Measure, order: &str) -> Columns {
        let events = order.split(' ').filter_map(|wanted| EVENTS.into_iter().find(|(name, ..)| *name == wanted));
        Columns { instructions, events: events.filter(|&(_, event, _)| setting.simulates(event)).collect() }
    }

    pub fn names(&self) -> String {
        ["Ir"].into_iter().chain(self.events.iter().map(|(name, ..)| *name)).collect::<Vec<_>>().join(" ")
    }

    pub fn of(&self, cost: &Cost) -> String {
        joined(self.counts(cost))
    }

    /// What `parts` leave of `whole`, if anything.
    pub fn rest<'a>(&self, whole: &Cost, parts: impl Iterator<Item = &'a Cost>) -> Option<String> {
        let mut placed = Cost::default();
        parts.for_each(|part| placed += part);
        let rest = self.counts(whole).zip(self.counts(&placed)).map(|(whole, placed)| whole.saturating_sub(placed));
        let rest: Vec<u64> = rest.collect();
        rest.iter().any(|&count| count > 0).then(|| joined(rest.into_iter()))
    }

    fn counts(&self, cost: &Cost) -> impl Iterator<Item = u64> {
        let count = |event: &Event| cost.get(Measure::Event(*event));
        let events = self
            .events
            .iter()
            .map(move |(_, all, parts)| parts.iter().map(count).fold(count(all), u64::saturating_sub));
        [cost.get(self.instructions)].into_iter().chain(events)
    }
}

fn joined(counts: impl Iterator<Item = u64>) -> String {
    counts.map(|count| count.to_string()).collect::<Vec<_>>().join(" ")
}
