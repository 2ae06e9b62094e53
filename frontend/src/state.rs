//! The registers that the IR acts on.

use std::ops::{Index, IndexMut};

use crate::ir::renamed_x87::StackLayout;
use crate::ir::{Bank, FlagsRecipe, Pending, Reg, flag};

/// How many bits a virtual address has. It is canonical if the rest repeat the highest.
pub(crate) const ADDRESS_BITS: u32 = 48;

/// Every exception is masked, and rounding is to nearest. The x87 has its full precision.
const INITIAL_X87_CONTROL: u16 = 0x37f;
const INITIAL_MXCSR: u32 = 0x1f80;
/// The bits of MXCSR that may be set.
const MXCSR_MASK: u32 = 0xffff;

/// The low 256 bits of a vector register, or its upper half.
pub type Vector = [u8; 32];
/// All 512 bits.
pub type WideVector = [u8; 64];

/// Guest registers and temporaries alike, so that every engine addresses them in one way.
#[derive(Clone, Debug, PartialEq)]
#[repr(C, align(64))]
pub struct Registers {
    pub scalars: [u64; Reg::SCALARS],
    pub vectors: [Vector; Bank::Vector.count()],
    pub float: FloatState,
    pub rip: u64,
    pub masks: [u64; Bank::Mask.count()],
    pub upper_halves: UpperHalves,
}

/// Bits 256 to 511 of the vectors that have them. They are all zero unless the guest has AVX-512.
#[derive(Clone, Debug, PartialEq)]
#[repr(C, align(64))]
pub struct UpperHalves(pub [Vector; Bank::Upper.count()]);

/// The x87 and MMX state and MXCSR, laid out as `fxsave64` writes them. The XMM part means nothing.
#[derive(Clone, Debug, PartialEq)]
#[repr(C, align(64))]
pub struct FloatState {
    pub control: u16,
    pub status: u16,
    /// One bit per physical register, set if it is in use.
    pub tags: u16,
    pub opcode: u16,
    pub instruction_pointer: u64,
    pub data_pointer: u64,
    pub mxcsr: u32,
    pub mxcsr_mask: u32,
    /// ST(0) to ST(7), in ten bytes each.
    pub stack: [[u8; 16]; 8],
    unused: [u8; 352],
}

impl Default for FloatState {
    fn default() -> FloatState {
        FloatState {
            control: INITIAL_X87_CONTROL,
            status: 0,
            tags: 0,
            opcode: 0,
            instruction_pointer: 0,
            data_pointer: 0,
            mxcsr: INITIAL_MXCSR,
            mxcsr_mask: MXCSR_MASK,
            stack: [[0; 16]; 8],
            unused: [0; 352],
        }
    }
}

/// The state that a new process starts in.
impl Default for Registers {
    fn default() -> Registers {
        Registers {
            scalars: [0; Reg::SCALARS],
            vectors: [[0; 32]; Bank::Vector.count()],
            float: FloatState::default(),
            rip: 0,
            masks: [0; Bank::Mask.count()],
            upper_halves: UpperHalves([[0; 32]; Bank::Upper.count()]),
        }
    }
}

impl Registers {
    pub fn vector(&self, reg: Reg) -> &Vector {
        self.vectors.get(reg.index() - Reg::SCALARS).unwrap_or_else(|| &self.upper_halves.0[reg.number()])
    }

    pub fn vector_mut(&mut self, reg: Reg) -> &mut Vector {
        self.vectors.get_mut(reg.index() - Reg::SCALARS).unwrap_or_else(|| &mut self.upper_halves.0[reg.number()])
    }

    /// A vector with its upper half, which is zero if it has none.
    #[inline]
    pub fn wide_vector(&self, reg: Reg) -> WideVector {
        let mut wide = [0; 64];
        wide[..32].copy_from_slice(self.vector(reg));
        if let Some(upper) = reg.upper_half() {
            wide[32..].copy_from_slice(self.vector(upper));
        }
        wide
    }

    #[inline]
    pub fn set_wide_vector(&mut self, reg: Reg, wide: &WideVector) {
        self.vector_mut(reg).copy_from_slice(&wide[..32]);
        if let Some(upper) = reg.upper_half() {
            self.vector_mut(upper).copy_from_slice(&wide[32..]);
        }
    }

    pub fn rflags(&self) -> u64 {
        self[Reg::FLAGS] & flag::STATUS | self[Reg::CONTROL_FLAGS] | flag::ALWAYS_SET
    }

    pub fn set_rflags(&mut self, rflags: u64) {
        self[Reg::FLAGS] = rflags & flag::STATUS;
        self[Reg::CONTROL_FLAGS] = rflags & flag::CONTROL;
    }

    /// Carries out the writes that were deferred at a site, which must be at `rip` and have no stores.
    pub fn settle(&mut self, pending: &[Pending]) {
        self.settle_at(self.rip, pending, |_| {});
    }

    /// The same for any site, whose address is given. Its stores are left to `store`.
    pub fn settle_at(&mut self, site: u64, pending: &[Pending], mut store: impl FnMut(SunkStore)) {
        if pending.is_empty() {
            return;
        }
        let before = self.clone();
        let (mut operand, mut recipe, mut layout) = (0, None, None);
        for &Pending { guest, source, addend } in pending {
            if guest.is_vector() {
                self.set_wide_vector(guest, &before.wide_vector(source));
                continue;
            }
            let base = match source {
                Reg::ZERO => 0,
                Reg::SITE_ADDRESS => site,
                _ => before[source],
            };
            let value = base.wrapping_add_signed(addend.into());
            match (guest, Reg::STORED.iter().position(|&stored| stored == guest)) {
                (_, Some(size)) => store(SunkStore { address: operand, bytes: 1 << size, value }),
                (Reg::OPERAND, _) => operand = value,
                (Reg::OPERATION, _) => match StackLayout::from_code(value) {
                    None => recipe = FlagsRecipe::from_code(value),
                    open_stack => layout = open_stack,
                },
                (Reg::FLAGS_OF, _) => {
                    if let Some((reg, flags)) = recipe.and_then(|recipe| recipe.apply(operand, value)) {
                        self[reg] = flags;
                    }
                }
                _ => self[guest] = value,
            }
        }
        if let Some(layout) = layout {
            layout.close(self);
        }
    }
}

/// A store that a site has deferred.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SunkStore {
    pub address: u64,
    pub bytes: u8,
    pub value: u64,
}

/// A scalar or mask register.
impl Index<Reg> for Registers {
    type Output = u64;

    fn index(&self, reg: Reg) -> &u64 {
        self.scalars.get(reg.index()).unwrap_or_else(|| &self.masks[mask_number(reg)])
    }
}

impl IndexMut<Reg> for Registers {
    fn index_mut(&mut self, reg: Reg) -> &mut u64 {
        self.scalars.get_mut(reg.index()).unwrap_or_else(|| &mut self.masks[mask_number(reg)])
    }
}

/// It is out of range for any other register.
fn mask_number(reg: Reg) -> usize {
    reg.index().wrapping_sub(Bank::Mask.reg(0).index())
}

/// The selectors that are always in CS and SS.
pub const CODE_SELECTOR: u16 = 0x33;
pub const STACK_SELECTOR: u16 = 0x2b;

/// Where [`Reg::SELECTORS`] keeps the segment register that x86 gives this number. It lacks CS and SS.
pub fn selector_shift(segment: usize) -> Option<u32> {
    [Some(0), None, None, Some(16), Some(32), Some(48)].get(segment).copied().flatten()
}
