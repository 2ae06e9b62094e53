//! Stands in for Valgrind's Callgrind and Cachegrind: it answers their client requests, and makes their files and log.

mod log;
mod requests;

use std::collections::BTreeMap;
use std::sync::Arc;

use plait_runtime::linux::Tools;
use plait_tool::Spool;

use crate::assemble::Assembler;
use crate::record::{Counts, HeldObjects, Part, Recorder, Recording};
use crate::render::{Cachegrind, Callgrind};
use crate::schema::{Cost, Profile};
use requests::ClientRequests;

#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Tool {
    Callgrind,
    Cachegrind,
}

#[non_exhaustive]
pub struct StandIn {
    pub tool: Tool,
    /// It must have a collection.
    pub recording: Recording,
    pub format: Callgrind,
    /// Whether a thread's dumps all go in one file.
    pub combines_dumps: bool,
}

/// What Valgrind would have written for one process.
#[non_exhaustive]
pub struct ProcessOutput {
    pub pid: u64,
    /// By what follows the name that the user gave.
    pub files: BTreeMap<String, String>,
    pub log: String,
}

impl Tool {
    pub const ALL: [Tool; 2] = [Tool::Callgrind, Tool::Cachegrind];

    pub fn name(self) -> &'static str {
        ["callgrind", "cachegrind"][self as usize]
    }
}

impl StandIn {
    pub fn new(tool: Tool, recording: Recording) -> StandIn {
        StandIn {
            tool,
            recording,
            format: Callgrind { adds_repetitions: true, ..Callgrind::default() },
            combines_dumps: false,
        }
    }

    /// What to launch the guest with.
    pub fn tools(&self, spool: Spool) -> Tools {
        let recorder = Recorder::of(self.recording.clone(), spool, |counts: Counts| counts.part().to_bytes());
        recorder.tools().with(Arc::new(ClientRequests { tool: self.tool, call_graph: recorder.call_graph() }))
    }

    /// The `parts` are all those of one process. One that went on as another program has no output, as in Valgrind.
    pub fn output(&self, parts: Vec<Part>, objects: &mut HeldObjects) -> Option<ProcessOutput> {
        let first = parts.first().filter(|part| part.ending.is_some())?;
        let (pid, parent_pid, command) = (first.pid, first.parent_pid, first.command.join(" "));
        let separates_threads = self.recording.collection.is_some_and(|it| it.separates_threads);
        let mut dumps = BTreeMap::new();
        for (dump, part) in parts.into_iter().filter_map(|part| Some((part.dump.clone()?, part))) {
            let key = (dump.number, separates_threads.then_some(dump.thread));
            let (trigger, assembler) =
                dumps.entry(key).or_insert_with(|| (None, Assembler::new(self.recording.clone())));
            *trigger = dump.trigger.or(trigger.take());
            assembler.add(part);
        }
        let (mut files, mut total) = (BTreeMap::<_, String>::new(), Cost::default());
        for ((number, thread), (trigger, assembler)) in dumps {
            let profile = assembler.finish(objects);
            total += &profile.total();
            let suffixes = [
                (trigger.is_some() && !self.combines_dumps).then(|| format!(".{number}")),
                thread.map(|thread| format!("-{thread:02}")),
            ];
            let header = [format!("pid: {pid}"), format!("part: {number}")].into_iter();
            let header = header.chain(thread.map(|thread| format!("thread: {thread}"))).collect();
            *files.entry(suffixes.into_iter().flatten().collect()).or_default() +=
                &self.render(&profile, header, trigger);
        }
        Some(ProcessOutput { pid, files, log: log::render(self, [pid, parent_pid], &command, &total) })
    }

    fn render(&self, profile: &Profile, mut header: Vec<String>, trigger: Option<String>) -> String {
        let caches = ["I1", "D1", "LL"].into_iter().zip(self.recording.simulation.caches.into_iter().flatten());
        let descriptions = caches.map(|(name, cache)| {
            let [bytes, ways, line] = cache.numbers();
            let mapping = if ways == 1 { "direct-mapped".into() } else { format!("{ways}-way associative") };
            format!("{name} cache: {bytes} B, {line} B, {mapping}")
        });
        match self.tool {
            Tool::Cachegrind => Cachegrind { descriptions: descriptions.collect() }.render(profile),
            Tool::Callgrind => {
                let trigger = format!("Trigger: {}", trigger.as_deref().unwrap_or("Program termination"));
                header.extend(descriptions.chain([trigger]).map(|description| format!("desc: {description}")));
                Callgrind { header, ..self.format.clone() }.render(profile)
            }
        }
    }
}
