//! Trace files: the batches of a run, to be timed again.
//!
//! A file is [`MAGIC`], the version in four bytes, and then frames. A frame is a length in four bytes and that much zlib
//! data, which holds a [`Frame`] as postcard. Numbers are little-endian.
//!
//! Later versions only add kinds of frame.

mod codec;
mod replay;
mod writer;

use codec::PackedBatch;
use plait_translator::machine::MemorySystem;
pub use replay::{Replay, TraceError};
use serde::{Deserialize, Serialize};
pub(crate) use writer::TraceWriter;

use crate::design::Backend;
use crate::measurement::Scope;
use crate::setup::Setup;
use crate::stream::{Detail, InWindow};

const MAGIC: &[u8; 12] = b"plait trace\n";
const VERSION: u32 = 3;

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
    /// The last, before version 3.
    ShortEnd {
        command: Vec<String>,
        skipped: u64,
        reached_limit: bool,
        is_cut_short: bool,
        unmeasured_children: u64,
    },
    /// The second, from version 2.
    Backend(Box<Backend>),
    /// From version 2, this comes before each batch that has steps, with an entry for each.
    InWindow(Vec<InWindow>),
    /// The rest are from version 3. This is the third.
    MemorySystem(#[serde(with = "crate::by_key")] MemorySystem),
    /// This comes with [`Frame::InWindow`].
    Details(Vec<Detail>),
    /// The next batch is not counted.
    Uncounted,
    /// The last. A file without it has been cut short.
    End(Scope),
}
