//! The result of a simulation. It is the shape of the JSON, and the other formats are drawn from it.

mod findings;
mod html;
mod kanata;
mod summary;
mod text;

use std::cmp::Reverse;

pub use findings::Findings;
use plait_translator::machine::MemorySystem;
use serde::{Serialize, Serializer};

use crate::cause::{Bucket, Cycles};
use crate::cores::CoreKind;
use crate::design::{Backend, Design};
use crate::events::{Event, Events};
use crate::measurement::{Cost, Measurement, Scope, ThreadCost};
use crate::setup::Setup;
use crate::timeline::TimedOp;

const VERSION: u32 = 1;

/// Each is how often the first event happened, for each time that the second did.
const RATES: [(&str, Event, Event); 12] = [
    ("mispredict", Event::Mispredictions, Event::Branches),
    ("l1i_miss", Event::L1iMisses, Event::L1iAccesses),
    ("l1d_miss", Event::L1dMisses, Event::L1dAccesses),
    ("l2_miss", Event::L2Misses, Event::L2Accesses),
    ("l3_miss", Event::L3Misses, Event::L3Accesses),
    ("dtlb_miss", Event::DataTlbMisses, Event::L1dAccesses),
    ("alat_miss", Event::AlatMisses, Event::AlatChecks),
    ("nat_recovery", Event::NatRecoveries, Event::NatChecks),
    ("early_load", Event::EarlyLoads, Event::LabelledLoads),
    ("code_growth", Event::SlotBytes, Event::CodeBytes),
    ("dram_row_miss", Event::RowMisses, Event::RowAccesses),
    ("violation", Event::Violations, Event::SpeculativeThreads),
];

/// Each is how many entries were in use in the average cycle.
const OCCUPANCY: [(&str, Event); 5] = [
    ("heads", Event::HeadCycles),
    ("scheduler", Event::SchedulerCycles),
    ("window", Event::WindowCycles),
    ("load_queue", Event::LoadQueueCycles),
    ("store_queue", Event::StoreQueueCycles),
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
        Format::ALL.into_iter().find(|format| format.name().eq_ignore_ascii_case(name))
    }
}

pub struct Report {
    setup: Setup,
    backend: Backend,
    memory_system: MemorySystem,
    scope: Scope,
    /// There is at least one. Each lists its functions and regions in the same order, by the cycles of the first.
    cores: Vec<CoreReport>,
}

#[derive(Serialize)]
struct CoreReport {
    core: &'static str,
    #[serde(flatten)]
    total: Figures,
    /// On a multiprocessor, the cycles from the start to the end. The others are summed over the processors.
    #[serde(skip_serializing_if = "Option::is_none")]
    elapsed_cycles: Option<u64>,
    /// Operations for each slot of the bundles that were issued.
    bundle_fill: f64,
    rates: OrderedMap<f64>,
    occupancy: OrderedMap<f64>,
    events: OrderedMap<u64>,
    threads: Vec<ThreadRow>,
    functions: Vec<Row>,
    regions: Vec<Row>,
    #[serde(skip)]
    window: Vec<TimedOp>,
    /// A short timeline from the hottest code that has one, and the name of its function.
    #[serde(skip)]
    sample: Option<(String, Vec<TimedOp>)>,
}

impl CoreReport {
    /// How long the run took.
    fn duration(&self) -> u64 {
        self.elapsed_cycles.unwrap_or(self.total.cycles)
    }
}

#[derive(Serialize)]
struct Figures {
    instructions: u64,
    cycles: u64,
    ipc: f64,
    breakdown: OrderedMap<u64>,
    /// The stalls of the breakdown, divided further.
    causes: OrderedMap<OrderedMap<u64>>,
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
struct OrderedMap<Value>(Vec<(&'static str, Value)>);

impl<Value: Serialize> Serialize for OrderedMap<Value> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_map(self.0.iter().map(|(name, value)| (name, value)))
    }
}

fn ratio(part: u64, whole: u64) -> f64 {
    if whole == 0 { 0.0 } else { part as f64 / whole as f64 }
}

impl Figures {
    fn new(cost: &Cost, core: usize) -> Figures {
        let by_cause: Cycles = cost.on_core(core);
        let instructions = cost.instructions;
        let causes_of =
            |bucket: Bucket| OrderedMap(bucket.causes().iter().map(|&it| (it.name(), by_cause[it as usize])).collect());
        let stalls = Bucket::ALL.iter().filter(|&&bucket| bucket != Bucket::Issuing);
        let cycles = by_cause.iter().sum();
        Figures {
            instructions,
            cycles,
            ipc: ratio(instructions, cycles),
            breakdown: OrderedMap(
                Bucket::ALL.iter().map(|bucket| (bucket.name(), bucket.share_of(&by_cause))).collect(),
            ),
            causes: OrderedMap(stalls.map(|&bucket| (bucket.name(), causes_of(bucket))).collect()),
        }
    }
}

/// A function or a region, on every core.
struct Hotspot<'a> {
    name: &'a str,
    object: &'a str,
    address: Option<u64>,
    cost: Cost,
}

