//! Maps the segments of an ELF file.

use std::ops::Range;
use std::os::fd::AsRawFd;
use std::path::PathBuf;

use super::elf::{Elf, Segment};
use super::{Cause, Image, Mapping};
use crate::linux::cached_objects::{CachedObjects, FoundObject};
use crate::linux::syscalls::{Attributes, host_protection};
use crate::linux::{Errno, MappedFile, PAGE, kernel, page_ceiling, page_of, pages};

/// Where a file ended up.
pub struct Placed {
    /// What was added to the file's addresses.
    pub bias: u64,
    pub span: Range<u64>,
    pub entry: u64,
    pub headers: u64,
    pub header_count: u64,
}

pub fn map(elf: &Elf, path: PathBuf, cache: &CachedObjects, image: &mut Image) -> Result<Placed, Cause> {
    let mut extents: Vec<_> = elf.loadable().map(|segment| pages(segment.address, segment.memory_size)).collect();
    extents.sort_by_key(|extent| extent.start);
    let linked = elf.span();
    let cached = cache.tool_keys(|| Some(path.clone())).and_then(|tool_keys| cache.find_elf(elf, &tool_keys));
    let room_below = cached.as_ref().map_or(0, FoundObject::room_below);
    let start = reserve(elf, &linked, room_below, image).map_err(Cause::NoRoom)?;
    image.cached.extend(cached.and_then(|cached| cached.place(start)));
    let bias = start.wrapping_sub(linked.start);

    for segment in elf.loadable() {
        let address = segment.address.wrapping_add(bias);
        map_segment(elf, segment, address).map_err(Cause::NoRoom)?;
        let range = pages(address, segment.memory_size);
        let protection = segment.protection();
        if protection & libc::PROT_EXEC != 0 {
            let offset = page_of(segment.offset);
            image.code.push(MappedFile { range: range.clone(), path: path.clone(), offset });
        }
        image.mappings.push(Mapping { range, attributes: Attributes::private(protection) });
    }
    let mut covered = linked.start;
    for extent in extents {
        unmap(covered.wrapping_add(bias)..extent.start.wrapping_add(bias)).map_err(Cause::NoRoom)?;
        covered = covered.max(extent.end);
    }

    let headers = elf.loadable().find_map(|segment| {
        let within = elf.header_offset.checked_sub(segment.offset).filter(|within| *within < segment.file_size)?;
        Some(segment.address + within)
    });
    Ok(Placed {
        bias,
        span: start..start + (linked.end - linked.start),
        entry: elf.entry.wrapping_add(bias),
        headers: headers.unwrap_or(0).wrapping_add(bias),
        header_count: elf.segments.len() as u64,
    })
}

/// Claims the whole span first, so that no segment can replace memory of plait's.
fn reserve(elf: &Elf, linked: &Range<u64>, room_below: u64, image: &mut Image) -> Result<u64, Errno> {
    let length = linked.end - linked.start;
    if !elf.is_relocatable {
        return kernel::map_fresh(linked.start, length, libc::PROT_NONE, libc::MAP_FIXED_NOREPLACE);
    }
    let alignments = elf.loadable().map(|segment| segment.alignment).filter(|alignment| alignment.is_power_of_two());
    let alignment = alignments.fold(PAGE, u64::max);
    let padded = room_below + length + (alignment - PAGE);
    let room = kernel::map_fresh(image.layout.place(padded, alignment).unwrap_or(0), padded, libc::PROT_NONE, 0)?;
    let start = (room + room_below).next_multiple_of(alignment);
    unmap(room..start)?;
    unmap(start + length..room + padded)?;
    Ok(start)
}

fn map_segment(elf: &Elf, segment: &Segment, address: u64) -> Result<(), Errno> {
    let map_over = |range: Range<u64>, flags: i32, offset: u64| {
        let protection = host_protection(segment.protection() as u64);
        let flags = (flags | libc::MAP_PRIVATE | libc::MAP_FIXED) as u64;
        let descriptor = elf.file.as_raw_fd() as u64;
        // SAFETY: the range is within the span reserved for this file.
        unsafe {
            kernel::call(libc::SYS_mmap, [range.start, range.end - range.start, protection, flags, descriptor, offset])
        }
    };
    let mut zeros = pages(address, segment.memory_size);
    if segment.file_size > 0 {
        let file_end = address + segment.file_size;
        map_over(pages(address, segment.file_size), 0, page_of(segment.offset))?;
        zeros.start = page_ceiling(file_end);
        if segment.memory_size > segment.file_size && segment.protection() & libc::PROT_WRITE != 0 {
            // SAFETY: this is the rest of a page that was just mapped writable, and that the file reaches into.
            unsafe { std::ptr::write_bytes(file_end as *mut u8, 0, (zeros.start - file_end) as usize) };
        }
    }
    if !zeros.is_empty() {
        map_over(zeros, libc::MAP_ANONYMOUS, 0)?;
    }
    Ok(())
}

fn unmap(unused: Range<u64>) -> Result<(), Errno> {
    if !unused.is_empty() {
        // SAFETY: callers pass only parts of a reservation that no segment took.
        unsafe { kernel::call(libc::SYS_munmap, [unused.start, unused.end - unused.start]) }?;
    }
    Ok(())
}
