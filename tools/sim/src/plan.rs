//! What a simulation is asked for, beyond one report on a whole run.

use plait_translator::Techniques;
use plait_translator::machine::{BadSetting, Machine};

use crate::design::Design;
use crate::timeline::TimelineChoice;

/// Each has caches and predictors of its own in memory.
const MOST_DESIGNS: usize = 256;

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Plan {
    /// How many instructions to time before any count.
    pub warm_up: u64,
    /// Patterns for the functions whose calls count. With none, everything does.
    pub only_in: Vec<String>,
    /// Whether the threads that those functions start count too.
    pub with_threads: bool,
    /// Keys, each with its values. The run is timed under every combination.
    pub sweep: Vec<(String, Vec<String>)>,
    /// How many operations [`Report::kanata`](crate::Report::kanata) is to have.
    pub timeline: usize,
    /// Whether the page is to have a short timeline.
    pub samples_timeline: bool,
}

/// One combination of a sweep.
pub(crate) struct Point {
    pub values: Vec<String>,
    pub design: Design,
}

impl Plan {
    /// Refuses a sweep that the machine cannot take.
    pub fn check(&self, machine: &Machine) -> Result<(), BadSetting> {
        self.points(&Design::new(machine, Techniques::NONE)).map(drop)
    }

    pub(crate) fn timelines(&self) -> TimelineChoice {
        TimelineChoice { window: self.timeline, samples: self.samples_timeline }
    }

    /// There is at least one. The last key changes fastest.
    pub(crate) fn points(&self, base: &Design) -> Result<Vec<Point>, BadSetting> {
        let mut combinations: Vec<Vec<(String, String)>> = vec![Vec::new()];
        for (index, (key, values)) in self.sweep.iter().enumerate() {
            if self.sweep[..index].iter().any(|(earlier, _)| earlier.eq_ignore_ascii_case(key)) {
                return Err(BadSetting(format!("{key:?} is swept twice; give all its values at once")));
            }
            if !(1..=MOST_DESIGNS).contains(&(combinations.len() * values.len())) {
                return Err(BadSetting(format!("a sweep must have from 1 to {MOST_DESIGNS} combinations")));
            }
            let extended = |earlier: &Vec<(String, String)>| -> Vec<_> {
                values.iter().map(|value| [&earlier[..], &[(key.clone(), value.clone())]].concat()).collect()
            };
            combinations = combinations.iter().flat_map(extended).collect();
        }
        let point = |settings: Vec<(String, String)>| {
            let mut design = base.clone();
            design.refit(None, &settings)?;
            Ok(Point { values: settings.into_iter().map(|(_, value)| value).collect(), design })
        };
        combinations.into_iter().map(point).collect()
    }
}
