use super::*;
use crate::features::Features;

/// Addresses and their counts. Those in the second list are already in a hot region.
struct Counts(&'static [(u64, u32)], &'static [u64]);

impl BlockCounts for Counts {
    fn count(&self, address: u64) -> u32 {
        self.0.iter().find(|(block, _)| *block == address).map_or(0, |&(_, count)| count)
    }

    fn is_optimised(&self, address: u64) -> bool {
        self.1.contains(&address)
    }
}

fn builder() -> RegionBuilder {
    RegionBuilder::new(LiftOptions { features: Features::V3 })
}

fn hot(bytes: &[u8], counts: Counts) -> String {
    let mut region = Region::default();
    builder().region(&mut (0x1000, bytes), &counts, 0x1000, &mut region);
    region.to_string()
}

fn cold(code: &mut impl GuestCode, address: u64) -> String {
    let mut region = Region::default();
    builder().block(code, address, None, &mut region);
    region.to_string()
}

/// `test al, 1; jz 1f; inc eax; 1: dec ecx; jnz start; ret`
const LOOP: &[u8] = &[0xa8, 0x01, 0x74, 0x02, 0xff, 0xc0, 0xff, 0xc9, 0x75, 0xf6, 0xc3];

#[test]
fn the_likely_path_of_a_loop_runs_straight_and_the_rare_one_exits() {
    let expected = "\
t0: // 0x1000
    test.8 c0 = %rax, 1
    br.ne c0 -> 0x1004
    dec.32 %rcx, c0 = %rcx, c0
    br.ne c0 -> t0
    br -> 0x100a
";
    assert_eq!(hot(LOOP, Counts(&[(0x1000, 1000), (0x1004, 2), (0x1006, 998), (0x100a, 1)], &[])), expected);
}

#[test]
fn two_hot_paths_join_inside_the_region() {
    let region = hot(LOOP, Counts(&[(0x1000, 1000), (0x1004, 600), (0x1006, 400), (0x100a, 1)], &[]));
    assert!(region.contains("br.e c0 -> t1\n    inc.32") && region.contains("t1: // 0x1006"), "{region}");
}

#[test]
fn a_region_stops_where_another_can_be_entered() {
    let region = hot(LOOP, Counts(&[(0x1000, 1000), (0x1006, 1000)], &[0x1006]));
    assert!(region.contains("-> 0x1006") && !region.contains("dec"), "{region}");
}

#[test]
fn a_small_callee_is_inlined_and_its_return_is_checked() {
    // call 1f; jmp start; 1: inc eax; ret
    let bytes = [0xe8, 2, 0, 0, 0, 0xeb, 0xf9, 0xff, 0xc0, 0xc3];
    let expected = "\
t0: // 0x1000
    mov.64 [%rsp-8] = 0x1005
    lea.64 %rsp = [%rsp-8]
    inc.32 %rax, c0 = %rax, c0
    br.differs.64 [%rsp], 0x1005 -> 0x1009 then 0x1005
    lea.64 %rsp = [%rsp+8]
    br -> t0
";
    assert_eq!(hot(&bytes, Counts(&[(0x1000, 1000), (0x1005, 1000), (0x1007, 1000)], &[])), expected);
}

#[test]
fn an_instruction_may_span_two_pages() {
    assert!(cold(&mut (0xffe, &[0xb8, 1, 0, 0, 0, 0xcc][..]), 0xffe).contains("mov.32 %rax = 1"));
}

#[test]
fn a_truncated_instruction_faults_only_once_it_is_reached() {
    let mut code = (0xffc, &[0xff, 0xc0, 0xb8, 1][..]);
    assert!(cold(&mut code, 0xffc).ends_with("br -> 0xffe\n"));
    assert!(cold(&mut code, 0xffe).ends_with("%argument = 0x1000\n    br -> fetch_fault\n"));
}
