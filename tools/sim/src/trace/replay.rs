//! Reads a trace file, and times it.

use std::collections::BTreeMap;
use std::fmt::{self, Display, Formatter};
use std::io::{self, Read};

use miniz_oxide::inflate::decompress_to_vec_zlib_with_limit;
use plait_translator::machine::{BadSetting, Machine, MemorySystem};

use super::codec::Codec;
use super::{Frame, MAGIC, VERSION};
use crate::cores::CoreKind;
use crate::design::{Backend, Design};
use crate::measurement::Scope;
use crate::plan::Plan;
use crate::report::{Findings, Report};
use crate::setup::Setup;
use crate::simulation::Simulation;
use crate::stream::{BatchEnd, Detail, InWindow, Role, Start, Step};

/// No frame that plait writes comes near this, packed or not.
const LARGEST_FRAME: usize = 16 << 20;

#[derive(Debug)]
pub enum TraceError {
    Unreadable(io::Error),
    NotATrace,
    Version(u32),
    /// These two have the offset of the frame that is at fault.
    Truncated(u64),
    Damaged(u64),
}

impl Display for TraceError {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        match self {
            TraceError::Unreadable(error) => error.fmt(out),
            TraceError::NotATrace => out.write_str("this is not a trace from plait sim --trace"),
            TraceError::Version(found) => {
                write!(out, "the trace has version {found}, and plait reads versions 1 to {VERSION}")
            }
            TraceError::Truncated(offset) => {
                write!(out, "the trace is truncated: only its first {offset} bytes are whole")
            }
            TraceError::Damaged(offset) => write!(out, "the trace is damaged after its first {offset} bytes"),
        }
    }
}

impl std::error::Error for TraceError {}

struct Frames<Source> {
    source: Source,
    /// Where the last frame began, and where the next does.
    last: u64,
    next: u64,
}

impl<Source: Read> Frames<Source> {
    fn up_to(&mut self, count: usize) -> Result<Vec<u8>, TraceError> {
        let mut bytes = Vec::new();
        self.source.by_ref().take(count as u64).read_to_end(&mut bytes).map_err(TraceError::Unreadable)?;
        self.next += bytes.len() as u64;
        Ok(bytes)
    }

    fn number(&mut self) -> Result<u32, TraceError> {
        self.up_to(4)?.try_into().map(u32::from_le_bytes).map_err(|_| TraceError::Truncated(self.last))
    }

    fn frame(&mut self) -> Result<Frame, TraceError> {
        self.last = self.next;
        let length = self.number()? as usize;
        if length > LARGEST_FRAME {
            return Err(self.damaged());
        }
        let packed = self.up_to(length)?;
        if packed.len() != length {
            return Err(TraceError::Truncated(self.last));
        }
        let bytes = decompress_to_vec_zlib_with_limit(&packed, LARGEST_FRAME).map_err(|_| self.damaged())?;
        postcard::from_bytes(&bytes).map_err(|_| self.damaged())
    }

    fn damaged(&self) -> TraceError {
        TraceError::Damaged(self.last)
    }
}

/// A trace whose first frame has been read.
pub struct Replay<Source> {
    frames: Frames<Source>,
    version: u32,
    backend: Backend,
    memory_system: MemorySystem,
    plan: Plan,
    /// These two are as recorded, and may be changed before the replay runs.
    pub setup: Setup,
    pub cores: Vec<CoreKind>,
}

impl<Source: Read> Replay<Source> {
    pub fn open(source: Source) -> Result<Replay<Source>, TraceError> {
        let mut frames = Frames { source, last: 0, next: 0 };
        if !MAGIC.starts_with(&frames.up_to(MAGIC.len())?) {
            return Err(TraceError::NotATrace);
        }
        let version = frames.number()?;
        if !(1..=VERSION).contains(&version) {
            return Err(TraceError::Version(version));
        }
        let Frame::Start { setup, cores } = frames.frame()? else { return Err(frames.damaged()) };
        let cores = cores.iter().map(|name| CoreKind::named(name)).collect::<Option<Vec<_>>>();
        let cores = cores.filter(|cores| !cores.is_empty() && setup.issue_width > 0).ok_or(frames.damaged())?;
        let backend = match (version > 1).then(|| frames.frame()).transpose()? {
            None => Backend::unclustered(),
            Some(Frame::Backend(backend)) if backend.is_sound() => *backend,
            Some(_) => return Err(frames.damaged()),
        };
        let memory_system = match (version > 2).then(|| frames.frame()).transpose()? {
            None => MemorySystem::default(),
            Some(Frame::MemorySystem(system)) => system,
            Some(_) => return Err(frames.damaged()),
        };
        Ok(Replay { frames, version, backend, memory_system, plan: Plan::default(), setup: *setup, cores })
    }