fn functions(measurement: &Measurement) -> impl Iterator<Item = Hotspot<'_>> {
    let groups = measurement.grouped(|centre| (&centre.function, &centre.object)).into_iter();
    groups.map(|((name, object), cost)| Hotspot { name, object, address: None, cost })
}

fn regions(measurement: &Measurement) -> impl Iterator<Item = Hotspot<'_>> {
    let centres: Vec<_> = measurement.centres.iter().collect();
    let largest = centres.chunk_by(|one, other| one.0.region == other.0.region);
    let largest: Vec<_> =
        largest.filter_map(|centres| centres.iter().max_by_key(|it| it.1.instructions).copied()).collect();
    measurement.grouped(|centre| centre.region).into_iter().zip(largest).map(|((address, cost), (centre, _))| {
        let (name, object) = if address.is_some() { (&*centre.function, &*centre.object) } else { ("[cold code]", "") };
        Hotspot { name, object, address, cost }
    })
}

fn ranked<'a>(hotspots: impl Iterator<Item = Hotspot<'a>>) -> Vec<Hotspot<'a>> {
    let has_run = |it: &Hotspot| it.cost.instructions > 0 || it.cost.cycles.as_flattened().iter().any(|&n| n > 0);
    let mut hotspots: Vec<_> = hotspots.filter(has_run).collect();
    hotspots.sort_by_cached_key(|hotspot| Reverse(hotspot.cost.on_core(0).iter().sum::<u64>()));
    hotspots
}

fn rows(hotspots: &[Hotspot], core: usize) -> Vec<Row> {
    let row = |hotspot: &Hotspot| Row {
        name: hotspot.name.to_owned(),
        object: hotspot.object.to_owned(),
        address: hotspot.address.map(|address| format!("{address:#x}")),
        figures: Figures::new(&hotspot.cost, core),
    };
    hotspots.iter().map(row).collect()
}

impl Report {
    pub(crate) fn new(design: &Design, cores: &[CoreKind], measurement: &Measurement, scope: Scope) -> Report {
        let Design { setup, backend, memory_system } = design.clone();
        let total = measurement.total();
        let functions = ranked(functions(measurement));
        let regions = ranked(regions(measurement));
        let report = |(core, kind): (usize, &CoreKind)| {
            let events: Events = measurement.events.get(core).cloned().unwrap_or_default();
            let thread =
                |thread: &ThreadCost| ThreadRow { instructions: thread.instructions, cycles: thread.cycles[core] };
            let total = Figures::new(&total, core);
            let timelines = &measurement.timelines[core];
            let cycles_at = |centre| measurement.centres.get(centre).map(|cost| cost.on_core(0).iter().sum::<u64>());
            let sample = timelines.samples.iter().max_by_key(|&(centre, _)| cycles_at(centre));
            CoreReport {
                core: kind.name,
                elapsed_cycles: (memory_system.processors > 0).then(|| measurement.elapsed[core]),
                window: timelines.window.clone(),
                sample: sample.map(|(centre, ops)| (centre.function.clone(), ops.clone())),
                occupancy: OrderedMap(OCCUPANCY.map(|(name, sum)| (name, ratio(events[sum], total.cycles))).into()),
                total,
                bundle_fill: ratio(events[Event::Operations], events[Event::Bundles] * u64::from(setup.bundle_size)),
                rates: OrderedMap(RATES.map(|(name, part, whole)| (name, ratio(events[part], events[whole]))).into()),
                events: OrderedMap(Event::ALL.iter().map(|&event| (event.name(), events[event])).collect()),
                threads: measurement.threads.values().map(thread).collect(),
                functions: rows(&functions, core),
                regions: rows(&regions, core),
            }
        };
        let cores = cores.iter().enumerate().map(report).collect();
        Report { setup, backend, memory_system, scope, cores }
    }

    pub fn render(&self, format: Format) -> String {
        match format {
            Format::Text => text::render(self),
            Format::Json => self.json(),
            Format::Html => html::render(self),
        }
    }

    /// The first core's timeline, in the Kanata format.
    pub fn kanata(&self) -> String {
        kanata::render(&self.cores[0].window)
    }

    fn json(&self) -> String {
        pretty(&self.as_file())
    }

    /// The first core's figures are at the top. If there are several, `cores` lists them all.
    fn as_file(&self) -> impl Serialize {
        #[derive(Serialize)]
        struct File<'a> {
            version: u32,
            #[serde(flatten)]
            scope: &'a Scope,
            #[serde(flatten)]
            setup: &'a Setup,
            #[serde(flatten)]
            backend: &'a Backend,
            #[serde(serialize_with = "crate::by_key::serialize")]
            memory_system: MemorySystem,
            #[serde(flatten)]
            first: &'a CoreReport,
            #[serde(skip_serializing_if = "Option::is_none")]
            cores: Option<&'a [CoreReport]>,
        }
        File {
            version: VERSION,
            scope: &self.scope,
            setup: &self.setup,
            backend: &self.backend,
            memory_system: self.memory_system.clone(),
            first: &self.cores[0],
            cores: (self.cores.len() > 1).then_some(&self.cores[..]),
        }
    }
}

fn pretty(file: &impl Serialize) -> String {
    serde_json::to_string_pretty(file).expect("a report has only strings for keys") + "\n"
}
