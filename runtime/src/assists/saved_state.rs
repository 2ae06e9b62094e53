//! The images that `fxsave` and `xsave` write, for those instructions and for signal frames.

use std::ops::Range;

use plait_frontend::features::Feature;
use plait_frontend::ir::Reg;
use plait_frontend::state::{FloatState, Registers};

use super::avx512_state::COMPONENTS;
pub use super::avx512_state::{AVX512, Avx512Image};
use super::{Model, general_protection_unless};
use crate::host::{always_saves_x87_pointers, mxcsr_mask};
use crate::memory::access::{self, Fault};

/// The components of the state, as bits of XCR0.
pub const X87: u64 = 1;
pub const SSE: u64 = 2;
pub const AVX: u64 = 4;

/// The size of an `fxsave` image, with which an `xsave` image begins.
pub const LEGACY_BYTES: usize = 512;
pub const IMAGE_BYTES: usize = UPPER_HALVES.end;

const ENVIRONMENT: Range<usize> = 0..24;
pub const MXCSR: Range<usize> = 24..32;
pub const STACK: Range<usize> = 32..160;
pub const LOWER_HALVES: Range<usize> = 160..416;
/// It starts with the components that the image holds.
const HEADER: Range<usize> = 512..576;
pub const UPPER_HALVES: Range<usize> = 576..832;

/// The components that follow the header, and their places in the standard format.
pub(super) const EXTENDED: &[(u64, Range<usize>)] = &{
    let [masks, upper_halves, high_vectors] = COMPONENTS;
    [(AVX, UPPER_HALVES), masks, upper_halves, high_vectors]
};

/// Marks the second word of the header, if it lists the components of a compacted image.
const COMPACTED: u64 = 1 << 63;

#[derive(Clone, Copy, PartialEq)]
enum Format {
    Standard,
    /// It has room for these components only.
    Compacted(u64),
}

/// Those of the `wanted` components that follow the header, and where each starts.
fn offsets(format: Format, wanted: u64) -> impl Iterator<Item = (u64, usize)> {
    let offsets = EXTENDED.iter().scan(HEADER.end, move |next, (component, place)| {
        let Format::Compacted(present) = format else { return Some((*component, place.start)) };
        let start = *next;
        *next += if present & component == 0 { 0 } else { place.len() };
        Some((*component, start))
    });
    offsets.filter(move |(component, _)| wanted & component != 0)
}

/// The bits of the x87 status word that say that an exception is pending.
const ERROR_SUMMARY: u16 = 0x8080;

/// The components that use each part of an image.
const PARTS: [(u64, Range<usize>); 5] =
    [(X87, ENVIRONMENT), (SSE | AVX, MXCSR), (X87, STACK), (SSE, LOWER_HALVES), (AVX, UPPER_HALVES)];

/// The size of an `xsave` image of these components.
pub fn bytes(components: u64) -> usize {
    EXTENDED.iter().rfind(|(component, _)| components & component != 0).map_or(HEADER.end, |(_, place)| place.end)
}

/// Whether an image of this state has the x87's last opcode and pointers. It follows the host, as the rest of the x87 does.
pub fn saves_x87_pointers(float: &FloatState) -> bool {
    float.status & ERROR_SUMMARY != 0 || always_saves_x87_pointers()
}

/// An image in the standard format, with 64-bit pointers, as far as AVX. The rest is an [`Avx512Image`].
#[derive(Clone)]
pub struct Image(pub [u8; IMAGE_BYTES]);

impl Image {
    /// All of the state. The header claims `components`.
    pub fn of(regs: &Registers, components: u64) -> Image {
        let float = &regs.float;
        let mut image = Image([0; IMAGE_BYTES]);
        image.put(0, [float.control, float.status, float.tags & 0xff].map(u16::to_le_bytes).as_flattened());
        if saves_x87_pointers(float) {
            image.put(6, &float.opcode.to_le_bytes());
            image.put(8, [regs[Reg::X87_POINTER], float.data_pointer].map(u64::to_le_bytes).as_flattened());
        }
        image.put(MXCSR.start, [float.mxcsr, mxcsr_mask()].map(u32::to_le_bytes).as_flattened());
        image.put(STACK.start, float.stack.as_flattened());
        for (number, vector) in regs.vectors[..16].iter().enumerate() {
            image.put(LOWER_HALVES.start + 16 * number, &vector[..16]);
            image.put(UPPER_HALVES.start + 16 * number, &vector[16..]);
        }
        image.put(HEADER.start, &components.to_le_bytes());
        image
    }

    /// Loads the `requested` components as `xrstor` does, on a CPU that has the `enabled` ones: those that the header
    /// does not claim are reset. A malformed image changes nothing.
    pub fn restore(&self, regs: &mut Registers, requested: u64, enabled: u64) -> Result<(), Fault> {
        self.format(enabled, false)?;
        self.load(regs, requested & enabled, self.claimed())
    }

