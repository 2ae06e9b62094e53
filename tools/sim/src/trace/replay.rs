//! Reads a trace file, and times it.

use std::collections::BTreeMap;
use std::fmt::{self, Display, Formatter};
use std::io::{self, Read};

use miniz_oxide::inflate::decompress_to_vec_zlib_with_limit;
use plait_translator::machine::{BadSetting, Machine};

use super::codec::Codec;
use super::{Frame, MAGIC, VERSION};
use crate::cores::CoreKind;
use crate::design::{Backend, Design};
use crate::measurement::Measurement;
use crate::report::Report;
use crate::setup::Setup;
use crate::simulator::Simulator;
use crate::stream::{BatchEnd, InWindow, Role, Start, Step};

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
        Ok(Replay { frames, version, backend, setup: *setup, cores })
    }

    /// Takes the parts of `machine`, and then `settings`. Refuses what would have changed the recording.
    pub fn refit(&mut self, machine: Option<&Machine>, settings: &[(String, String)]) -> Result<(), BadSetting> {
        self.backend.refit(&mut self.setup, machine, settings)
    }

    pub fn run(mut self) -> Result<Report, TraceError> {
        let design = Design { setup: self.setup, backend: self.backend };
        let mut simulator = Simulator::new(design, &self.cores, Measurement::default());
        let mut in_window = Vec::new();
        let mut codecs: BTreeMap<u32, Codec> = BTreeMap::new();
        loop {
            let frame = self.frames.frame();
            if frame.is_err() {
                simulator.progress.wipe();
            }
            match frame? {
                Frame::Batch { thread, batch } => {
                    let mut batch = codecs.entry(thread).or_default().unpack(*batch).ok_or(self.frames.damaged())?;
                    if self.version == 1 {
                        in_window = batch.steps.iter().map(assumed_in_window).collect();
                    }
                    if in_window.len() != batch.steps.len() {
                        return Err(self.frames.damaged());
                    }
                    for (step, in_window) in batch.steps.iter_mut().zip(in_window.drain(..)) {
                        step.in_window = in_window;
                    }
                    if batch.then == BatchEnd::End {
                        codecs.remove(&thread);
                    }
                    simulator.feed(thread, &mut batch);
                }
                Frame::End(scope) => return Ok(simulator.report(scope)),
                Frame::InWindow(entries) => in_window = entries,
                Frame::Start { .. } | Frame::Backend(_) => return Err(self.frames.damaged()),
            }
        }
    }
}

/// Version 1 does not say, so accesses are taken to be of a word.
fn assumed_in_window(step: &Step) -> InWindow {
    let starts = if step.role == Role::Barrier { Start::AsBarrier } else { Start::AtIssue };
    InWindow { bytes: size_of::<u64>() as u8, starts, ..InWindow::default() }
}
