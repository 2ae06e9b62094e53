//! Numbers the functions that a process runs.

use plait_runtime::call_graph::Function;
use rustc_hash::FxHashMap;

use plait_symbols::{GENERATED, Object, SourceLine, Symbols, is_named};

/// A function that is longer than this is divided at its multiples.
const WIDEST: u64 = 1 << 30;

#[derive(Clone, Copy)]
pub struct KnownFunction {
    /// For [`Symbols::object`].
    object: Option<usize>,
    pub bias: u64,
    /// In the object.
    pub start: u64,
    pub is_stub: bool,
    is_selected: bool,
}

pub struct Functions {
    pub symbols: Symbols,
    pub only_in: Option<String>,
    pub known: Vec<KnownFunction>,
    numbers: FxHashMap<(Option<usize>, u64), u32>,
}

impl Functions {
    pub fn new(symbols: Symbols, only_in: Option<String>) -> Functions {
        Functions { symbols, only_in, known: Vec::new(), numbers: FxHashMap::default() }
    }

    /// All generated code is one function, and so is each procedure linkage table.
    pub fn at(&mut self, address: u64) -> Function {
        let origin = self.symbols.origin(address);
        let (object, within) =
            (origin.object.map(|index| self.symbols.object(index)), address.wrapping_sub(origin.bias));
        let stubs = object.and_then(|object| object.stubs_at(within));
        let is_stub = stubs.is_some();
        let extent = stubs.or_else(|| Some(object?.function_at(within))).unwrap_or(0..u64::MAX);
        let number = *self.numbers.entry((origin.object, extent.start)).or_insert_with(|| {
            let name = || object.map_or(GENERATED.into(), |object| object.name_at(within));
            let is_selected = self.only_in.as_ref().is_none_or(|wanted| !is_stub && is_named(&name(), wanted));
            self.known.push(KnownFunction {
                object: origin.object,
                bias: origin.bias,
                start: extent.start,
                is_stub,
                is_selected,
            });
            self.known.len() as u32 - 1
        });
        let mut before = (within - extent.start).min(address - origin.range.start);
        let mut after = (extent.end - within).min(origin.range.end - address);
        if before + after > WIDEST {
            (before, after) = (before.min(address % WIDEST), after.min(WIDEST - address % WIDEST));
        }
        Function {
            number,
            range: address - before..address + after,
            is_stub,
            is_selected: self.known[number as usize].is_selected,
        }
    }

    pub fn object_of(&self, function: u32) -> Option<&Object> {
        self.known[function as usize].object.map(|index| self.symbols.object(index))
    }

    pub fn name_of(&self, function: u32) -> String {
        let KnownFunction { start, is_stub, .. } = self.known[function as usize];
        self.object_of(function)
            .map_or(GENERATED.into(), |object| if is_stub { "[plt]".into() } else { object.name_at(start) })
    }

    /// The name of a guest address in `function`.
    pub fn label(&self, function: u32, address: u64) -> String {
        let KnownFunction { start, bias, .. } = self.known[function as usize];
        let name = self.name_of(function);
        let within = address.wrapping_sub(bias);
        match name.strip_suffix(&format!("+{start:#x}")) {
            Some(object) => format!("{object}+{within:#x}"),
            None if within == start => name,
            None => format!("{name}+{:#x}", within.wrapping_sub(start)),
        }
    }

    /// The source of a guest address in `function`.
    pub fn line_of(&self, function: u32, address: u64) -> Option<SourceLine> {
        self.object_of(function)?.line_at(address.wrapping_sub(self.known[function as usize].bias))
    }
}
