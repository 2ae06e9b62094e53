//! Records a run. It opens the file only to append to it, because the guest owns the descriptors.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;

use miniz_oxide::deflate::compress_to_vec_zlib;
use plait_runtime::linux::OutputFile;

use super::codec::Codec;
use super::{Frame, MAGIC, VERSION};
use crate::cores::CoreKind;
use crate::design::Design;
use crate::measurement::Scope;
use crate::stream::{Batch, BatchEnd};

const BUFFER_BYTES: usize = 256 << 10;
const COMPRESSION: u8 = 3;

pub struct TraceWriter {
    pub file: OutputFile,
    codecs: BTreeMap<u32, Codec>,
    unwritten: Vec<u8>,
    is_begun: bool,
}

impl TraceWriter {
    /// `path` is that of an [`OutputFile`]. What is there is replaced only once there is something to write.
    pub fn begin(path: PathBuf, design: &Design, cores: &[CoreKind]) -> io::Result<TraceWriter> {
        let mut writer = TraceWriter { is_begun: false, ..TraceWriter::resume(path) };
        writer.unwritten.extend(MAGIC.iter().chain(&VERSION.to_le_bytes()));
        let cores = cores.iter().map(|core| core.name.to_owned()).collect();
        writer.push(&Frame::Start { setup: Box::new(design.setup.clone()), cores })?;
        writer.push(&Frame::Backend(Box::new(design.backend.clone())))?;
        writer.push(&Frame::MemorySystem(design.memory_system.clone()))?;
        Ok(writer)
    }

    /// Carries on with a file that was begun before the guest's `execve`.
    pub fn resume(path: PathBuf) -> TraceWriter {
        TraceWriter {
            file: OutputFile::checked_earlier(&path),
            codecs: BTreeMap::new(),
            unwritten: Vec::new(),
            is_begun: true,
        }
    }

    pub fn record(&mut self, thread: u32, batch: &Batch) -> io::Result<()> {
        let packed = self.codecs.entry(thread).or_default().pack(batch);
        if batch.then == BatchEnd::End {
            self.codecs.remove(&thread);
        }
        if !batch.steps.is_empty() {
            self.push(&Frame::InWindow(batch.steps.iter().map(|step| step.in_window).collect()))?;
            self.push(&Frame::Details(batch.steps.iter().map(|step| step.detail.clone()).collect()))?;
        }
        if batch.is_uncounted {
            self.push(&Frame::Uncounted)?;
        }
        self.push(&Frame::Batch { thread, batch: Box::new(packed) })?;
        if self.unwritten.len() < BUFFER_BYTES { Ok(()) } else { self.flush() }
    }

    pub fn finish(&mut self, scope: &Scope) -> io::Result<()> {
        self.push(&Frame::End(scope.clone()))?;
        self.flush()
    }

    fn push(&mut self, frame: &Frame) -> io::Result<()> {
        let bytes = compress_to_vec_zlib(&postcard::to_stdvec(frame).map_err(io::Error::other)?, COMPRESSION);
        self.unwritten.extend((bytes.len() as u32).to_le_bytes().into_iter().chain(bytes));
        Ok(())
    }

    pub fn flush(&mut self) -> io::Result<()> {
        let is_begun = std::mem::replace(&mut self.is_begun, true);
        let bytes = std::mem::take(&mut self.unwritten);
        if is_begun { self.file.append(&bytes) } else { self.file.write(&bytes) }
    }
}
