//! The result of a simulation. It is the shape of the JSON, and the other formats are drawn from it.

mod html;
mod summary;
mod text;

use std::cmp::Reverse;

use serde::{Serialize, Serializer};

use crate::cause::{Bucket, Cycles};
use crate::cores::CoreKind;
use crate::events::{Event, Events};
use crate::measurement::{Account, Measurement, Scope};
use crate::setup::Setup;

const VERSION: u32 = 1;

/// Each is how often the first event happened, for each time that the second did.
const RATES: [(&str, Event, Event); 9] = [
    ("mispredict", Event::Mispredictions, Event::Branches),
    ("l1i_miss", Event::L1iMisses, Event::L1iAccesses),
    ("l1d_miss", Event::L1dMisses, Event::L1dAccesses),
    ("l2_miss", Event::L2Misses, Event::L2Accesses),
    ("l3_miss", Event::L3Misses, Event::L3Accesses),
    ("dtlb_miss", Event::DataTlbMisses, Event::L1dAccesses),
    ("alat_miss", Event::AlatMisses, Event::AlatChecks),
    ("nat_recovery", Event::NatRecoveries, Event::NatChecks),
    ("early_load", Event::EarlyLoads, Event::LabelledLoads),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Text,
    Json,
    Html,
}

impl Format {
    pub const ALL: [Format; 3] = [Format::Text, Format::Json, Format::Html];

    pub fn name(self) -> &'static str {
        ["text", "json", "html"][self as usize]
    }

    pub fn named(name: &str) -> Option<Format> {
        Format::ALL.into_iter().find(|format| format.name() == name)
    }
}

pub struct Report {
    setup: Setup,
    scope: Scope,
    /// There is at least one. Each lists its functions and regions in the same order, by the cycles of the first.
    cores: Vec<CoreReport>,
}

#[derive(Serialize)]
struct CoreReport {
    core: &'static str,
    #[serde(flatten)]
    total: Figures,
    /// Operations for each slot of the bundles that were issued.
    bundle_fill: f64,
    rates: Named<f64>,
    events: Named<u64>,
    threads: Vec<ThreadRow>,
    functions: Vec<Row>,
    regions: Vec<Row>,
}

#[derive(Serialize)]
struct Figures {
    instructions: u64,
    cycles: u64,
    ipc: f64,
    breakdown: Named<u64>,
    /// The stalls of the breakdown, divided further.
    causes: Named<Named<u64>>,
}

#[derive(Serialize)]
struct ThreadRow {
    instructions: u64,
    cycles: u64,
}

/// A function, or a region under the name of the function that has most of its instructions.
#[derive(Serialize)]
struct Row {
    name: String,
    object: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    address: Option<String>,
    #[serde(flatten)]
    figures: Figures,
}

/// An object whose keys keep their order.
struct Named<Value>(Vec<(&'static str, Value)>);

impl<Value: Serialize> Serialize for Named<Value> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_map(self.0.iter().map(|(name, value)| (name, value)))
    }
}

fn ratio(part: u64, whole: u64) -> f64 {
    if whole == 0 { 0.0 } else { part as f64 / whole as f64 }
}

impl Figures {
    fn new(account: &Account, core: usize) -> Figures {
        let (by_cause, instructions): (Cycles, _) = (account.on(core), account.instructions);
        let causes_of =
            |bucket: Bucket| Named(bucket.causes().iter().map(|&it| (it.name(), by_cause[it as usize])).collect());
        let stalls = Bucket::ALL.iter().filter(|&&bucket| bucket != Bucket::Issuing);
        let cycles = by_cause.iter().sum();
        Figures {
            instructions,
            cycles,
            ipc: ratio(instructions, cycles),
            breakdown: Named(Bucket::ALL.iter().map(|bucket| (bucket.name(), bucket.share_of(&by_cause))).collect()),
            causes: Named(stalls.map(|&bucket| (bucket.name(), causes_of(bucket))).collect()),
        }
    }
}

