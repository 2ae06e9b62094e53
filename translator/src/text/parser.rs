//! Reads items into instructions, data and labels, and obeys directives.

use std::ops::Range;

use plait_frontend::ir::{Bank, Op, Opcode, Reg, Region};

use super::dependences::Relations;
use super::ia64::{self, Expansion};
use super::lexer::{self, Item, split_assignment, split_list, split_word};
use super::names::{
    FIRST_ROTATING_FLOAT, FIRST_ROTATING_PREDICATE, FIRST_STACKED, Frame, MAX_STACKED, Names, Symbol, is_special,
};
use super::{DATA_ADDRESS, Instruction, MAX_ERRORS, SlotKind, TextError, operation, quoted};
use crate::machine::{Demand, Machine};

const MAX_INSTRUCTIONS: usize = 1 << 16;
const MAX_DATA: usize = 16 << 20;

/// Directives that matter only to a linker or an unwinder, or that excuse a dependence which is allowed here anyway.
const IGNORED: [&str; 11] =
    [".global", ".globl", ".type", ".size", ".file", ".proc", ".endp", ".prologue", ".body", ".save", ".mem.offset"];

/// What the text says.
#[derive(Default)]
pub(super) struct Source<'a> {
    pub instructions: Vec<Instruction>,
    pub braces: Vec<Braces<'a>>,
    /// Each label of code, and the index of the instruction that follows it.
    pub labels: Vec<(&'a str, usize)>,
    /// The exits, sites and pending writes of the operations.
    pub code: Region,
    pub data: Vec<u8>,
    /// Whether it has IA-64's floating-point instructions, for which f1 must hold 1.
    pub uses_floats: bool,
}

/// A bundle that the author has made.
pub(super) struct Braces<'a> {
    pub line: usize,
    pub template: Option<&'a str>,
    pub instructions: Range<usize>,
}

#[derive(Default)]
struct Parser<'a> {
    source: Source<'a>,
    names: Names<'a>,
    relations: Relations,
    open: Option<Braces<'a>>,
    in_data: bool,
    is_automatic: bool,
}

type ParseResult = Result<(), String>;

pub(super) fn parse<'a>(text: &'a str, machine: &Machine, errors: &mut Vec<TextError>) -> Source<'a> {
    let items = lexer::items(text);
    let mut parser = Parser::default();
    let mut report = |line: usize, outcome: ParseResult| {
        if let Err(message) = outcome {
            errors.push(TextError { line, message });
        }
        errors.len() < MAX_ERRORS
    };
    // Labels may be used before they are defined, so the first pass only finds them.
    let is_sound = items.iter().all(|&(line, item)| report(line, parser.find_labels(item)));
    parser = Parser { names: parser.names, ..Parser::default() };
    if is_sound
        && items.iter().all(|&(line, item)| report(line, parser.read(item, line, machine)))
        && let Some(open) = &parser.open
    {
        report(open.line, Err("this bundle is never closed".into()));
    }
    parser.source
}

impl<'a> Parser<'a> {
    fn find_labels(&mut self, item: Item<'a>) -> ParseResult {
        match item {
            Item::Label { name, .. } => {
                if self.names.is_reserved(name) {
                    return Err(format!("{} cannot be a label", quoted(name)));
                }
                let symbol = if self.in_data {
                    Symbol::Data(DATA_ADDRESS + self.source.data.len() as u64)
                } else {
                    self.source.labels.push((name, 0));
                    Symbol::Code(self.source.labels.len() as u32 - 1)
                };
                if self.names.symbols.insert(name, symbol).is_some() {
                    return Err(format!("{} is defined twice", quoted(name)));
                }
                Ok(())
            }
            // The second pass reports what is wrong with these two.
            Item::Assignment(name, value) => self.names.assign(name, value).or(Ok(())),
            Item::Directive(name, arguments) => {
                let _ = self.lay_out_data(&name.to_ascii_lowercase(), arguments, |_, _| Ok(0));
                Ok(())
            }
            _ => Ok(()),
        }
    }

    fn read(&mut self, item: Item<'a>, line: usize, machine: &Machine) -> ParseResult {
        let next = self.source.instructions.len();
        match item {
            Item::Assignment(name, value) => return self.names.assign(name, value),
            Item::Label { name, .. } if self.in_data => {
                let here = DATA_ADDRESS + self.source.data.len() as u64;
                if !matches!(self.names.symbols.get(name), Some(&Symbol::Data(address)) if address == here) {
                    return Err(format!("the place of {} depends on something that follows it", quoted(name)));
                }
            }
            Item::Label { .. } if self.open.as_ref().is_some_and(|open| open.instructions.start < next) => {
                return Err("a label starts a bundle, so it cannot be inside one".into());
            }
            Item::Label { name, is_global } => {
                self.source.labels.push((name, next));
                if is_global {
                    self.relations.forget_all();
                } else {
                    self.relations.forget_inferred();
                }
            }
            Item::Directive(name, arguments) => return self.directive(&name.to_ascii_lowercase(), arguments),
            _ if self.in_data => return Err("code belongs after `.text`".into()),
            Item::Open => {
                if self.open.replace(Braces { line, template: None, instructions: next..next }).is_some() {
                    return Err("the bundle before this one is not closed".into());
                }
            }
            Item::Template(letters) => {
                if let Some(open) = &mut self.open {
                    open.template = Some(letters);
                }
            }
            Item::Close => {
                let mut braces = self.open.take().ok_or("no bundle is open")?;
                braces.instructions.end = next;
                if !self.is_automatic && !braces.instructions.is_empty() {
                    self.source.braces.push(braces);
                }
            }
            Item::Stop => {
                if let Some(last) = self.source.instructions.last_mut()
                    && !last.is_automatic
                {
                    last.has_stop = true;
                }
            }
            Item::Instruction(_) if next == MAX_INSTRUCTIONS => {
                return Err(format!("there may be at most {MAX_INSTRUCTIONS} instructions"));
            }
            Item::Instruction(text) => return self.instruction(text, line, machine),
        }
        Ok(())
    }