    /// Checks the header.
    fn format(&self, enabled: u64, may_be_compacted: bool) -> Result<Format, Fault> {
        let listed = u64::from_le_bytes(self.get(HEADER.start + 8));
        if may_be_compacted && listed & COMPACTED != 0 {
            let present = listed & !COMPACTED;
            let is_sound = present & !enabled == 0 && self.claimed() & !present == 0;
            general_protection_unless(is_sound && self.get(HEADER.start + 16) == [0; 48])?;
            return Ok(Format::Compacted(present));
        }
        general_protection_unless(self.claimed() & !enabled == 0 && self.get(HEADER.start + 8) == [0; 16])?;
        Ok(Format::Standard)
    }

    /// Loads the first [`LEGACY_BYTES`] as `fxrstor` does.
    pub fn restore_legacy(&self, regs: &mut Registers) -> Result<(), Fault> {
        self.load(regs, X87 | SSE, X87 | SSE)
    }

    fn load(&self, regs: &mut Registers, requested: u64, claimed: u64) -> Result<(), Fault> {
        if requested & (SSE | AVX) != 0 {
            let mxcsr = u32::from_le_bytes(self.get(MXCSR.start));
            general_protection_unless(mxcsr & !mxcsr_mask() == 0)?;
            regs.float.mxcsr = mxcsr;
        }
        if requested & X87 != 0 {
            let mxcsr = regs.float.mxcsr;
            regs.float = FloatState::default();
            regs.float.mxcsr = mxcsr;
            regs[Reg::X87_POINTER] = 0;
            if claimed & X87 != 0 {
                self.load_x87(regs);
            }
        }
        for (component, halves, half) in [(SSE, LOWER_HALVES, 0), (AVX, UPPER_HALVES, 16)] {
            if requested & component == 0 {
                continue;
            }
            for number in 0..16 {
                let value = if claimed & component == 0 { [0; 16] } else { self.get(halves.start + 16 * number) };
                regs.vectors[number][half..half + 16].copy_from_slice(&value);
            }
        }
        Ok(())
    }

    /// Keeps only the bits that the FPU has, and derives the error summary as it does.
    fn load_x87(&self, regs: &mut Registers) {
        const EXCEPTIONS: u16 = 0x3f;

        let [control, status, tags, opcode] = [0, 2, 4, 6].map(|at| u16::from_le_bytes(self.get(at)));
        let float = &mut regs.float;
        float.control = control & 0x1f3f | 0x40;
        float.status = status & !ERROR_SUMMARY | if status & !control & EXCEPTIONS == 0 { 0 } else { ERROR_SUMMARY };
        float.tags = tags & 0xff;
        float.opcode = opcode & 0x7ff;
        float.data_pointer = u64::from_le_bytes(self.get(16));
        for (number, value) in float.stack.iter_mut().enumerate() {
            value[..10].copy_from_slice(&self.get::<10>(STACK.start + 16 * number));
        }
        regs[Reg::X87_POINTER] = u64::from_le_bytes(self.get(8));
    }

    fn claimed(&self) -> u64 {
        u64::from_le_bytes(self.get(HEADER.start))
    }

    /// Those that are not as a new process has them. MXCSR belongs to none.
    fn components_in_use(&self) -> u64 {
        let has_bits = |part: Range<usize>| self.0[part].iter().fold(0, |bits, byte| bits | byte) != 0;
        let has_new_control = self.get(0) != FloatState::default().control.to_le_bytes();
        let uses_x87 = has_new_control || has_bits(2..ENVIRONMENT.end) || has_bits(STACK);
        let used = [(X87, uses_x87), (SSE, has_bits(LOWER_HALVES)), (AVX, has_bits(UPPER_HALVES))];
        used.into_iter().map(|(component, is_used)| if is_used { component } else { 0 }).sum()
    }

    #[inline]
    fn get<const BYTES: usize>(&self, at: usize) -> [u8; BYTES] {
        *self.0[at..].first_chunk().expect("the field is inside the image")
    }

    #[inline]
    fn put(&mut self, at: usize, bytes: &[u8]) {
        self.0[at..at + bytes.len()].copy_from_slice(bytes);
    }

    /// Without REX.W, the upper half of each x87 pointer is a selector, which is always 0.
    fn fit_pointers(&mut self, regs: &Registers) {
        if regs[Reg::DETAIL] == 0 {
            self.narrow_pointers();
        }
    }

    fn narrow_pointers(&mut self) {
        self.put(12, &[0; 4]);
        self.put(20, &[0; 4]);
    }

    fn fetch(&mut self, area: u64, part: Range<usize>) -> Result<(), Fault> {
        access::read(area.wrapping_add(part.start as u64), &mut self.0[part])
    }

    fn store(&self, area: u64, part: Range<usize>) -> Result<(), Fault> {
        store(area, part.start, &self.0[part])
    }
}

fn store(area: u64, offset: usize, bytes: &[u8]) -> Result<(), Fault> {
    // SAFETY: the guest has chosen the address.
    unsafe { access::write_unchecked(area.wrapping_add(offset as u64), bytes) }
}

fn area(regs: &Registers, alignment: u64) -> Result<u64, Fault> {
    general_protection_unless(regs[Reg::ARGUMENT].is_multiple_of(alignment))?;
    Ok(regs[Reg::ARGUMENT])
}

