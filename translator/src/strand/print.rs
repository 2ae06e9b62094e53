//! Strands as text, and as a Graphviz graph.
//!
//! In the text, `!` after a register is a sync bit, `waits` lists the tokens that an operation reads, and `signals` the
//! one that it writes. On a machine that retires in order, `#` gives an order tag, and each trace begins with the registers
//! that are renamed for it.

use std::fmt::{self, Display, Formatter};
use std::ops::Range;

use plait_frontend::ir::{Reg, TraceId};

use super::{OrderedOp, Token, marked, ordered_ops, sources};
use crate::Translation;
use crate::machine::Machine;
use crate::registers::RegMap;

/// Displays a translation's strands.
pub struct Listing<'a>(pub &'a Translation);

/// Displays them in Graphviz's language, with an arrow wherever one strand waits for another.
pub struct Drawing<'a>(pub &'a Translation);

/// A translation, with what retirement in order adds to it.
struct Printer<'a> {
    translation: &'a Translation,
    ordered: Option<Vec<OrderedOp>>,
    format: Format,
}

enum Format {
    Text,
    Graph,
}

impl Listing<'_> {
    /// The same, with order tags and renamed registers if the machine that it was translated for has them.
    pub fn on(&self, machine: &Machine) -> impl Display {
        Printer::new(self.0, Format::Text, machine.retires_in_order())
    }
}

impl Drawing<'_> {
    /// As [`Listing::on`].
    pub fn on(&self, machine: &Machine) -> impl Display {
        Printer::new(self.0, Format::Graph, machine.retires_in_order())
    }
}

impl Display for Listing<'_> {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        Printer::new(self.0, Format::Text, false).fmt(out)
    }
}

impl Display for Drawing<'_> {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        Printer::new(self.0, Format::Graph, false).fmt(out)
    }
}

impl Display for Printer<'_> {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        match self.format {
            Format::Text => self.list(out),
            Format::Graph => self.draw(out),
        }
    }
}

impl Display for Token {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        write!(out, "k{}", self.0)
    }
}

/// One strand waiting for another. Operations are named by their indices in the region.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Crossing {
    pub from: usize,
    pub to: usize,
    pub by: Signal,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    /// The register becomes available.
    Value(Reg),
    /// The register is freed, by a pair of sync bits.
    Freed(Reg),
    Token(Token),
}

fn op_indices(translation: &Translation, trace: usize) -> Range<usize> {
    let ops = &translation.code.traces[trace].ops;
    ops.start as usize..ops.end as usize
}

/// The places where the strands of a trace wait for one another.
pub fn crossings(translation: &Translation, trace: usize) -> Vec<Crossing> {
    let Translation { code, strands, .. } = translation;
    let mut writers = RegMap::<Option<usize>>::default();
    let mut freers = RegMap::<Option<usize>>::default();
    let mut signallers = vec![None; strands.trace(trace).tokens.into()];
    let mut crossings = Vec::new();
    for to in op_indices(translation, trace) {
        let op = &code.ops[to];
        let strand_op = strands.op(to);
        let values = op.reads().map(|reg| (writers.get(reg), Signal::Value(reg)));
        let claims = strand_op.claimed(op).map(|reg| (freers.get(reg), Signal::Freed(reg)));
        let tokens = strands.waits_of(to).iter().map(|&token| (signallers[usize::from(token.0)], Signal::Token(token)));
        for (from, by) in values.chain(claims).chain(tokens) {
            if let Some(from) = from
                && strands.op(from).strand != strand_op.strand
            {
                crossings.push(Crossing { from, to, by });
            }
        }
        for reg in strand_op.freed(op) {
            *freers.at(reg) = Some(to);
        }
        for reg in op.writes() {
            *writers.at(reg) = Some(to);
        }
        if let Some(token) = strand_op.signal {
            signallers[usize::from(token.0)] = Some(to);
        }
    }
    crossings.dedup();
    crossings
}

/// An operation of the translation, with its sync bits and tokens.
fn describe(translation: &Translation, index: usize) -> String {
    let Translation { code, strands, .. } = translation;
    let op = &code.ops[index];
    let strand_op = strands.op(index);
    let mut text = code.describe(op);
    let sources = op.writes().next().and(text.find(" = ")).unwrap_or(0);
    for reg in strand_op.freed(op) {
        mark(&mut text, reg, sources);
    }
    for reg in strand_op.claimed(op) {
        mark(&mut text, reg, 0);
    }
    let waits: Vec<String> = strands.waits_of(index).iter().map(Token::to_string).collect();
    if !waits.is_empty() {
        text += &format!("  waits {}", waits.join(" "));
    }
    if let Some(token) = strand_op.signal {
        text += &format!("  signals {token}");
    }
    text
}

