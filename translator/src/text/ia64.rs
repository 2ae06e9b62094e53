//! IA-64's mnemonics, each defined by the operations that it stands for.

use plait_frontend::ir::{Bank, Class, Reg};

use super::lexer::{split_assignment, split_word};
use super::names::{FIRST_ROTATING_FLOAT, FIRST_ROTATING_PREDICATE, FIRST_STACKED, Names, is_constant_register};
use super::program::END_OF_TEXT;
use super::quoted;

/// What a parallel compare may do to its targets, and so which others may share them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Parallel {
    Clears,
    Sets,
    SetsAndClears,
    ClearsAndSets,
}

/// An instruction's meaning.
pub(super) struct Expansion {
    /// Operations in the IR's own form, divided by `;`. Those with no guard of their own take the instruction's.
    pub operations: String,
    /// The unit that it needs, if that is not its first operation's.
    pub class: Option<Class>,
    pub parallel: Option<Parallel>,
    /// Whether it leaves at most one of its two targets set, whatever they held.
    pub is_exclusive: bool,
    /// Whether its operations have dealt with its guard themselves.
    pub uses_guard: bool,
    pub is_float: bool,
}

impl From<String> for Expansion {
    fn from(operations: String) -> Expansion {
        Expansion { operations, class: None, parallel: None, is_exclusive: false, uses_guard: false, is_float: false }
    }
}

/// The mnemonics, their operands, and their operations, in which `#n` is operand `n`. In the operands, `r` is a
/// register, `f` a floating-point one, `0` is f0, `x` a register or constant, `s` a constant shift count and `l` a label.
const PLAIN: &[(&str, &str, &str)] = &[
    ("add adds addl", "r=xx", "add.64 #0 = #1, #2"),
    ("sub", "r=xx", "sub.64 #0 = #1, #2"),
    ("and", "r=xx", "and.64 #0 = #1, #2"),
    ("or", "r=xx", "or.64 #0 = #1, #2"),
    ("xor", "r=xx", "xor.64 #0 = #1, #2"),
    ("andcm", "r=xx", "not.64 $value = #2; and.64 #0 = #1, $value"),
    ("shladd", "r=xsx", "mov.64 $value = #1; shl.64 $value = $value, #2; add.64 #0 = $value, #3"),
    ("mov", "f=f", "vmov.128 #0 = #1"),
    ("mov movl mov.i mov.m", "r=x", "mov.64 #0 = #1"),
    ("shl", "r=xs", "shl.64 #0 = #1, #2"),
    ("shr", "r=xs", "sar.64 #0 = #1, #2"),
    ("shr.u", "r=xs", "shr.64 #0 = #1, #2"),
    ("shl", "r=xr", "shl.64 $value = #1, #2; cmp.64 $flags = #2, 63; select.a.64 #0 = $value, 0, $flags"),
    ("shr.u", "r=xr", "shr.64 $value = #1, #2; cmp.64 $flags = #2, 63; select.a.64 #0 = $value, 0, $flags"),
    (
        "shr",
        "r=xr",
        "sar.64 $value = #1, #2; sar.64 $sink = #1, 63; cmp.64 $flags = #2, 63; select.a.64 #0 = $value, $sink, $flags",
    ),
    ("sxt1", "r=x", "sext8.64 #0 = #1"),
    ("sxt2", "r=x", "sext16.64 #0 = #1"),
    ("sxt4", "r=x", "sext32.64 #0 = #1"),
    ("zxt1", "r=x", "zext8.64 #0 = #1"),
    ("zxt2", "r=x", "zext16.64 #0 = #1"),
    ("zxt4", "r=x", "mov.32 #0 = #1"),
    ("popcnt", "r=x", "popcnt.64 #0 = #1"),
    // f0 as the addend is no addition, and so keeps the sign of a zero.
    ("fma fma.d fms fms.d", "f=ff0", "vmul.f64x1.128 #0 = #1, #2"),
    ("fma fma.d", "f=fff", "vfmadd213.f64x1.128 #0 = #1, #2, #3"),
    ("fms fms.d", "f=fff", "vfmsub213.f64x1.128 #0 = #1, #2, #3"),
    ("fnma fnma.d", "f=fff", "vfnmadd213.f64x1.128 #0 = #1, #2, #3"),
    ("fadd fadd.d", "f=ff", "vadd.f64x1.128 #0 = #1, #2"),
    ("fsub fsub.d", "f=ff", "vsub.f64x1.128 #0 = #1, #2"),
    ("fmpy fmpy.d", "f=ff", "vmul.f64x1.128 #0 = #1, #2"),
    ("setf.d", "f=r", "vfrom.i64.128 #0 = #1"),
    ("setf.d", "f=x", "mov.64 $value = #1; vfrom.i64.128 #0 = $value"),
    ("getf.d", "r=f", "vlowest.i64.128 #0 = #1"),
    ("mf", "", "mfence.64"),
    ("chk.s chk.s.i chk.s.m", "rl", "chk.s.64 #0 -> #1"),
    ("chk.a chk.a.clr chk.a.nc", "rl", "chk.a.64 #0 -> #1"),
    ("br br.cond", "l", "br -> #0"),
    ("br.cloop", "l", "br.cloop.64 ar.lc = ar.lc -> #0"),
    ("br.ctop", "l", "br.ctop.64 ar.lc, ar.ec = ar.lc, ar.ec, rotate(#rotating) -> #0"),
    ("br.call", "r=l", "br.call -> #1"),
    ("br.ret", "r", "br.ret -> #end"),
    ("alloc", "r=rxxxx", "alloc.64 #2+#3, #4; mov.64 #0 = #1"),
];

