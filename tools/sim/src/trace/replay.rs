//! Reads a trace file, and times it.

use std::collections::BTreeMap;
use std::fmt::{self, Display, Formatter};
use std::io::{self, Read};

use miniz_oxide::inflate::decompress_to_vec_zlib_with_limit;

use super::codec::Codec;
use super::{Frame, MAGIC, VERSION};
use crate::cores::CoreKind;
use crate::measurement::Measurement;
use crate::report::Report;
use crate::setup::Setup;
use crate::simulator::Simulator;
use crate::stream::BatchEnd;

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
                write!(out, "the trace has version {found}, and plait reads version {VERSION}")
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
        match frames.number()? {
            VERSION => {}
            other => return Err(TraceError::Version(other)),
        }
        let Frame::Start { setup, cores } = frames.frame()? else { return Err(frames.damaged()) };
        match cores.iter().map(|name| CoreKind::named(name)).collect::<Option<Vec<_>>>() {
            Some(cores) if !cores.is_empty() && setup.issue_width > 0 => Ok(Replay { frames, setup: *setup, cores }),
            _ => Err(frames.damaged()),
        }
    }

    pub fn run(mut self) -> Result<Report, TraceError> {
        let mut simulator = Simulator::new(self.setup, &self.cores, Measurement::default());
        let mut codecs: BTreeMap<u32, Codec> = BTreeMap::new();
        loop {
            let frame = self.frames.frame();
            if frame.is_err() {
                simulator.progress.wipe();
            }
            match frame? {
                Frame::Batch { thread, batch } => {
                    let mut batch = codecs.entry(thread).or_default().unpack(*batch).ok_or(self.frames.damaged())?;
                    if batch.then == BatchEnd::End {
                        codecs.remove(&thread);
                    }
                    simulator.feed(thread, &mut batch);
                }
                Frame::End(scope) => return Ok(simulator.report(scope)),
                Frame::Start { .. } => return Err(self.frames.damaged()),
            }
        }
    }
}
