//! Reads one operation in the form that the IR prints.

use std::sync::LazyLock;

use plait_frontend::ir::{
    Access, Address, Bank, Call, Effect, Event, Exchanges, Exit, Op, Opcode, Operand, Pending, Reg, Region, Site, Size,
    Target, TraceId,
};
use rustc_hash::FxHashMap;

use super::expression::terms;
use super::lexer::{split_assignment, split_word};
use super::names::{MAX_STACKED, Names, Symbol};
use super::{masking, operands, quoted};

static OPCODES: LazyLock<FxHashMap<String, Opcode>> =
    LazyLock::new(|| Opcode::all().into_iter().map(|opcode| (opcode.to_string(), opcode)).collect());

const ACCESSES: [Access; 6] =
    [Access::Plain, Access::Locked, Access::Speculative, Access::Advanced, Access::SpeculativeAdvanced, Access::Check];

/// Splits `opcode.size.access`.
fn sized(mnemonic: &str) -> Option<(&str, Size, Access)> {
    ACCESSES.into_iter().find_map(|access| {
        let (name, size) = mnemonic.strip_suffix(access.suffix())?.rsplit_once('.')?;
        Some((name, Size::ALL.into_iter().find(|known| known.name() == size)?, access))
    })
}

/// Whether an instruction is in this form rather than IA-64's, which has neither sizes nor arrows.
pub(super) fn is_operation(text: &str) -> bool {
    text.contains("->") || sized(&split_word(text).0.to_ascii_lowercase()).is_some()
}

/// Adds the operation's exit and site to `code`. The site's address is the line, and a trace is its label's ordinal.
pub(super) fn parse(text: &str, line: usize, names: &Names, code: &mut Region) -> Result<Op, String> {
    let (text, pending) = match text.strip_suffix('>').and_then(|text| text.rsplit_once('<')) {
        Some((text, pending)) => (text, pending),
        None => (text, ""),
    };
    let (text, exit) = text.split_once("->").map_or((text, None), |(text, exit)| (text, Some(exit.trim())));
    let (mnemonic, operands) = split_word(text.trim());
    let mnemonic = mnemonic.to_ascii_lowercase();
    let (name, size, access) = sized(&mnemonic).unwrap_or((&mnemonic, Size::B64, Access::Plain));
    let opcode = *OPCODES.get(name).ok_or_else(|| format!("there is no operation {}", quoted(name)))?;

    let mut op = Op { access, ..Op::new(opcode, size) };
    read_operands(&mut op, operands, names)?;
    op.exit = match (exit, op.effect()) {
        (Some(exit), Effect::Control) => Some(code.add_exit(read_exit(&op, exit, names)?)),
        (None, Effect::Control) => return Err(format!("`{opcode}` needs a target, after `->`")),
        (Some(_), _) => return Err(format!("`{opcode}` has no target")),
        (None, _) => None,
    };
    let first = code.pending.len() as u32;
    for write in pending.split_whitespace() {
        code.pending.push(read_pending(write, names)?);
    }
    op.site = code.add_site(Site { pending: first..code.pending.len() as u32, ..Site::new(line as u64, 0) });
    Ok(op)
}

fn read_operands(op: &mut Op, text: &str, names: &Names) -> Result<(), String> {
    let (results, mut sources) = split_assignment(text);
    let rotation: Option<Operand> = if matches!(op.opcode, Opcode::CountedKernel | Opcode::WhileKernel) {
        let runs = sources.pop().and_then(|last| last.strip_prefix("rotate(")?.strip_suffix(')'));
        Some(names.rotation(runs.ok_or("a kernel's branch needs `rotate(...)` as its last source")?)?.into())
    } else {
        None
    };
    let swap = sources.iter().position(|source| Exchanges::suit(op.opcode) && source.starts_with("swap("));
    let exchanges: Option<Exchanges> = swap.map(|at| sources.remove(at).parse()).transpose()?;
    masking::take(op, &mut sources, names)?;
    let mut address = None;
    let mut read = |texts: Vec<&str>| -> Result<Vec<Operand>, String> {
        texts.into_iter().map(|text| names.operand(text, &mut address)).collect()
    };
    let results = read(results)?;
    let mut sources = read(sources)?;
    sources.extend(rotation);
    if op.opcode.has_bare_address() && sources.pop() != Some(Operand::Memory) {
        return Err(format!("`{}` needs an address as its last source", op.opcode));
    }
    op.address = Address { bytes: op.address.bytes, ..address.unwrap_or_default() };
    operands::assign(op, results, sources)?;
    op.c = exchanges.map_or(op.c, Operand::from);
    if op.accesses_memory() && !op.broadcast {
        op.address.bytes = bytes_accessed(op);
    }
    match (op.opcode, op.a, op.b) {
        (Opcode::Allocate, Operand::Constant(locals), Operand::Constant(outputs))
            if locals < 0 || outputs < 0 || locals.saturating_add(outputs) > MAX_STACKED as i64 =>
        {
            Err(format!("a frame has at most {MAX_STACKED} registers"))
        }
        _ => Ok(()),
    }
}