/// A function or a region, on every core.
struct Subject<'a> {
    name: &'a str,
    object: &'a str,
    address: Option<u64>,
    account: Account,
}

fn functions(measurement: &Measurement) -> impl Iterator<Item = Subject<'_>> {
    let groups = measurement.grouped(|place| (&place.function, &place.object)).into_iter();
    groups.map(|((name, object), account)| Subject { name, object, address: None, account })
}

fn regions(measurement: &Measurement) -> impl Iterator<Item = Subject<'_>> {
    let places: Vec<_> = measurement.places.iter().collect();
    let largest = places.chunk_by(|one, other| one.0.region == other.0.region);
    let largest: Vec<_> =
        largest.filter_map(|places| places.iter().max_by_key(|it| it.1.instructions).copied()).collect();
    measurement.grouped(|place| place.region).into_iter().zip(largest).map(|((address, account), (place, _))| {
        let (name, object) = if address.is_some() { (&*place.function, &*place.object) } else { ("[cold code]", "") };
        Subject { name, object, address, account }
    })
}

fn ranked<'a>(subjects: impl Iterator<Item = Subject<'a>>) -> Vec<Subject<'a>> {
    let has_run = |it: &Subject| it.account.instructions > 0 || it.account.cycles.as_flattened().iter().any(|&n| n > 0);
    let mut subjects: Vec<_> = subjects.filter(has_run).collect();
    subjects.sort_by_cached_key(|subject| Reverse(subject.account.on(0).iter().sum::<u64>()));
    subjects
}

fn rows(subjects: &[Subject], core: usize) -> Vec<Row> {
    let row = |subject: &Subject| Row {
        name: subject.name.to_owned(),
        object: subject.object.to_owned(),
        address: subject.address.map(|address| format!("{address:#x}")),
        figures: Figures::new(&subject.account, core),
    };
    subjects.iter().map(row).collect()
}

impl Report {
    pub(crate) fn new(setup: &Setup, cores: &[CoreKind], measurement: &Measurement, scope: Scope) -> Report {
        let (total, functions, regions) =
            (measurement.total(), ranked(functions(measurement)), ranked(regions(measurement)));
        let report = |(core, kind): (usize, &CoreKind)| {
            let events: Events = measurement.events.get(core).cloned().unwrap_or_default();
            let thread = |(instructions, cycles): &(u64, Vec<u64>)| ThreadRow {
                instructions: *instructions,
                cycles: cycles[core],
            };
            CoreReport {
                core: kind.name,
                total: Figures::new(&total, core),
                bundle_fill: ratio(events[Event::Operations], events[Event::Bundles] * u64::from(setup.bundle_size)),
                rates: Named(RATES.map(|(name, part, whole)| (name, ratio(events[part], events[whole]))).into()),
                events: Named(Event::ALL.iter().map(|&event| (event.name(), events[event])).collect()),
                threads: measurement.threads.values().map(thread).collect(),
                functions: rows(&functions, core),
                regions: rows(&regions, core),
            }
        };
        Report { setup: setup.clone(), scope, cores: cores.iter().enumerate().map(report).collect() }
    }

    pub fn render(&self, format: Format) -> String {
        match format {
            Format::Text => text::render(self),
            Format::Json => self.json(),
            Format::Html => html::render(self),
        }
    }

    /// The first core's figures are at the top. If there are several, `cores` lists them all.
    fn json(&self) -> String {
        #[derive(Serialize)]
        struct File<'a> {
            version: u32,
            #[serde(flatten)]
            scope: &'a Scope,
            #[serde(flatten)]
            setup: &'a Setup,
            #[serde(flatten)]
            first: &'a CoreReport,
            #[serde(skip_serializing_if = "Option::is_none")]
            cores: Option<&'a [CoreReport]>,
        }
        let cores = Some(&self.cores[..]).filter(|cores| cores.len() > 1);
        let file = File { version: VERSION, scope: &self.scope, setup: &self.setup, first: &self.cores[0], cores };
        serde_json::to_string_pretty(&file).expect("a report has only strings for keys") + "\n"
    }
}
