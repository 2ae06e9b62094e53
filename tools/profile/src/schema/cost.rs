//! What is counted.

use std::collections::BTreeMap;
use std::ops::{AddAssign, Index, IndexMut};
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::is_zero;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Cost {
    /// A `rep` instruction counts once.
    pub instructions: u64,
    /// How often `rep` instructions went round.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub repetitions: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub events: Option<Box<Events>>,
}

/// Something that is simulated. Those after the [main](Event::MAIN) ones are parts of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    Reads,
    /// An instruction that changes a value in memory counts only here.
    Writes,
    L1iMisses,
    L1dMisses,
    LlMisses,
    /// Conditional branches, and indirect jumps and calls.
    Branches,
    Mispredictions,
    EstimatedCycles,
    L1dWriteMisses,
    LlInstructionMisses,
    LlWriteMisses,
    IndirectBranches,
    IndirectMispredictions,
}

const EVENTS: [(Event, &str); 13] = [
    (Event::Reads, "reads"),
    (Event::Writes, "writes"),
    (Event::L1iMisses, "l1i_misses"),
    (Event::L1dMisses, "l1d_misses"),
    (Event::LlMisses, "ll_misses"),
    (Event::Branches, "branches"),
    (Event::Mispredictions, "mispredictions"),
    (Event::EstimatedCycles, "estimated_cycles"),
    (Event::L1dWriteMisses, "l1d_write_misses"),
    (Event::LlInstructionMisses, "ll_instruction_misses"),
    (Event::LlWriteMisses, "ll_write_misses"),
    (Event::IndirectBranches, "indirect_branches"),
    (Event::IndirectMispredictions, "indirect_mispredictions"),
];

/// What each costs in cycles, beside one for each instruction and repetition.
const PENALTIES: [(Event, u64); 4] =
    [(Event::L1iMisses, 10), (Event::L1dMisses, 10), (Event::LlMisses, 100), (Event::Mispredictions, 10)];

/// A count for each [`Event`]. In JSON, one that is not a main one is left out if it is 0.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Events([u64; EVENTS.len()]);

/// One number to take from a [`Cost`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Measure {
    /// Instructions and repetitions together.
    #[default]
    Sum,
    Instructions,
    Repetitions,
    Event(Event),
}

impl Event {
    /// How many of them come first.
    const MAIN: usize = 8;

    pub fn all() -> impl Iterator<Item = Event> {
        EVENTS.into_iter().map(|(event, _)| event)
    }

    pub fn main() -> impl Iterator<Item = Event> {
        Event::all().take(Event::MAIN)
    }

    pub fn name(self) -> &'static str {
        EVENTS[self as usize].1
    }
}

impl Measure {
    pub fn all() -> impl Iterator<Item = Measure> {
        [Measure::Sum, Measure::Instructions, Measure::Repetitions].into_iter().chain(Event::all().map(Measure::Event))
    }

    pub fn name(self) -> &'static str {
        match self {
            Measure::Sum => "instructions_and_repetitions",
            Measure::Instructions => "instructions",
            Measure::Repetitions => "repetitions",
            Measure::Event(event) => event.name(),
        }
    }
}

impl FromStr for Measure {
    type Err = String;

    fn from_str(name: &str) -> Result<Measure, String> {
        Measure::all().find(|measure| measure.name() == name).ok_or_else(|| format!("no event is named {name:?}"))
    }
}

impl Cost {
    pub fn of_instructions(instructions: u64) -> Cost {
        Cost { instructions, ..Cost::default() }
    }

    pub fn get(&self, measure: Measure) -> u64 {
        match measure {
            Measure::Sum => self.instructions.saturating_add(self.repetitions),
            Measure::Instructions => self.instructions,
            Measure::Repetitions => self.repetitions,
            Measure::Event(event) => self.events.as_ref().map_or(0, |events| events[event]),
        }
    }
}

impl AddAssign<&Cost> for Cost {
    fn add_assign(&mut self, more: &Cost) {
        self.instructions = self.instructions.saturating_add(more.instructions);
        self.repetitions = self.repetitions.saturating_add(more.repetitions);
        if let Some(events) = &more.events {
            **self.events.get_or_insert_default() += events;
        }
    }
}

impl Events {
    /// Works out [`Event::EstimatedCycles`], for code with so many instructions and repetitions together.
    pub(crate) fn estimate_cycles(&mut self, sum: u64) {
        self[Event::EstimatedCycles] = sum + PENALTIES.iter().map(|&(event, cycles)| cycles * self[event]).sum::<u64>();
    }

    pub(super) fn serialize_sparsely<S: Serializer>(events: &Option<Box<Events>>, out: S) -> Result<S::Ok, S::Error> {
        events.as_deref().copied().unwrap_or_default().serialize_from(0, out)
    }

    /// From that index on, zeros are left out.
    fn serialize_from<S: Serializer>(&self, first_optional: usize, out: S) -> Result<S::Ok, S::Error> {
        let listed = Event::all().filter(|&event| (event as usize) < first_optional || self[event] != 0);
        out.collect_map(listed.map(|event| (event.name(), self[event])))
    }
}

impl Index<Event> for Events {
    type Output = u64;

    fn index(&self, event: Event) -> &u64 {
        &self.0[event as usize]
    }
}

impl IndexMut<Event> for Events {
    fn index_mut(&mut self, event: Event) -> &mut u64 {
        &mut self.0[event as usize]
    }
}

impl AddAssign<&Events> for Events {
    fn add_assign(&mut self, more: &Events) {
        for (count, more) in self.0.iter_mut().zip(more.0) {
            *count = count.saturating_add(more);
        }
    }
}

impl Serialize for Events {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        self.serialize_from(Event::MAIN, out)
    }
}

impl<'de> Deserialize<'de> for Events {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Events, D::Error> {
        let counts = BTreeMap::<String, u64>::deserialize(input)?;
        Ok(Events(EVENTS.map(|(_, name)| counts.get(name).copied().unwrap_or(0))))
    }
}
