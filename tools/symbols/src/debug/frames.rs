//! The source line at an address, and the functions that are inlined there.

use std::sync::Arc;

use addr2line::{Context, Location, LookupContinuation, LookupResult};
use rustc_hash::FxHashMap;

use super::dwarf::{Bytes, DwarfFiles};
use super::split::SplitUnits;
use crate::SourceLine;
use crate::names::demangle;

/// A place in one function of a chain of inlined calls.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SourceFrame {
    /// Demangled. The last frame has none, since that function has a symbol.
    pub function: Option<Arc<str>>,
    pub file: Option<Arc<str>>,
    /// In the first frame, the line of the code. In the others, that of the inlined call. It is 0 if unknown.
    pub line: u32,
}

/// Each unit is parsed when it is first asked about.
pub struct Frames {
    context: Context<Bytes>,
    split: SplitUnits,
    functions: Texts,
    files: Texts,
}

/// What was made of each text in the context. They never move, so the place of one identifies it without reading it.
#[derive(Default)]
struct Texts(FxHashMap<(usize, usize), Arc<str>>);

impl Texts {
    fn get(&mut self, text: &[u8], convert: fn(&str) -> String) -> Arc<str> {
        let known = self.0.entry((text.as_ptr().addr(), text.len()));
        known.or_insert_with(|| convert(&String::from_utf8_lossy(text)).into()).clone()
    }

    fn frame_at(&mut self, location: Option<Location>) -> SourceFrame {
        let (file, line) = location.map_or((None, None), |location| (location.file, location.line));
        let file = file.map(|file| self.get(file.as_bytes(), str::to_owned));
        SourceFrame { function: None, file, line: line.unwrap_or(0) }
    }
}

impl Frames {
    pub(super) fn load(files: &DwarfFiles) -> Option<Frames> {
        let (dwarf, split) = files.load();
        let context = Context::from_dwarf(dwarf).ok()?;
        Some(Frames { context, split, functions: Texts::default(), files: Texts::default() })
    }

    pub fn line_at(&self, address: u64) -> Option<SourceLine> {
        let location = location_at(&self.context, address)?;
        Some(SourceLine { file: location.file?.to_owned(), line: location.line? })
    }

    /// The innermost in the chain of inlined calls that is the user's own.
    pub fn own_line_at(&self, address: u64) -> Option<SourceLine> {
        let mut frames = self.context.find_frames(as_probe(address)?).skip_all_loads().ok()?;
        let mut locations = std::iter::from_fn(|| frames.next().ok()?).filter_map(|frame| frame.location);
        let location = locations.find(|location| location.file.is_some_and(crate::is_own_source))?;
        Some(SourceLine { file: location.file?.to_owned(), line: location.line? })
    }

    pub fn at(&mut self, address: u64) -> Vec<SourceFrame> {
        // The line table may be sound where the description of the functions is damaged or missing.
        self.chain_at(address).unwrap_or_else(|| {
            let location = location_at(&self.context, address);
            location.map(|location| self.files.frame_at(Some(location))).into_iter().collect()
        })
    }

    fn chain_at(&mut self, address: u64) -> Option<Vec<SourceFrame>> {
        let mut lookup = self.context.find_frames(as_probe(address)?);
        let mut found = loop {
            match lookup {
                LookupResult::Output(found) => break found.ok()?,
                LookupResult::Load { load, continuation } => {
                    lookup = continuation.resume(self.split.find(&load).map(Arc::new));
                }
            }
        };
        let mut chain = Vec::<SourceFrame>::new();
        let mut inlined = None;
        while let Some(frame) = found.next().ok()? {
            // A frame is only known to be inlined when another follows it.
            if let Some((callee, function)) = chain.last_mut().zip(std::mem::replace(&mut inlined, frame.function)) {
                callee.function = Some(self.functions.get(&function.name, demangle));
            }
            chain.push(self.files.frame_at(frame.location));
        }
        Some(chain)
    }
}

fn location_at(context: &Context<Bytes>, address: u64) -> Option<Location<'_>> {
    context.find_location(as_probe(address)?).ok()?
}

/// addr2line adds one to the address that it is given.
fn as_probe(address: u64) -> Option<u64> {
    (address < u64::MAX).then_some(address)
}