/// Completers that advise the hardware and change no result.
const HINTS: [&str; 14] =
    ["sptk", "spnt", "dptk", "dpnt", "few", "many", "nt1", "nt2", "nta", "acq", "rel", "excl", "s0", "s1"];

const RELATIONS: [(&str, &str); 10] = [
    ("eq", "e"),
    ("ne", "ne"),
    ("lt", "l"),
    ("le", "le"),
    ("gt", "g"),
    ("ge", "ge"),
    ("ltu", "b"),
    ("leu", "be"),
    ("gtu", "a"),
    ("geu", "ae"),
];

/// Each type of parallel compare, whether it acts when the relation holds, and what it then does.
const PARALLEL: [(&str, bool, Parallel); 6] = [
    ("and", false, Parallel::Clears),
    ("andcm", true, Parallel::Clears),
    ("or", true, Parallel::Sets),
    ("orcm", false, Parallel::Sets),
    ("or.andcm", true, Parallel::SetsAndClears),
    ("and.orcm", false, Parallel::ClearsAndSets),
];

struct SplitInstruction<'a> {
    guard: Option<&'a str>,
    /// The mnemonic's parts, without its hints.
    parts: Vec<&'a str>,
    results: Vec<&'a str>,
    sources: Vec<&'a str>,
}

pub(super) fn expand(text: &str, guard: Option<&str>, names: &Names) -> Result<Expansion, String> {
    let (mnemonic, operands) = split_word(text);
    let lower = mnemonic.to_ascii_lowercase();
    let (results, sources) = split_assignment(operands);
    if let Some(fixed) =
        results.iter().find(|result| is_constant_register(result) && !result.eq_ignore_ascii_case("p0"))
    {
        let value = if fixed.ends_with('1') { "one" } else { "zero" };
        return Err(format!("{fixed} is always {value}, and cannot be written"));
    }
    // Operands are pasted into other expressions, so each constant becomes one number.
    let number = |text: &str| if text.eq_ignore_ascii_case("r0") { Some(0) } else { names.constant(text).ok() };
    let sources: Vec<String> =
        sources.into_iter().map(|text| number(text).map_or(text.into(), |it| it.to_string())).collect();
    let written = SplitInstruction {
        guard,
        parts: lower.split('.').filter(|part| !HINTS.contains(part)).collect(),
        results: results.into_iter().map(|text| if text.eq_ignore_ascii_case("p0") { "$sink" } else { text }).collect(),
        sources: sources.iter().map(String::as_str).collect(),
    };
    let expansion = match written.parts[..] {
        ["ld1" | "ld2" | "ld4" | "ld8" | "ldfd", ..] => load(&written),
        ["st1" | "st2" | "st4" | "st8" | "stfd"] => store(&written),
        ["lfetch"] => prefetch(&written),
        ["extr" | "dep"] | ["extr", "u"] | ["dep", "z"] => field(&written),
        ["cmp" | "cmp4" | "tbit" | "tnat", _, ..] => compare(&written),
        ["mov"] if written.results == ["pr.rot"] => set_rotating_predicates(&written, names),
        ["br", "wtop"] => while_loop(&written, names),
        _ => Some(plain(&written, names)?),
    };
    let expansion = expansion.ok_or_else(|| format!("{} has the wrong completers or operands", quoted(mnemonic)))?;
    Ok(Expansion { is_float: expansion.operations.contains(".128 "), ..expansion })
}

