//! One table of the guest's registers gives both their description and their bytes, as gdb wants them.

use std::sync::LazyLock;

use gdbstub::arch::{self, Arch};
use plait_frontend::ir::{Bank, Reg};
use plait_frontend::state::{CODE_SELECTOR, Registers, STACK_SELECTOR, selector_shift};
use plait_runtime::assists::saved_state::{AVX, AVX512, Image, LOWER_HALVES, MXCSR, SSE, STACK, UPPER_HALVES, X87};

/// The offset in an [`Image`] of the x87's tags, one bit for each register.
const TAGS: usize = 4;
const EMPTY_TAG: u16 = 3;

const FLAGS_TYPE: [(&str, u8); 9] =
    [("CF", 0), ("PF", 2), ("AF", 4), ("ZF", 6), ("SF", 7), ("TF", 8), ("IF", 9), ("DF", 10), ("OF", 11)];
const VECTOR_TYPE: [(&str, &str, u8); 6] = [
    ("v4_float", "ieee_single", 4),
    ("v2_double", "ieee_double", 2),
    ("v16_int8", "int8", 16),
    ("v8_int16", "int16", 8),
    ("v4_int32", "int32", 4),
    ("v2_int64", "int64", 2),
];

#[derive(Clone, Copy)]
enum Source {
    Scalar(Reg),
    Rip,
    Flags,
    /// These two cannot be written.
    Selector(usize),
    Constant(u64),
    /// An offset in an [`Image`], and a length.
    Saved(usize, usize),
    X87Tags,
    /// A vector that only AVX-512 has, or an upper half, from that offset on.
    Vector(Reg, usize),
}

struct Row {
    /// The end of the name of gdb's group of registers.
    feature: &'static str,
    name: String,
    bytes: usize,
    kind: &'static str,
    source: Source,
}

static ROWS: LazyLock<Vec<Row>> = LazyLock::new(|| {
    use Source::*;
    let mut rows = Vec::new();
    let mut add = |feature, name: &str, bytes, kind, source| {
        rows.push(Row { feature, name: name.into(), bytes, kind, source });
    };
    let legacy = [Reg::RAX, Reg::RBX, Reg::RCX, Reg::RDX, Reg::RSI, Reg::RDI, Reg::RBP, Reg::RSP];
    for reg in legacy.into_iter().chain((8..16).map(|number| Reg::RAX.bank().reg(number))) {
        let kind = if matches!(reg, Reg::RBP | Reg::RSP) { "data_ptr" } else { "int64" };
        add("core", &reg.to_string()[1..], 8, kind, Scalar(reg));
    }
    add("core", "rip", 8, "code_ptr", Rip);
    add("core", "eflags", 4, "status", Flags);
    add("core", "cs", 4, "int32", Constant(CODE_SELECTOR.into()));
    add("core", "ss", 4, "int32", Constant(STACK_SELECTOR.into()));
    for (name, segment) in [("ds", 3), ("es", 0), ("fs", 4), ("gs", 5)] {
        add("core", name, 4, "int32", Selector(segment));
    }
    for n in 0..8 {
        add("core", &format!("st{n}"), 10, "i387_ext", Saved(STACK.start + 16 * n, 10));
    }
    let pointers = [("fiseg", Saved(12, 4)), ("fioff", Saved(8, 4)), ("foseg", Saved(20, 4)), ("fooff", Saved(16, 4))];
    let words = [("fctrl", Saved(0, 2)), ("fstat", Saved(2, 2)), ("ftag", X87Tags)];
    for (name, source) in words.into_iter().chain(pointers).chain([("fop", Saved(6, 2))]) {
        add("core", name, 4, "int32", source);
    }
    for n in 0..16 {
        add("sse", &format!("xmm{n}"), 16, "lanes", Saved(LOWER_HALVES.start + 16 * n, 16));
    }
    add("sse", "mxcsr", 4, "int32", Saved(MXCSR.start, 4));
    // gdb follows shared libraries only if it is there. A thread is never shown in the middle of a system call.
    add("linux", "orig_rax", 8, "int64", Constant(u64::MAX));
    add("segments", "fs_base", 8, "int64", Scalar(Reg::FS_BASE));
    add("segments", "gs_base", 8, "int64", Scalar(Reg::GS_BASE));
    for n in 0..16 {
        add("avx", &format!("ymm{n}h"), 16, "uint128", Saved(UPPER_HALVES.start + 16 * n, 16));
    }
    for (name, suffix, kind, offset) in [("xmm", "", "lanes", 0), ("ymm", "h", "uint128", 16)] {
        (16..32)
            .for_each(|n| add("avx512", &format!("{name}{n}{suffix}"), 16, kind, Vector(Bank::Vector.reg(n), offset)));
    }
    (0..8).for_each(|n| add("avx512", &format!("k{n}"), 8, "uint64", Scalar(Bank::Mask.reg(n))));
    (0..32).for_each(|n| add("avx512", &format!("zmm{n}h"), 32, "v2ui128", Vector(Bank::Upper.reg(n), 0)));
    rows
});

/// Those of a CPU that has these components of saved state.
fn rows(components: u64) -> Vec<&'static Row> {
    let is_lacking = |row: &Row| {
        [("avx", AVX), ("avx512", AVX512)]
            .iter()
            .any(|&(feature, needed)| row.feature == feature && components & needed == 0)
    };
    ROWS.iter().filter(|row| !is_lacking(row)).collect()
}

