//! What all the processes have counted, in the form in which it is written as JSON.

use std::collections::BTreeMap;

use iced_x86::Code;
use plait_frontend::features::{Feature, Features};
use plait_runtime::assists::ModelName;
use plait_tool::Parts;
use serde::{Deserialize, Serialize};

use crate::demand;
use crate::recorder::Part;

const VERSION: u32 = 1;

/// What the ABI requires at each level. plait's own have a few extensions more, as processors of their age do.
const LEVELS: [(&str, Features); 4] = {
    const IN_NO_LEVEL: &[Feature] = &[Feature::Aes, Feature::Pclmul, Feature::FsGsBase, Feature::Rdtscp];
    [
        ("x86-64", Features::BASELINE),
        ("x86-64-v2", Features::V2),
        ("x86-64-v3", Features::V3.without(IN_NO_LEVEL)),
        ("x86-64-v4", Features::V4.without(IN_NO_LEVEL)),
    ]
};

#[derive(Default, Serialize)]
pub struct Report {
    version: u32,
    pub(crate) command: Vec<String>,
    /// The one that the guest saw.
    pub(crate) cpu: String,
    pub(crate) instructions: u64,
    pub(crate) level: &'static str,
    /// Those that ran and belong to no level.
    pub(crate) extra_features: Vec<&'static str>,
    pub(crate) extensions: BTreeMap<String, u64>,
    /// By extension.
    pub(crate) mnemonics: BTreeMap<String, BTreeMap<String, u64>>,
    pub(crate) beyond: Vec<Place>,
    missing_processes: usize,
}

/// An instruction that the CPU lacks.
#[derive(Serialize, Deserialize)]
pub struct Place {
    pub object: String,
    pub address: u64,
    pub function: String,
    pub file: Option<String>,
    pub line: Option<u32>,
    pub instruction: String,
    pub extension: String,
    pub count: u64,
}

impl Report {
    /// None if a part is damaged.
    pub fn of(command: Vec<String>, cpu: &ModelName, parts: &Parts) -> Option<Report> {
        let (cpu, missing_processes) = (cpu.to_string(), parts.missing);
        let mut report = Report { version: VERSION, command, cpu, missing_processes, ..Report::default() };
        let mut used = Features::BASELINE;
        for bytes in &parts.finished {
            let part: Part = serde_json::from_slice(bytes).ok()?;
            for (number, count) in part.encodings {
                let code = Code::try_from(number).ok()?;
                used = used.union(demand::features(code));
                report.add(code, count);
            }
            report.beyond.extend(part.beyond);
        }
        report.find_level(used);
        report.merge_places();
        Some(report)
    }

    /// Whether an instruction ran that the CPU lacks.
    pub fn exceeds_cpu(&self) -> bool {
        !self.beyond.is_empty()
    }

    pub fn to_json(&self) -> String {
        serde_json::to_string_pretty(self).expect("it is plain data") + "\n"
    }

    fn add(&mut self, code: Code, count: u64) {
        let extension = demand::extension(code);
        self.instructions += count;
        *self.extensions.entry(extension.clone()).or_default() += count;
        *self.mnemonics.entry(extension).or_default().entry(demand::mnemonic(code)).or_default() += count;
    }

    fn find_level(&mut self, used: Features) {
        let [lower @ .., (highest, in_some_level)] = LEVELS;
        let needed = used.with_prerequisites().shared_with(in_some_level);
        self.level = lower.into_iter().find(|(_, level)| level.includes(needed)).map_or(highest, |(name, _)| name);
        self.extra_features = used.difference(in_some_level).iter().map(Feature::name).collect();
    }

    /// An instruction may be in several blocks, and in several processes.
    fn merge_places(&mut self) {
        fn key(place: &Place) -> (&str, u64, &str) {
            (&place.object, place.address, &place.instruction)
        }
        self.beyond.sort_by(|a, b| key(a).cmp(&key(b)));
        self.beyond.dedup_by(|later, first| {
            let is_same = key(later) == key(first);
            if is_same {
                first.count += later.count;
            }
            is_same
        });
    }
}