fn plain(written: &SplitInstruction, names: &Names) -> Result<Expansion, String> {
    let mnemonic = written.parts.join(".");
    let operands = || written.results.iter().chain(&written.sources);
    let fits = |form: &str| {
        let suits = |(kind, text): (char, &&str)| match kind {
            'r' => names.register(text).is_some(),
            'f' => names.register(text).is_some_and(Reg::is_vector),
            '0' => text.eq_ignore_ascii_case("f0"),
            's' => text.parse::<u8>().is_ok_and(|count| count < 64),
            _ => !text.starts_with('['),
        };
        let (results, sources) = form.split_once('=').unwrap_or(("", form));
        (results.len(), sources.len()) == (written.results.len(), written.sources.len())
            && results.chars().chain(sources.chars()).zip(operands()).all(suits)
    };
    let rows: Vec<_> = PLAIN.iter().filter(|(names, ..)| names.split(' ').any(|name| name == mnemonic)).collect();
    let Some((.., operations)) = rows.iter().find(|(_, form, _)| fits(form)) else {
        let problem = if rows.is_empty() { "is not an instruction" } else { "has the wrong operands" };
        return Err(format!("{} {problem}", quoted(&mnemonic)));
    };
    let operations = operations.replace("#rotating", &rotating(names)).replace("#end", &END_OF_TEXT.to_string());
    Ok(operands().enumerate().fold(operations, |text, (n, operand)| text.replace(&format!("#{n}"), operand)).into())
}

fn rotating(names: &Names) -> String {
    let predicates = format!("p{FIRST_ROTATING_PREDICATE}-p{}", Bank::Predicate.count() - 1);
    let floats = names.rotating.values().filter(|run| !run.is_empty()).map(|run| Reg::from_index(run.end - 1));
    let floats = floats.filter(|last| last.is_vector()).max().map(|last| format!(" v{FIRST_ROTATING_FLOAT}-{last}"));
    let integers =
        (names.frame.rotating > 0).then(|| format!("r{FIRST_STACKED}-r{} ", FIRST_STACKED + names.frame.rotating - 1));
    [integers, Some(predicates), floats].into_iter().flatten().collect()
}

/// The operation that adds to the register in `address` after an access, if there is an increment.
fn advance(address: &str, increment: &[&str]) -> Option<String> {
    let base = address.strip_prefix('[')?.strip_suffix(']')?;
    match increment {
        [] => Some(String::new()),
        [increment] => Some(format!("; add.64 {base} = {base}, {increment}")),
        _ => None,
    }
}

/// There are none for a floating-point register.
fn bits_accessed(mnemonic: &str) -> Option<u32> {
    Some(8 * mnemonic[2..].parse::<u32>().ok()?)
}

fn load(written: &SplitInstruction) -> Option<Expansion> {
    let ([result], [address, increment @ ..]) = (&written.results[..], &written.sources[..]) else { return None };
    let access = match written.parts[1..] {
        [] => String::new(),
        [kind @ ("s" | "a" | "sa")] | [kind @ "c", "clr" | "nc"] | [kind @ "c"] => format!(".{kind}"),
        _ => return None,
    };
    let operation = match bits_accessed(written.parts[0]) {
        Some(bits @ (8 | 16)) => format!("zext{bits}.64"),
        Some(bits) => format!("mov.{bits}"),
        None => "vmov.i64x1.128".into(),
    };
    let address = zero_based(address);
    Some(format!("{operation}{access} {result} = {address}{}", advance(address, increment)?).into())
}

fn store(written: &SplitInstruction) -> Option<Expansion> {
    let ([address], [value, increment @ ..]) = (&written.results[..], &written.sources[..]) else { return None };
    let operation = bits_accessed(written.parts[0]).map_or("vlowest.i64.128".into(), |bits| format!("mov.{bits}"));
    let address = zero_based(address);
    Some(format!("{operation} {address} = {value}{}", advance(address, increment)?).into())
}

fn prefetch(written: &SplitInstruction) -> Option<Expansion> {
    let ([], [address, increment @ ..]) = (&written.results[..], &written.sources[..]) else { return None };
    let address = zero_based(address);
    Some(format!("prefetch.64 {address}{}", advance(address, increment)?).into())
}

/// `extr` and `dep`. A field that would pass bit 63 ends there.
fn field(written: &SplitInstruction) -> Option<Expansion> {
    let ([result], [values @ .., position, length]) = (&written.results[..], &written.sources[..]) else { return None };
    let position: u32 = position.parse().ok().filter(|&position| position < u64::BITS)?;
    let length = length.parse().ok().filter(|length| (1..=u64::BITS).contains(length))?;
    let spare = u64::BITS - u32::min(length, u64::BITS - position);
    let above = spare - position;
    let merge = |other: &str| {
        let mask = u64::MAX >> spare << position;
        format!("xor.64 $value = $value, {other}; and.64 $value = $value, {mask}; xor.64 {result} = $value, {other}")
    };
    let operations = match (&written.parts[..], values) {
        (["extr"], [value]) => format!("shl.64 $value = {value}, {above}; sar.64 {result} = $value, {spare}"),
        (["extr", _], [value]) => format!("shl.64 $value = {value}, {above}; shr.64 {result} = $value, {spare}"),
        (["dep", _], [value]) => format!("shl.64 $value = {value}, {spare}; shr.64 {result} = $value, {above}"),
        // The immediate is one bit, which fills the field.
        (["dep"], ["1", other]) => format!("shl.64 $value = -1, {position}; {}", merge(other)),
        (["dep"], [value, other]) => format!("shl.64 $value = {value}, {position}; {}", merge(other)),
        _ => return None,
    };
    Some(operations.into())
}

