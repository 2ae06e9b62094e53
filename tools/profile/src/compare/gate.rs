//! Decides whether a change is allowed.

use std::str::FromStr;

use plait_symbols::Pattern;

use super::judgement::{Compared, Judgement, Verdict};
use super::{Limit, Pair, functions, mismatch};
use crate::render::{clipped, names};
use crate::schema::{Event, Measure, Profile};

/// A limit on every function ignores growth that is less than one in this many of the old total.
const NOTICEABLE: u64 = 1000;

/// With no limit it only describes the change.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Gate {
    pub measure: Measure,
    /// On the total of each pair.
    pub limit: Option<Limit>,
    pub function_limits: Vec<FunctionLimit>,
}

/// `NAME=PERCENT` for the functions that match, together, or `PERCENT` for each function.
#[derive(Clone, Debug)]
pub struct FunctionLimit {
    name: Option<String>,
    limit: Limit,
}

impl FromStr for FunctionLimit {
    type Err = String;

    fn from_str(text: &str) -> Result<FunctionLimit, String> {
        // From the right, because of `operator==`.
        match text.rsplit_once('=') {
            Some(("", _)) => Err("expected a function's name before the =".into()),
            Some((name, limit)) => Ok(FunctionLimit { name: Some(name.into()), limit: limit.parse()? }),
            None => Ok(FunctionLimit { name: None, limit: text.parse()? }),
        }
    }
}

impl Gate {
    /// An error says why they cannot be judged.
    pub fn judge(&self, pairs: &[Pair]) -> Result<Judgement, String> {
        for name in self.function_limits.iter().filter_map(|limit| limit.name.as_deref()) {
            let (pattern, known) =
                (Pattern::source(name), || pairs.iter().flat_map(Pair::profiles).flat_map(names::all));
            if !known().any(|known| pattern.matches(known)) {
                return Err(names::no_match(name, known()));
            }
        }
        let mut judgement = Judgement::default();
        for pair in pairs {
            let name = pair.name.clone().unwrap_or_default();
            if pair.old.is_empty() {
                judgement.only_new.push(name);
            } else if pair.new.is_empty() {
                judgement.reasons.push(about(pair, "there is no new profile"));
                judgement.only_old.push(name);
            } else {
                self.judge_pair(pair, &mut judgement)?;
            }
        }
        if self.limit.is_none() && self.function_limits.is_empty() {
            judgement.warnings.append(&mut judgement.reasons);
        } else {
            judgement.verdict = if judgement.reasons.is_empty() { Verdict::Passed } else { Verdict::Failed };
        }
        Ok(judgement)
    }

    fn judge_pair(&self, pair: &Pair, judgement: &mut Judgement) -> Result<(), String> {
        let mut warnings = Vec::new();
        let measure = match (lacking(pair, self.measure), self.measure) {
            (None, measure) => measure,
            (Some(age), Measure::Sum) => {
                warnings
                    .push(format!("the {age} profile did not count repetitions, so only instructions are compared"));
                Measure::Instructions
            }
            (Some(age), measure) => {
                let problem = format!("the {age} profile did not count {}: {}", measure.name(), remedy(measure));
                return Err(about(pair, &problem));
            }
        };
        let change = |measure| pair.change(|profile| profile.total().get(measure));
        let shown = [Measure::Instructions, Measure::Repetitions].into_iter().chain(Event::main().map(Measure::Event));
        let compared = Compared {
            name: pair.name.clone(),
            measure,
            total: change(measure),
            totals: shown.filter(|&it| lacking(pair, it).is_none()).map(|it| (it, change(it))).collect(),
            functions: functions::changes(pair, measure),
        };

        let mut reasons = mismatch::between(pair, measure);
        reasons.extend(self.limit.and_then(|limit| compared.total.excess("the total", limit)));
        for FunctionLimit { name, limit } in &self.function_limits {
            let Some(name) = name else {
                reasons.extend(excesses_of_each(&compared, *limit));
                continue;
            };
            let (pattern, name) = (Pattern::source(name), clipped(name, 100));
            let change = pair.change(|profile| functions::cost_of_matches(profile, &pattern, measure));
            reasons.extend(change.excess(&name, *limit));
            if change.old > 0 && !pair.new.iter().flat_map(names::all).any(|known| pattern.matches(known)) {
                warnings.push(format!("{name} matches nothing in the new profile"));
            }
        }
        judgement.reasons.extend(reasons.iter().map(|reason| about(pair, reason)));
        judgement.warnings.extend(warnings.iter().map(|warning| about(pair, warning)));
        judgement.comparisons.push(compared);
        Ok(())
    }
}

fn excesses_of_each(compared: &Compared, limit: Limit) -> Vec<String> {
    let least = compared.total.old.div_ceil(NOTICEABLE);
    let grown = compared.functions.iter().filter(|it| it.change.exceeds(limit) && it.change.size() >= least);
    let labels = functions::labels(grown.clone());
    grown.zip(labels).filter_map(|(function, label)| function.change.excess(&label, limit)).collect()
}

/// The side that did not count `measure`.
fn lacking(pair: &Pair, measure: Measure) -> Option<&'static str> {
    let has = |profile: &Profile| match measure {
        Measure::Instructions => true,
        Measure::Sum | Measure::Repetitions => profile.repetitions.is_some(),
        Measure::Event(event) => profile.events.is_some() && profile.setting.simulates(event),
    };
    [("old", &pair.old), ("new", &pair.new)].into_iter().find(|(_, side)| !side.iter().all(has)).map(|(age, _)| age)
}

fn remedy(measure: Measure) -> &'static str {
    use Event::*;
    match measure {
        Measure::Event(EstimatedCycles) => "make it again with --cache-sim and --branch-sim",
        Measure::Event(Branches | Mispredictions | IndirectBranches | IndirectMispredictions) => {
            "make it again with --branch-sim"
        }
        Measure::Event(_) => "make it again with --cache-sim",
        _ => "make it again with this plait",
    }
}

fn about(pair: &Pair, remark: &str) -> String {
    pair.name.as_ref().map_or(remark.into(), |name| format!("{}: {remark}", clipped(name, 100)))
}
