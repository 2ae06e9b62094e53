//! Trace files: the batches of a run, to be timed again.
//!
//! A file is [`MAGIC`], the version in four bytes, and then frames. A frame is a length in four bytes and that much zlib
//! data, which holds a [`Frame`] as postcard. Numbers are little-endian.
//!
//! Version 2 only adds kinds of frame.

mod codec;
mod replay;
mod writer;

use codec::PackedBatch;
pub use replay::{Replay, TraceError};
use serde::{Deserialize, Serialize};
pub(crate) use writer::TraceWriter;

use crate::design::Backend;
use crate::measurement::Scope;
use crate::setup::Setup;
use crate::stream::InWindow;

const MAGIC: &[u8; 12] = b"plait trace\n";
const VERSION: u32 = 2;

#[derive(Serialize, Deserialize)]
enum Frame {
    /// The first frame.
    Start {
        setup: Box<Setup>,
        cores: Vec<String>,
    },
    Batch {
        thread: u32,
        batch: Box<PackedBatch>,
    },
    /// The last. A file without it has been cut short.
    End(Scope),
    /// The second, from version 2.
    Backend(Box<Backend>),
    /// From version 2, this comes before each batch that has steps, with an entry for each.
    InWindow(Vec<InWindow>),
}