    /// Obeys a directive if it is about sections or data, and says whether it was.
    fn lay_out_data(
        &mut self,
        name: &str,
        arguments: &str,
        evaluate: impl Fn(&Names, &str) -> Result<i64, String>,
    ) -> Result<bool, String> {
        let length = self.source.data.len();
        let count = || self.names.count(arguments).ok_or_else(|| format!("`{name}` needs a count"));
        let new_length = match name {
            ".text" | ".data" | ".section" => {
                self.in_data = name == ".data" || name == ".section" && !arguments.starts_with(".text");
                return Ok(true);
            }
            ".align" if !self.in_data => return Ok(true),
            ".align" => length.checked_next_multiple_of(count()?.max(1)).unwrap_or(usize::MAX),
            ".skip" => length.saturating_add(count()?),
            "data1" | "data2" | "data4" | "data8" => {
                let bytes = usize::from(name.as_bytes()[4] - b'0');
                for value in split_list(arguments) {
                    self.source.data.extend(&evaluate(&self.names, value)?.to_le_bytes()[..bytes]);
                }
                self.source.data.len()
            }
            "real8" => {
                for text in split_list(arguments) {
                    let value: f64 = text.parse().map_err(|_| format!("{} is not a number", quoted(text)))?;
                    self.source.data.extend(value.to_le_bytes());
                }
                self.source.data.len()
            }
            _ => return Ok(false),
        };
        if !self.in_data || new_length > MAX_DATA {
            return Err("data belongs after `.data`, and may not exceed 16 MiB".into());
        }
        self.source.data.resize(new_length, 0);
        Ok(true)
    }

    fn directive(&mut self, name: &str, arguments: &'a str) -> ParseResult {
        if self.lay_out_data(name, arguments, |names, value| names.constant(value))? || IGNORED.contains(&name) {
            return Ok(());
        }
        match name {
            ".auto" | ".explicit" | ".default" if self.open.is_some() => {
                return Err("the mode cannot change inside a bundle".into());
            }
            ".auto" | ".explicit" | ".default" => self.is_automatic = name == ".auto",
            ".version" if arguments.trim() == "1" => {}
            ".version" => return Err("this plait reads only version 1 of bundle text".into()),
            ".entry" => self.relations.forget_all(),
            ".regstk" => return self.set_frame(&split_list(arguments)),
            ".rotr" => {
                return self.name_rotating(arguments, Bank::Integer.reg(FIRST_STACKED), self.names.frame.rotating);
            }
            ".rotf" => {
                let count = Bank::Vector.count() - FIRST_ROTATING_FLOAT;
                return self.name_rotating(arguments, Bank::Vector.reg(FIRST_ROTATING_FLOAT), count);
            }
            ".rotp" => {
                let count = Bank::Predicate.count() - FIRST_ROTATING_PREDICATE;
                return self.name_rotating(arguments, Bank::Predicate.reg(FIRST_ROTATING_PREDICATE), count);
            }
            ".pred.rel" => {
                let (kind, predicates) = arguments.split_once([',', ' ', '\t']).unwrap_or((arguments, ""));
                return self.relate(kind.trim_matches(['"', '@']), predicates.trim_start().trim_start_matches(','));
            }
            _ => match name.strip_prefix(".pred.rel.") {
                Some(kind) => return self.relate(kind, arguments),
                None => return Err(format!("there is no directive {}", quoted(name))),
            },
        }
        Ok(())
    }

    fn relate(&mut self, kind: &str, predicates: &str) -> ParseResult {
        let predicates: Result<Vec<Reg>, String> =
            split_list(predicates).into_iter().map(|name| self.predicate(name)).collect();
        self.relations.state(kind, &predicates?)
    }

    fn predicate(&self, name: &str) -> Result<Reg, String> {
        let predicate = self.names.register(name).filter(|reg| reg.bank() == Bank::Predicate);
        predicate.ok_or_else(|| format!("{} is not a predicate", quoted(name)))
    }

    fn small_count(&self, text: &str) -> Option<usize> {
        self.names.count(text).filter(|&count| count <= u8::MAX.into())
    }