pub fn description(components: u64) -> String {
    let bits = FLAGS_TYPE.map(|(name, bit)| format!(r#"<field name="{name}" start="{bit}" end="{bit}"/>"#)).concat();
    let vectors = VECTOR_TYPE.map(|(id, lane, count)| format!(r#"<vector id="{id}" type="{lane}" count="{count}"/>"#));
    let views = VECTOR_TYPE.map(|(id, ..)| format!(r#"<field name="{id}" type="{id}"/>"#)).concat();
    let types = format!(
        r#"<flags id="status" size="4">{bits}</flags>{}<union id="lanes">{views}<field name="uint128" type="uint128"/></union>"#,
        vectors.concat() + r#"<vector id="v2ui128" type="uint128" count="2"/>"#
    );
    let describe =
        |row: &&Row| format!(r#"<reg name="{}" bitsize="{}" type="{}"/>"#, row.name, 8 * row.bytes, row.kind);
    let rows = rows(components);
    let features = rows.chunk_by(|row, next| row.feature == next.feature).map(|rows| {
        let registers: String = rows.iter().map(describe).collect();
        format!(r#"<feature name="org.gnu.gdb.i386.{}">{types}{registers}</feature>"#, rows[0].feature)
    });
    let features: String = features.collect();
    format!("<target><architecture>i386:x86-64</architecture><osabi>GNU/Linux</osabi>{features}</target>")
}

pub enum X86_64 {}

impl Arch for X86_64 {
    type Usize = u64;
    type Registers = Packet;
    type BreakpointKind = usize;
    type RegId = ();
}

/// Every register, in the table's order.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Packet(Vec<u8>);

fn number(bytes: &[u8]) -> u128 {
    bytes.iter().rfold(0, |value, &byte| value << 8 | u128::from(byte))
}

/// Two bits for each register, as `fstenv` gives them.
fn full_tags(image: &Image) -> u16 {
    let top = usize::from(image.0[3] >> 3 & 7);
    let tag = |register: usize| {
        let value = number(&image.0[STACK.start + 16 * ((register + 8 - top) % 8)..][..10]);
        match (value >> 64 & 0x7fff, value as i64) {
            _ if image.0[TAGS] >> register & 1 == 0 => EMPTY_TAG,
            (1..0x7fff, ..0) => 0,
            (0, 0) => 1,
            _ => 2,
        }
    };
    (0..8).map(|register| tag(register) << (2 * register)).sum()
}

impl Packet {
    pub fn of(regs: &Registers, components: u64) -> Packet {
        let image = Image::of(regs, components);
        let mut packet = Vec::new();
        for row in rows(components) {
            let value: u128 = match row.source {
                Source::Scalar(reg) => regs[reg].into(),
                Source::Rip => regs.rip.into(),
                Source::Flags => regs.rflags().into(),
                Source::Selector(segment) => {
                    selector_shift(segment).map_or(0, |shift| regs[Reg::SELECTORS] >> shift & 0xffff).into()
                }
                Source::Constant(value) => value.into(),
                Source::Saved(offset, length) => number(&image.0[offset..][..length]),
                Source::X87Tags => full_tags(&image).into(),
                Source::Vector(reg, offset) => {
                    packet.extend(&regs.vector(reg)[offset..][..row.bytes]);
                    continue;
                }
            };
            packet.extend(&value.to_le_bytes()[..row.bytes]);
        }
        Packet(packet)
    }

    /// None if the CPU would refuse these values.
    pub fn applied_to(&self, regs: &Registers, components: u64) -> Option<Registers> {
        let (mut regs, mut image, mut rest) = (regs.clone(), Image::of(regs, components), &self.0[..]);
        for row in rows(components) {
            let bytes = rest.split_off(..row.bytes)?;
            let value = number(bytes) as u64;
            match row.source {
                Source::Scalar(reg) => regs[reg] = value,
                Source::Rip => regs.rip = value,
                Source::Flags => regs.set_rflags(value),
                Source::Selector(_) | Source::Constant(_) => {}
                Source::Saved(offset, length) => image.0[offset..][..length].copy_from_slice(&bytes[..length]),
                Source::Vector(reg, offset) => regs.vector_mut(reg)[offset..][..row.bytes].copy_from_slice(bytes),
                Source::X87Tags => {
                    let is_used = |register: &u8| value as u16 >> (2 * register) & 3 != EMPTY_TAG;
                    image.0[TAGS] = (0..8).filter(is_used).map(|register| 1 << register).sum();
                }
            }
        }
        image.restore(&mut regs, components, components).ok().map(|()| regs)
    }
}

impl arch::Registers for Packet {
    type ProgramCounter = u64;

    fn pc(&self) -> u64 {
        self.applied_to(&Registers::default(), X87 | SSE).map_or(0, |regs| regs.rip)
    }

    fn gdb_serialize(&self, write_byte: impl FnMut(Option<u8>)) {
        self.0.iter().copied().map(Some).for_each(write_byte);
    }

    fn gdb_deserialize(&mut self, bytes: &[u8]) -> Result<(), ()> {
        self.0 = bytes.into();
        Ok(())
    }
}
