//! Register names.

use std::fmt;

/// A register of the IR machine. The first few of each bank are the guest's; the rest are temporaries.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Reg(u16);

/// A kind of register. All but vectors and their upper halves hold 64 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bank {
    Integer,
    /// The six status flags, at their RFLAGS positions.
    Flags,
    /// 0 or 1.
    Predicate,
    /// Holds an integer that is private to one strand.
    Accumulator,
    /// The low 256 bits of a vector. An operation that names one also reads or writes its upper half, as its size says.
    Vector,
    /// Bits 256 to 511 of the vector of the same number, as a vector of 256 bits. Only code for a host without AVX-512
    /// names them.
    Upper,
    /// A bit for each lane of a vector. Only vector operations name them, except in code for a host without AVX-512.
    Mask,
}

struct BankLayout {
    letter: char,
    first: u16,
    count: u16,
    reserved: u16,
}

impl Bank {
    pub const ALL: [Bank; 7] =
        [Bank::Integer, Bank::Flags, Bank::Predicate, Bank::Accumulator, Bank::Vector, Bank::Upper, Bank::Mask];

    const fn layout(self) -> BankLayout {
        let (letter, first, count, reserved) = match self {
            Bank::Integer => ('r', 0, 256, 32),
            Bank::Flags => ('c', 256, 128, 1),
            Bank::Predicate => ('p', 384, 64, 1),
            Bank::Accumulator => ('a', 448, 64, 0),
            Bank::Vector => ('v', 512, 128, 32),
            Bank::Upper => ('h', 640, 48, 32),
            Bank::Mask => ('k', 688, 16, 8),
        };
        BankLayout { letter, first, count, reserved }
    }

    /// The letter that its registers print with.
    pub const fn letter(self) -> char {
        self.layout().letter
    }

    pub const fn count(self) -> usize {
        self.layout().count as usize
    }

    /// The number of its first temporary.
    pub const fn first_temporary(self) -> usize {
        self.layout().reserved as usize
    }

    pub const fn reg(self, number: usize) -> Reg {
        assert!(number < self.count());
        Reg(self.layout().first + number as u16)
    }
}

const GUEST_NAMES: [&str; 32] = [
    "%rax",
    "%rcx",
    "%rdx",
    "%rbx",
    "%rsp",
    "%rbp",
    "%rsi",
    "%rdi",
    "%r8",
    "%r9",
    "%r10",
    "%r11",
    "%r12",
    "%r13",
    "%r14",
    "%r15",
    "%fs",
    "%gs",
    "%control",
    "%argument",
    "%fip",
    "%detail",
    "%selectors",
    "%zero",
    "%site",
    "%operand",
    "%operation",
    "%flagsof",
    "%stored8",
    "%stored16",
    "%stored32",
    "%stored64",
];

impl Reg {
    /// The number of registers in all banks.
    pub const COUNT: usize = 704;
    /// The number of 64-bit registers, other than masks, which come before the vectors.
    pub const SCALARS: usize = 512;

    pub const RAX: Reg = Reg(0);
    pub const RCX: Reg = Reg(1);
    pub const RDX: Reg = Reg(2);
    pub const RBX: Reg = Reg(3);
    pub const RSP: Reg = Reg(4);
    pub const RBP: Reg = Reg(5);
    pub const RSI: Reg = Reg(6);
    pub const RDI: Reg = Reg(7);
    pub const R8: Reg = Reg(8);
    pub const R9: Reg = Reg(9);
    pub const R10: Reg = Reg(10);
    pub const R11: Reg = Reg(11);
    pub const FS_BASE: Reg = Reg(16);
    pub const GS_BASE: Reg = Reg(17);
    /// The RFLAGS bits that are not status flags and that a program may change: TF, DF, NT, AC and ID.
    pub const CONTROL_FLAGS: Reg = Reg(18);
    /// The operand of an [`Event`](super::Event).
    pub const ARGUMENT: Reg = Reg(19);
    /// The address of the last x87 instruction.
    pub const X87_POINTER: Reg = Reg(20);
    /// A second operand of an [`Event`](super::Event).
    pub const DETAIL: Reg = Reg(21);
    /// The selectors in ES, DS, FS and GS, in 16 bits each from the lowest up.
    pub const SELECTORS: Reg = Reg(22);
    /// The next nine are not state, but let [pending writes](super::Pending) say more. As sources, these two are 0 and the
    /// address of the site.
    pub const ZERO: Reg = Reg(23);
    pub const SITE_ADDRESS: Reg = Reg(24);
    /// What is written here is the first operand of the next write to one of those below.
    pub const OPERAND: Reg = Reg(25);
    /// What is written here is the code of a [`FlagsRecipe`](super::FlagsRecipe), or of a renamed x87 stack's layout.
    pub const OPERATION: Reg = Reg(26);
    /// That recipe is applied to the operand and to what is written here.
    pub const FLAGS_OF: Reg = Reg(27);
    /// The low 1, 2, 4 or 8 bytes of what is written here are stored at the operand.
    pub const STORED: [Reg; 4] = [Reg(28), Reg(29), Reg(30), Reg(31)];
    /// The guest's status flags.
    pub const FLAGS: Reg = Bank::Flags.reg(0);

    /// The one of [`Reg::STORED`] for so many bytes.
    pub const fn stored(bytes: u8) -> Reg {
        Reg::STORED[bytes.ilog2() as usize]
    }

    /// A dense index below [`Reg::COUNT`].
    pub const fn index(self) -> usize {
        self.0 as usize
    }

    pub const fn from_index(index: usize) -> Reg {
        assert!(index < Reg::COUNT);
        Reg(index as u16)
    }

    pub const fn bank(self) -> Bank {
        match self.0 {
            ..256 => Bank::Integer,
            256..384 => Bank::Flags,
            384..448 => Bank::Predicate,
            448..512 => Bank::Accumulator,
            512..640 => Bank::Vector,
            640..688 => Bank::Upper,
            688.. => Bank::Mask,
        }
    }

    /// Its position in its bank.
    pub const fn number(self) -> usize {
        (self.0 - self.bank().layout().first) as usize
    }

    /// Whether it is a vector or an upper half.
    pub const fn is_vector(self) -> bool {
        self.index() >= Reg::SCALARS && !self.is_mask()
    }

    pub const fn is_mask(self) -> bool {
        self.0 >= Bank::Mask.layout().first
    }

    /// Bits 256 to 511 of a vector. The guest's have them, and so do the first temporaries.
    pub const fn upper_half(self) -> Option<Reg> {
        match self.bank() {
            Bank::Vector if self.number() < Bank::Upper.count() => Some(Bank::Upper.reg(self.number())),
            _ => None,
        }
    }

    /// Whether it is guest state, and so outlives a region.
    pub const fn is_guest(self) -> bool {
        self.number() < self.bank().first_temporary()
    }

    /// The register that prints as `name`.
    pub fn named(name: &str) -> Option<Reg> {
        if let Some(index) = GUEST_NAMES.iter().position(|guest| *guest == name) {
            return Some(Reg::from_index(index));
        }
        Bank::ALL.into_iter().find_map(|bank| {
            let number: usize = name.strip_prefix(bank.letter())?.parse().ok()?;
            (number < bank.count()).then(|| bank.reg(number))
        })
    }
}

impl fmt::Display for Reg {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match GUEST_NAMES.get(self.index()) {
            Some(name) => out.write_str(name),
            None => write!(out, "{}{}", self.bank().letter(), self.number()),
        }
    }
}

impl fmt::Debug for Reg {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}
