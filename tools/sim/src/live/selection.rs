//! `--only-in`: finds the chosen functions, and follows each thread into and out of their calls.
//!
//! Such a function always begins a region, and a return, like a `longjmp`, always ends one. So it is enough to look at the
//! address and the stack pointer as each region is entered.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use plait_runtime::linux::MappedFile;
use plait_symbols::{Pattern, Symbols, near_names};
use serde::{Deserialize, Serialize};

const NEAR_NAMES: usize = 5;

/// What has come of the patterns, in this program and those before it.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Matches {
    /// The functions that have been called, and the indices of their patterns.
    pub names: BTreeSet<String>,
    pub patterns: BTreeSet<usize>,
    /// For each of the other patterns, names that are like it.
    pub near: BTreeMap<usize, Vec<String>>,
}

pub struct Selection {
    patterns: Vec<Pattern>,
    symbols: Symbols,
    /// The guest address of each function that matches, with its patterns' indices.
    starts: BTreeMap<u64, BTreeSet<usize>>,
    matches: Matches,
}

impl Selection {
    pub fn new(patterns: &[String], matches: Matches) -> Selection {
        let patterns = patterns.iter().map(|text| Pattern::source(text)).collect();
        Selection { patterns, symbols: Symbols::default(), starts: BTreeMap::new(), matches }
    }

    pub fn map(&mut self, file: &MappedFile) {
        self.unmap(file.range.clone());
        self.symbols.map(file.range.clone(), &file.path, file.offset);
        let origin = self.symbols.origin(file.range.start);
        let Some(object) = origin.object.map(|index| self.symbols.object(index)) else { return };
        for (index, pattern) in self.patterns.iter().enumerate() {
            let starts = object.functions_matching(pattern).into_iter().map(|start| start.wrapping_add(origin.bias));
            for start in starts.filter(|start| file.range.contains(start)) {
                self.starts.entry(start).or_default().insert(index);
            }
        }
    }

    pub fn unmap(&mut self, range: Range<u64>) {
        if self.symbols.unmap(range.clone()) {
            self.starts.retain(|start, _| !range.contains(start));
        }
    }

    pub fn starts_at(&self, address: u64) -> bool {
        self.starts.contains_key(&address)
    }

    /// The same, for an address that a thread has reached.
    pub fn enters_at(&mut self, address: u64) -> bool {
        let Some(patterns) = self.starts.get(&address) else { return false };
        self.matches.patterns.extend(patterns);
        self.matches.names.insert(self.symbols.function(address).function);
        true
    }

    pub fn matches(&self) -> Matches {
        let mut matches = self.matches.clone();
        if matches.patterns.len() < self.patterns.len() {
            let all = Pattern::source("*");
            let objects = self.symbols.objects().iter();
            let names: Vec<String> =
                objects.flat_map(|it| it.functions_matching(&all).into_iter().map(|start| it.name_at(start))).collect();
            for (index, pattern) in self.patterns.iter().enumerate() {
                let others = names.iter().map(String::as_str).filter(|name| !pattern.matches(name));
                matches.near.insert(
                    index,
                    near_names(pattern.text(), others, NEAR_NAMES).into_iter().map(String::from).collect(),
                );
            }
        }
        matches
    }
}

/// Whether a thread is in a call that counts.
#[derive(Clone, Copy, Default)]
pub struct SelectedCall {
    /// The stack pointer as the outermost began.
    stack: Option<u64>,
    /// How many signal handlers have begun within it and not returned. They may have stacks of their own.
    handlers: u32,
    /// The stack pointer in the outermost of those.
    handler_stack: u64,
}

/// A handler's frames lie no further than this below its first.
const HANDLER_STACK: u64 = 1 << 20;
/// A handler's return takes this much off its stack.
const WORD: u64 = 8;

impl SelectedCall {
    /// For a thread of which everything counts.
    pub const ENDLESS: SelectedCall = SelectedCall { stack: Some(u64::MAX), handlers: 0, handler_stack: 0 };

    #[inline]
    pub fn is_under_way(&self) -> bool {
        self.stack.is_some()
    }

    /// The thread enters a region. Says whether that begins or ends a call.
    #[inline]
    pub fn arrive(&mut self, is_selected: bool, stack_pointer: u64) -> bool {
        let was_under_way = self.is_under_way();
        let is_in_handler =
            || self.handlers > 0 && (self.handler_stack + WORD).wrapping_sub(stack_pointer) < HANDLER_STACK;
        if self.stack.is_none_or(|stack| stack_pointer > stack && !is_in_handler()) {
            *self = SelectedCall { stack: is_selected.then_some(stack_pointer), ..SelectedCall::default() };
        }
        self.is_under_way() != was_under_way
    }

    pub fn enter_handler(&mut self, stack_pointer: u64) {
        if self.handlers == 0 {
            self.handler_stack = stack_pointer;
        }
        self.handlers += 1;
    }

    pub fn leave_handler(&mut self) {
        self.handlers = self.handlers.saturating_sub(1);
    }
}