    fn design(&self) -> Design {
        Design { setup: self.setup.clone(), backend: self.backend.clone(), memory_system: self.memory_system.clone() }
    }

    /// Takes the parts of `machine`, and then `settings`. Refuses what would have changed the recording.
    pub fn refit(&mut self, machine: Option<&Machine>, settings: &[(String, String)]) -> Result<(), BadSetting> {
        let mut design = self.design();
        design.refit(machine, settings)?;
        Design { setup: self.setup, backend: self.backend, memory_system: self.memory_system } = design;
        Ok(())
    }

    /// Its warm-up follows any that was recorded, and ends with a batch. What counts is otherwise as it was recorded.
    pub fn follow(&mut self, plan: Plan) -> Result<(), BadSetting> {
        plan.points(&self.design())?;
        self.plan = plan;
        Ok(())
    }

    pub fn run(self) -> Result<Report, TraceError> {
        self.findings().map(Findings::into_first)
    }

    pub fn findings(mut self) -> Result<Findings, TraceError> {
        let points =
            self.plan.points(&self.design()).map_err(|error| TraceError::Unreadable(io::Error::other(error)))?;
        let mut simulation = Simulation::new(&points, &self.cores, &self.plan, Vec::new());
        let scope = self.feed(&mut simulation);
        let measurements = simulation.measurements();
        Ok(Findings::new(&self.plan, points, &self.cores, &measurements, &scope?))
    }

    fn feed(&mut self, simulation: &mut Simulation) -> Result<Scope, TraceError> {
        let (mut in_window, mut details, mut is_uncounted) = (Vec::new(), Vec::new(), false);
        let mut warmed = 0;
        let mut codecs: BTreeMap<u32, Codec> = BTreeMap::new();
        loop {
            match self.frames.frame()? {
                Frame::Batch { thread, batch } => {
                    let complete = |steps: &mut [Step]| complete(steps, self.version, &mut in_window, &mut details);
                    let mut batch =
                        codecs.entry(thread).or_default().unpack(*batch, complete).ok_or(self.frames.damaged())?;
                    if batch.then == BatchEnd::End {
                        codecs.remove(&thread);
                    }
                    batch.is_uncounted = std::mem::take(&mut is_uncounted);
                    if !batch.is_uncounted && warmed < self.plan.warm_up {
                        batch.is_uncounted = true;
                        warmed += batch.instructions();
                    }
                    simulation.feed(thread, &batch);
                }
                Frame::End(scope) => return Ok(Scope { warm_up: scope.warm_up.saturating_add(warmed), ..scope }),
                Frame::ShortEnd { command, skipped, reached_limit, is_cut_short, unmeasured_children } => {
                    let (warm_up, only_in) = (warmed, Vec::new());
                    return Ok(Scope {
                        command,
                        skipped,
                        warm_up,
                        only_in,
                        reached_limit,
                        is_cut_short,
                        unmeasured_children,
                    });
                }
                Frame::InWindow(entries) => in_window = entries,
                Frame::Details(entries) => details = entries,
                Frame::Uncounted => is_uncounted = true,
                Frame::Start { .. } | Frame::Backend(_) | Frame::MemorySystem(_) => return Err(self.frames.damaged()),
            }
        }
    }
}

/// Gives steps what the frames before their batch had, if those are of the right lengths.
fn complete(steps: &mut [Step], version: u32, in_window: &mut Vec<InWindow>, details: &mut Vec<Detail>) -> Option<()> {
    if version < 2 {
        *in_window = steps.iter().map(assumed_in_window).collect();
    }
    if version < 3 {
        *details = steps.iter().map(|step| Detail { is_head: step.position == 0, ..Detail::default() }).collect();
    }
    let is_whole = in_window.len() == steps.len() && details.len() == steps.len();
    for (step, (in_window, detail)) in steps.iter_mut().zip(in_window.drain(..).zip(details.drain(..))) {
        step.in_window = in_window;
        step.detail = detail;
    }
    is_whole.then_some(())
}

/// Version 1 does not say, so accesses are taken to be of a word.
fn assumed_in_window(step: &Step) -> InWindow {
    let starts = if step.role == Role::Barrier { Start::AsBarrier } else { Start::AtIssue };
    InWindow { bytes: size_of::<u64>() as u8, starts, ..InWindow::default() }
}