/// Parts that touch are joined, since a copy takes long to start.
fn parts(components: u64) -> impl Iterator<Item = Range<usize>> {
    let mut parts =
        PARTS.into_iter().filter(move |(users, _)| users & components != 0).map(|(_, part)| part).peekable();
    std::iter::from_fn(move || {
        let mut run = parts.next()?;
        while let Some(next) = parts.next_if(|next| next.start == run.end) {
            run.end = next.end;
        }
        Some(run)
    })
}

pub(super) fn fxsave(regs: &Registers) -> Result<(), Fault> {
    let mut image = Image::of(regs, 0);
    image.fit_pointers(regs);
    image.store(area(regs, 16)?, 0..LOWER_HALVES.end)
}

pub(super) fn fxrstor(regs: &mut Registers) -> Result<(), Fault> {
    let mut image = Image([0; IMAGE_BYTES]);
    image.fetch(area(regs, 16)?, 0..LOWER_HALVES.end)?;
    image.fit_pointers(regs);
    image.restore_legacy(regs)
}

pub(super) fn xsave(regs: &Registers, enabled: u64) -> Result<(), Fault> {
    let area = area(regs, 64)?;
    let requested = regs[Reg::RAX] & enabled;
    let claimed_before = access::load(area.wrapping_add(HEADER.start as u64), 8)?;
    let mut image = Image::of(regs, 0);
    let mut in_use = image.components_in_use();
    image.fit_pointers(regs);
    for part in parts(requested) {
        image.store(area, part)?;
    }
    if requested & AVX512 != 0 {
        let avx512 = Avx512Image::of(regs);
        in_use |= avx512.components_in_use();
        for (component, offset) in offsets(Format::Standard, requested & AVX512) {
            store(area, offset, avx512.component(component))?;
        }
    }
    store(area, HEADER.start, &(claimed_before & !requested | in_use & requested).to_le_bytes())
}

/// It leaves no room for the components that are not requested, and does not write those in their initial state.
pub(super) fn xsavec(regs: &Registers, enabled: u64) -> Result<(), Fault> {
    let area = area(regs, 64)?;
    let requested = regs[Reg::RAX] & enabled;
    let mut image = Image::of(regs, 0);
    let avx512 = (requested & AVX512 != 0).then(|| Avx512Image::of(regs));
    let for_mxcsr = if regs.float.mxcsr == FloatState::default().mxcsr { 0 } else { SSE };
    let saved =
        requested & (image.components_in_use() | for_mxcsr | avx512.as_ref().map_or(0, Avx512Image::components_in_use));
    image.fit_pointers(regs);
    for part in parts(saved & !AVX) {
        image.store(area, part)?;
    }
    for (component, offset) in offsets(Format::Compacted(requested), saved) {
        let avx512 = avx512.as_ref().filter(|_| component != AVX);
        store(area, offset, avx512.map_or(&image.0[UPPER_HALVES], |avx512| avx512.component(component)))?;
    }
    store(area, HEADER.start, [saved, requested | COMPACTED].map(u64::to_le_bytes).as_flattened())
}

pub(super) fn xrstor(regs: &mut Registers, model: &Model) -> Result<(), Fault> {
    restore(regs, area(regs, 64)?, regs[Reg::RAX], regs[Reg::DETAIL] != 0, model)
}

/// Loads the `requested` components from an image of either format in the guest's memory, as `xrstor` does.
pub(crate) fn restore(
    regs: &mut Registers,
    area: u64,
    requested: u64,
    has_wide_pointers: bool,
    model: &Model,
) -> Result<(), Fault> {
    let enabled = model.state_components();
    let requested = requested & enabled;
    let mut image = Image([0; IMAGE_BYTES]);
    image.fetch(area, HEADER)?;
    let (format, claimed) = (image.format(enabled, model.features().has(Feature::Xsavec))?, image.claimed());
    let is_standard = format == Format::Standard;
    for part in parts(if is_standard { requested } else { requested & claimed & !AVX }) {
        image.fetch(area, part)?;
    }
    let mut avx512 = (requested & AVX512 != 0).then(Avx512Image::default);
    for (component, offset) in offsets(format, requested & claimed & if is_standard { AVX512 } else { !0 }) {
        let avx512 = avx512.as_mut().filter(|_| component != AVX);
        let bytes = avx512.map_or(&mut image.0[UPPER_HALVES], |avx512| avx512.component_mut(component));
        access::read(area.wrapping_add(offset as u64), bytes)?;
    }
    // In the compacted format, MXCSR belongs to SSE alone.
    if !is_standard && requested & claimed & SSE == 0 {
        let kept = if requested & SSE == 0 { &regs.float } else { &FloatState::default() };
        image.put(MXCSR.start, &kept.mxcsr.to_le_bytes());
    }
    if !has_wide_pointers {
        image.narrow_pointers();
    }
    image.load(regs, requested, claimed)?;
    avx512.inspect(|avx512| avx512.restore(regs, requested, claimed));
    Ok(())
}