fn zero_based(address: &str) -> &str {
    if address.eq_ignore_ascii_case("[r0]") { "[0]" } else { address }
}

/// The operation that makes flags, and the condition on them that the instruction asks about.
fn relation(written: &SplitInstruction) -> Option<(String, &'static str)> {
    let is_set = || [("z", "e"), ("nz", "ne")].into_iter().find(|(name, _)| *name == written.parts[1]);
    let ordering = || RELATIONS.into_iter().find(|(name, _)| *name == written.parts[1]);
    let (operation, (_, condition)) = match (written.parts[0], &written.sources[..]) {
        ("cmp", [left, right]) => (format!("cmp.64 $flags = {left}, {right}"), ordering()?),
        ("cmp4", [left, right]) => (format!("cmp.32 $flags = {left}, {right}"), ordering()?),
        ("tbit", [value, bit]) => (format!("test.64 $flags = {value}, 1<<{bit}"), is_set()?),
        ("tnat", [value]) => (format!("tnat.64 $value = {value}; cmp.64 $flags = $value, 0"), is_set()?),
        _ => return None,
    };
    Some((operation, condition))
}

fn compare(written: &SplitInstruction) -> Option<Expansion> {
    let [first, second] = written.results[..] else { return None };
    let (operation, condition) = relation(written)?;
    let kind = written.parts[2..].join(".");
    let parallel = PARALLEL.into_iter().find(|(name, ..)| *name == kind);
    let write = |[one, other]: [u8; 2]| format!("($value) mov.64 {first} = {one}; ($value) mov.64 {second} = {other}");
    // Writes the targets if the guard was 1, no source was NaT, and the relation came out as wanted.
    let when = |holds: bool, values: [u8; 2]| {
        let (yes, no) = if holds { ("$guard", "0") } else { ("0", "$guard") };
        let outcome = format!("select.{condition}.64 $value = {no}, {yes}, $flags");
        format!("{outcome}; tnat.64 $sink = $flags; ($sink) mov.64 $value = 0; {}", write(values))
    };
    let clear_if_nat = format!("tnat.64 $value = $flags; and.64 $value = $value, $guard; {}", write([0, 0]));
    let effect = match (kind.as_str(), parallel) {
        ("", _) => {
            format!("mov.64 $value = $guard; {}; {}; {}", write([0, 0]), when(true, [1, 0]), when(false, [0, 1]))
        }
        ("unc", _) => format!("mov.64 $value = 1; {}; {}; {}", write([0, 0]), when(true, [1, 0]), when(false, [0, 1])),
        (_, Some((_, holds, Parallel::Clears))) => format!("{}; {clear_if_nat}", when(holds, [0, 0])),
        (_, Some((_, holds, Parallel::Sets))) => when(holds, [1, 1]),
        (_, Some((_, holds, Parallel::SetsAndClears))) => when(holds, [1, 0]),
        (_, Some((_, holds, Parallel::ClearsAndSets))) => when(holds, [0, 1]),
        _ => return None,
    };
    Some(Expansion {
        operations: format!("mov.64 $guard = {}; {operation}; {effect}", written.guard.unwrap_or("1")),
        class: Some(if written.parts[0].starts_with("cmp") { Class::Compare } else { Class::Shift }),
        parallel: parallel.map(|(.., parallel)| parallel),
        is_exclusive: kind == "unc" || kind.is_empty() && written.guard.is_none(),
        uses_guard: true,
        is_float: false,
    })
}

fn set_rotating_predicates(written: &SplitInstruction, names: &Names) -> Option<Expansion> {
    let [bits] = written.sources[..] else { return None };
    let bits = names.constant(bits).ok()?;
    let moves = (FIRST_ROTATING_PREDICATE..Bank::Predicate.count()).map(|n| format!("mov.64 p{n} = {}", bits >> n & 1));
    Some(Expansion { class: Some(Class::Shift), ..moves.collect::<Vec<_>>().join(";").into() })
}

/// Its guard is the loop's condition, and it acts even when that is 0.
fn while_loop(written: &SplitInstruction, names: &Names) -> Option<Expansion> {
    let ([], [label], Some(guard)) = (&written.results[..], &written.sources[..], written.guard) else { return None };
    let operation = format!("br.wtop.64 ar.ec = {guard}, ar.ec, rotate({}) -> {label}", rotating(names));
    Some(Expansion { uses_guard: true, ..operation.into() })
}