    fn set_frame(&mut self, counts: &[&str]) -> ParseResult {
        let counts: Option<Vec<usize>> = counts.iter().map(|count| self.small_count(count)).collect();
        let Some(&[inputs, locals, outputs, rotating]) = counts.as_deref() else {
            return Err("a frame is four counts: inputs, locals, outputs and rotating registers".into());
        };
        let size = inputs + locals + outputs;
        if size > MAX_STACKED || rotating > size || rotating % 8 != 0 {
            return Err(format!("a frame has at most {MAX_STACKED} registers, of which a multiple of 8 may rotate"));
        }
        self.names.frame = Frame { inputs, locals, outputs, rotating };
        Ok(())
    }

    /// Hands out the `count` registers from `first` on, to a list like `a[3], b[2]`.
    fn name_rotating(&mut self, list: &'a str, first: Reg, count: usize) -> ParseResult {
        let mut next = first.index();
        for entry in split_list(list) {
            let parts = entry.strip_suffix(']').and_then(|entry| entry.split_once('['));
            let parts = parts.and_then(|(name, length)| Some((name, self.small_count(length)?)));
            let (name, length) = parts.ok_or_else(|| format!("{} is not of the form name[count]", quoted(entry)))?;
            if next + length > first.index() + count {
                return Err(format!("only {count} registers rotate here"));
            }
            self.names.rotating.insert(name, next..next + length);
            next += length;
        }
        Ok(())
    }

    /// Takes any `(p)` from the front.
    fn split_guard<'text>(&self, text: &'text str) -> Result<(Option<Reg>, &'text str), String> {
        let Some(inside) = text.strip_prefix('(') else { return Ok((None, text)) };
        let (name, rest) = inside.split_once(')').ok_or("the guard has no `)`")?;
        let guard = self.names.expect_register(name.trim())?;
        Ok((Some(guard).filter(|&guard| guard != Bank::Predicate.reg(0)), rest.trim_start()))
    }

    fn instruction(&mut self, text: &str, line: usize, machine: &Machine) -> ParseResult {
        let (guard, body) = self.split_guard(text)?;
        if guard.is_some_and(|guard| guard.bank() != Bank::Predicate) {
            return Err("a guard must be a predicate".into());
        }
        let (mnemonic, operands) = split_word(body);
        let mut instruction = Instruction {
            line,
            text: text.split_whitespace().collect::<Vec<_>>().join(" "),
            slot: SlotKind::Nop(None),
            ops: Vec::new(),
            guard,
            parallel: None,
            excluded: guard.map_or(0, |guard| self.relations.excluded_by(guard)),
            is_automatic: self.is_automatic,
            has_stop: false,
        };
        match mnemonic.to_ascii_lowercase().as_bytes() {
            b"nop" | [b'n', b'o', b'p', b'.', _] if self.is_automatic => return Ok(()),
            b"nop" => {}
            [b'n', b'o', b'p', b'.', letter] => {
                instruction.slot = SlotKind::Nop(Some(letter.to_ascii_uppercase().into()))
            }
            name => {
                if name == b"alloc" {
                    self.set_frame(split_assignment(operands).1.get(1..).unwrap_or_default())?;
                }
                self.add_operations(&mut instruction, body, machine)?;
            }
        }
        self.source.instructions.push(instruction);
        Ok(())
    }

    fn add_operations(&mut self, instruction: &mut Instruction, body: &str, machine: &Machine) -> ParseResult {
        let expansion: Expansion = if operation::is_operation(body) {
            body.to_owned().into()
        } else {
            let guard = instruction.guard.map(|guard| guard.to_string());
            ia64::expand(body, guard.as_deref(), &self.names)?
        };
        for text in expansion.operations.split(';') {
            let (own_guard, text) = self.split_guard(text.trim())?;
            let op = operation::parse(text, instruction.line, &self.names, &mut self.source.code)?;
            let guard = if expansion.uses_guard { own_guard } else { own_guard.or(instruction.guard) };
            instruction.ops.push(Op { guard, ..op });
        }
        for op in &instruction.ops {
            check_machine(op, machine)?;
        }
        instruction.slot = SlotKind::Unit(expansion.class.map_or(Demand::of(&instruction.ops[0]), Demand::Class));
        self.source.uses_floats |= expansion.is_float;
        instruction.parallel = expansion.parallel;
        self.relations.advance(&instruction.ops, expansion.is_exclusive);
        Ok(())
    }
}

fn check_machine(op: &Op, machine: &Machine) -> ParseResult {
    if matches!(op.opcode, Opcode::CountedKernel | Opcode::WhileKernel) && !machine.registers.rotating {
        return Err(format!("{} has no rotating registers", quoted(&machine.name)));
    }
    let is_missing = |reg: &Reg| reg.number() >= machine.registers.of(reg.bank()) && !is_special(*reg);
    match op.reads().chain(op.writes()).find(is_missing) {
        Some(reg) => Err(format!("{} has no register {reg}", quoted(&machine.name))),
        None => Ok(()),
    }
}