/// Text does not say how much an x87 operation touches, so for those this is a bound.
fn bytes_accessed(op: &Op) -> u8 {
    const X87_STATE: u8 = 108;
    match op.opcode {
        Opcode::ZeroExtend(from) | Opcode::SignExtend(from) => from.bytes(),
        Opcode::CompareExchangePair => 2 * op.size.bytes(),
        Opcode::Vector(operation) => operation.memory_bytes(op.size),
        Opcode::X87(_) => X87_STATE,
        _ => op.size.bytes(),
    }
}

fn read_trace(text: &str, names: &Names) -> Option<TraceId> {
    match names.symbols.get(text)? {
        Symbol::Code(ordinal) => Some(TraceId(*ordinal)),
        _ => None,
    }
}

fn read_exit(op: &Op, text: &str, names: &Names) -> Result<Exit, String> {
    let no_label = |text: &str| format!("no code has the label {}", quoted(text));
    let words: Vec<&str> = text.split_whitespace().collect();
    let (target, call) = match words[..] {
        [target] => (target, None),
        [target, "then", address] => (target, Some((address, None))),
        [target, "then", address, "at", trace] => {
            (target, Some((address, Some(read_trace(trace, names).ok_or_else(|| no_label(trace))?))))
        }
        _ => return Err(format!("{} is not a target", quoted(text))),
    };
    let event = Event::ALL.iter().find(|event| event.name() == target);
    let target = match (read_trace(target, names), event, target) {
        (Some(trace), ..) => Target::Trace(trace),
        (_, Some(&event), _) => Target::Event(event),
        (.., "indirect") => Target::Indirect,
        (.., "return") => Target::Return,
        _ if target.starts_with(|c: char| c.is_ascii_digit()) => Target::Guest(names.constant(target)? as u64),
        _ => return Err(no_label(target)),
    };
    let is_indirect = matches!(target, Target::Indirect | Target::Return);
    if is_indirect != (op.opcode == Opcode::Jump && op.b != Operand::None) {
        return Err("only `br` goes to an address in a source, and then its target is `indirect` or `return`".into());
    }
    if call.is_some() && op.opcode != Opcode::Jump {
        return Err("only `br` can expect a return".into());
    }
    let call = call.map(|(address, continuation)| {
        names.constant(address).map(|address| Call { return_address: address as u64, continuation })
    });
    Ok(Exit { call: call.transpose()?, ..Exit::to(target) })
}

fn read_pending(text: &str, names: &Names) -> Result<Pending, String> {
    let malformed = || format!("{} is not a pending write, such as `%rax=r32+8`", quoted(text));
    let (guest, value) = text.split_once('=').ok_or_else(malformed)?;
    let (_, name) =
        terms(value).into_iter().next().filter(|(_, name)| value.starts_with(name)).ok_or_else(malformed)?;
    let (guest, source) = (names.expect_register(guest)?, names.expect_register(name)?);
    let addend = if value == name { 0 } else { value[name.len()..].parse().map_err(|_| malformed())? };
    let is_plain = |reg: Reg| !matches!(reg.bank(), Bank::Upper | Bank::Mask);
    if !guest.is_guest() || guest.is_vector() != source.is_vector() || !is_plain(guest) || !is_plain(source) {
        return Err(malformed());
    }
    Ok(Pending { guest, source, addend })
}