/// Puts `!` after the first mention of `reg` from `start` on, or else after its first anywhere, which is as a guard.
fn mark(text: &mut String, reg: Reg, start: usize) {
    let name = reg.to_string();
    let is_word = |byte: Option<&u8>| byte.is_some_and(|&byte| byte.is_ascii_alphanumeric() || byte == b'%');
    let bytes = text.as_bytes();
    let mentions = text.match_indices(&name).map(|(at, _)| at);
    let whole = mentions.filter(|&at| !is_word(bytes.get(at.wrapping_sub(1))) && !is_word(bytes.get(at + name.len())));
    if let Some(at) = whole.min_by_key(|&at| at < start) {
        text.insert(at + name.len(), '!');
    }
}

/// The operations of each strand of a trace.
fn members(translation: &Translation, trace: usize) -> impl Iterator<Item = (u8, Vec<usize>)> {
    let strands = &translation.strands;
    let ops_of = move |strand| op_indices(translation, trace).filter(|&op| strands.op(op).strand == strand).collect();
    (0..strands.trace(trace).count).map(move |strand| (strand, ops_of(strand)))
}

impl Printer<'_> {
    fn new(translation: &Translation, format: Format, retires_in_order: bool) -> Printer<'_> {
        Printer { translation, ordered: retires_in_order.then(|| ordered_ops(translation)), format }
    }

    fn tagged(&self, op: usize) -> String {
        let text = describe(self.translation, op);
        match &self.ordered {
            Some(ordered) => format!("#{:<2} {text}", ordered[op].place),
            None => text,
        }
    }

    fn list_renamed(&self, out: &mut Formatter, trace: usize, ordered: &[OrderedOp]) -> fmt::Result {
        let mut live_ins = String::new();
        let mut results = String::new();
        for index in op_indices(self.translation, trace) {
            let op = &self.translation.code.ops[index];
            let OrderedOp { place, live_ins: read, results: written, .. } = ordered[index];
            live_ins.extend(marked(sources(op), read).map(|reg| format!(" {reg}")));
            results.extend(marked(op.writes(), written.into()).map(|reg| format!(" {reg}#{place}")));
        }
        for (title, list) in [("live-ins", live_ins), ("results", results)] {
            if !list.is_empty() {
                writeln!(out, "  {title}{list}")?;
            }
        }
        Ok(())
    }

    fn list(&self, out: &mut Formatter) -> fmt::Result {
        for (index, trace) in self.translation.code.traces.iter().enumerate() {
            write!(out, "{}:", TraceId(index as u32))?;
            if let Some(address) = trace.guest {
                write!(out, " // {address:#x}")?;
            }
            writeln!(out)?;
            if let Some(ordered) = &self.ordered {
                self.list_renamed(out, index, ordered)?;
            }
            for (strand, ops) in members(self.translation, index) {
                let Some(&head) = ops.first() else { continue };
                match self.ordered {
                    // The machine chooses a cluster as it launches the strand.
                    Some(_) => writeln!(out, "  strand {strand}")?,
                    None => writeln!(out, "  strand {strand}, cluster {}", self.translation.strands.op(head).cluster)?,
                }
                for op in ops {
                    writeln!(out, "    {}", self.tagged(op))?;
                }
            }
        }
        Ok(())
    }

    fn draw(&self, out: &mut Formatter) -> fmt::Result {
        writeln!(out, "digraph strands {{\n  node [shape=box, fontname=monospace];")?;
        for trace in 0..self.translation.code.traces.len() {
            writeln!(out, "  subgraph cluster_t{trace} {{\n    label=\"t{trace}\";")?;
            for (strand, ops) in members(self.translation, trace) {
                writeln!(out, "    subgraph cluster_t{trace}_{strand} {{\n      label=\"strand {strand}\";")?;
                for &op in &ops {
                    writeln!(out, "      op{op} [label={:?}];", self.tagged(op))?;
                }
                for pair in ops.windows(2) {
                    writeln!(out, "      op{} -> op{} [weight=8];", pair[0], pair[1])?;
                }
                writeln!(out, "    }}")?;
            }
            for Crossing { from, to, by } in crossings(self.translation, trace) {
                let (label, style) = match by {
                    Signal::Value(reg) => (reg.to_string(), "color=blue"),
                    Signal::Freed(reg) => (format!("{reg}!"), "color=red"),
                    Signal::Token(token) => (token.to_string(), "style=dashed"),
                };
                writeln!(out, "    op{from} -> op{to} [label=\"{label}\", {style}];")?;
            }
            writeln!(out, "  }}")?;
        }
        writeln!(out, "}}")
    }
}
